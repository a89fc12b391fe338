/* The work on whole fields outside the sweeps: loads, renumbering and linear algebra. */

void add_columns(int64_t columns, const int64_t *starts, const int32_t *rows, const double *values,
                 const double *s, double scale, real *y) {
  for (int64_t column = 0; column < columns; column++) {
    const double factor = scale * s[column];
    if (factor == 0) continue;
    for (int64_t i = starts[column]; i < starts[column + 1]; i++) y[rows[i]] += factor * values[i];
  }
}

int64_t by_last_use(int64_t count, const int32_t *cells, const int32_t *dofmap, int32_t *seen,
                    int32_t *nodes, int32_t *later) {
  int64_t used = later[CEILING(count, BATCH)] = 0;
  for (int64_t c = count - 1; c >= 0; c--) {
    for (int n = NODES - 1; n >= 0; n--) {
      const int32_t node = dofmap[(int64_t)cells[c] * NODES + n];
      if (!seen[node]) nodes[used++] = node;
      seen[node] = 1;
    }
    later[c / BATCH] = used;
  }
  return used;
}

void permute(int64_t nodes, const int32_t *position, const double *in, double scale, real *x) {
  for (int64_t n = 0; n < nodes; n++)
    EACH(c, COMPONENTS) x[(int64_t)position[n] * COMPONENTS + c] = scale * in[n * COMPONENTS + c];
}

void unpermute(int64_t nodes, const int32_t *position, const real *x, double scale, double *out) {
  for (int64_t n = 0; n < nodes; n++)
    EACH(c, COMPONENTS) out[n * COMPONENTS + c] = scale * x[(int64_t)position[n] * COMPONENTS + c];
}

void divide(int64_t first, int64_t last, real gain, const real *inverse_mass, const real *y,
            real *out) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t n = first; n < last; n += LANES) {
    const vec factor = gain * load(inverse_mass + n);
    EACH(part, COMPONENTS) {
      const int64_t i = n * COMPONENTS + part * LANES;
      store(out + i, spread(factor, part) * load(y + i));
    }
  }
  set_float_mode(mode);
}

double dot(int64_t size, const real *a, const real *b) {
  enum { WIDTH = 32 }; /* independent sums, which the compiler keeps in vectors */
  double sums[WIDTH] = {0}, total = 0;
  int64_t i = 0;
  for (; i + WIDTH <= size; i += WIDTH)
    for (int l = 0; l < WIDTH; l++) sums[l] += (double)a[i + l] * b[i + l];
  for (; i < size; i++) total += (double)a[i] * b[i];
  for (int l = 0; l < WIDTH; l++) total += sums[l];
  return total;
}

void combine_vectors(int64_t size, real a, const real *x, real b, real *y) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  int64_t i = 0;
  for (; i + LANES <= size; i += LANES) store(y + i, a * load(x + i) + b * load(y + i));
  for (; i < size; i++) y[i] = a * x[i] + b * y[i];
  set_float_mode(mode);
}
