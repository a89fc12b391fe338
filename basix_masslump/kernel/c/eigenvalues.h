/* Power iteration on every cell of a batch at once, without leaving the lanes. */

INLINE void weigh_orbit(int size, int first, row_t *roots, row_t *values, row_t *modes) {
  EACH(c, COLUMNS) {
    vec v[4];
    EACH(n, size) v[n] = roots[first + n][c] * values[first + n][c];
    butterfly(size, v);
    EACH(n, size) modes[NODE_SLOT[first + n]][c] = v[n];
  }
}

INLINE void unweigh_orbit(int size, int first, row_t *roots, row_t *modes, row_t *values) {
  EACH(c, COLUMNS) {
    vec v[4];
    EACH(n, size) v[n] = modes[NODE_SLOT[first + n]][c];
    butterfly(size, v);
    EACH(n, size) values[first + n][c] = roots[first + n][c] * v[n];
  }
}

/* The dot product of two sets of nodal values, for the cells of one group. */
INLINE vec cell_dot(int g, row_t *a, row_t *b) {
  vec sum = {0};
  ROLLED for (int n = 0; n < NODES; n++)
    EACH(c, COMPONENTS) sum += a[n][g * COMPONENTS + c] * b[n][g * COMPONENTS + c];
  return sum;
}

void cell_eigenvalues(const cells_t *cells, const real *roots, const real *start, int iterations,
                      real *out) {
  for (int64_t b = 0; b < cells->count; b++) {
    const batch_t batch = batch_at(cells, b);
    row_t weights[NODES], v[NODES], w[NODES], modes[NODES];
    ROLLED for (int n = 0; n < NODES; n++) EACH(g, GROUPS) {
      load_node(roots, batch.index + n * BATCH + g * LANES, weights[n] + g * COMPONENTS);
      EACH(c, COMPONENTS) v[n][g * COMPONENTS + c] = start[n * COMPONENTS + c] + (vec){0};
    }
    for (int iteration = 0; iteration < iterations; iteration++) {
      ahead_t nothing = {batch, roots, roots, 0, NODES};
      FOR_ORBITS(NODE, weigh_orbit, weights, v, modes);
      stiffness(batch, modes, &nothing);
      FOR_ORBITS(NODE, unweigh_orbit, weights, modes, w);
      EACH(g, GROUPS) {
        const vec quotient = cell_dot(g, v, w) / cell_dot(g, v, v);
        store(out + b * BATCH + g * LANES, quotient);
        /* Dividing by the quotient keeps the length near one. A cell without stiffness gives NaN. */
        const vec factor = 1 / quotient;
        ROLLED for (int n = 0; n < NODES; n++)
          EACH(c, COMPONENTS) v[n][g * COMPONENTS + c] = factor * w[n][g * COMPONENTS + c];
      }
    }
  }
}
