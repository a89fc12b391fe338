/* The memory variables of attenuation, which follow xi' = rate (x - xi) by the trapezoidal rule. */

/* Advances the memory of some nodes. It leaves in `past` the weighted sum of the new memory if
 * their cells are `done` for this step, and otherwise that of the old. */
INLINE void advance_memory(const relaxation_t how, int64_t first, int64_t last, const real *x,
                           int done) {
  for (int64_t i = first * COMPONENTS; i < last * COMPONENTS; i += LANES) {
    const vec now = load(x + i);
    vec sum = {0};
    ROLLED for (int l = 0; l < how.mechanisms; l++) {
      real *memory = how.memory + l * how.size + i;
      const vec before = load_stream(memory), xi = how.share[l] * now + before;
      const vec after = before + 2 * how.share[l] * (now - xi);
      store(memory, after);
      sum += how.weight[l] * (done ? after : before);
    }
    store(how.past + i, sum);
  }
}

void relax(const relaxation_t *relaxation, int64_t first, int64_t last, const real *x) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  advance_memory(*relaxation, first, last, x, 0);
  set_float_mode(mode);
}

void sum_memory(const relaxation_t *how) {
  for (int64_t i = 0; i < how->size; i += LANES) {
    vec sum = {0};
    ROLLED for (int l = 0; l < how->mechanisms; l++)
      sum += how->weight[l] * load(how->memory + l * how->size + i);
    store(how->past + i, sum);
  }
}
