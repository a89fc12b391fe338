/* The memory variables of attenuation, which follow xi' = rate (x - xi) by the trapezoidal rule.
 *
 * Owners, ghosts and a run that resumes must agree to the last bit. So each formula is compiled
 * once: a compiler may fuse a product with a sum in one copy of a loop, and not in another. */

/* Advances the memory of some nodes. */
OUTLINE void advance_memory(const relaxation_t *how, int64_t first, int64_t last, const real *x) {
  ROLLED for (int l = 0; l < how->mechanisms; l++) {
    real *const memory = how->memory + l * how->size, share = how->share[l];
    for (int64_t i = first * COMPONENTS; i < last * COMPONENTS; i += LANES) {
      const vec now = load(x + i), before = load_stream(memory + i), xi = share * now + before;
      store(memory + i, before + 2 * share * (now - xi));
    }
  }
}

/* Sets `past` to the weighted sum of the memory of some nodes. */
OUTLINE void sum_nodes(const relaxation_t *relaxation, int64_t first, int64_t last) {
  const relaxation_t how = *relaxation;
  for (int64_t i = first * COMPONENTS; i < last * COMPONENTS; i += LANES) {
    vec sum = {0};
    ROLLED for (int l = 0; l < how.mechanisms; l++)
      sum += how.weight[l] * load(how.memory + l * how.size + i);
    store(how.past + i, sum);
  }
}

/* The cells of these nodes are still to come in this step, and need the sum of the old memory. */
void relax(const relaxation_t *how, int64_t first, int64_t last, const real *x) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t n = first; n < last; n += 16 * LANES) {
    const int64_t end = n + 16 * LANES < last ? n + 16 * LANES : last;
    sum_nodes(how, n, end);
    advance_memory(how, n, end, x);
  }
  set_float_mode(mode);
}

void sum_memory(const relaxation_t *how) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  sum_nodes(how, 0, how->size / COMPONENTS);
  set_float_mode(mode);
}
