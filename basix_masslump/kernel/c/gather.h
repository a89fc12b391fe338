/* From a field to the node modes of a batch, and back. */

INLINE void load_node(const real *x, const int32_t *index, vec v[COMPONENTS]) {
  EACH(c, COMPONENTS) {
    vec lanes = {0};
    EACH(l, LANES) lanes[l] = x[(int64_t)index[l] + c];
    v[c] = lanes;
  }
}

/* Lane after lane, since cells of one batch share nodes. Stores are the bottleneck here, so the
 * first two components go as one. */
INLINE void add_node(real *y, const int32_t *index, const vec v[COMPONENTS]) {
  vec pairs[2];
  if (COMPONENTS > 1) interleave(v[0], v[COMPONENTS > 1], pairs);
  EACH(l, LANES) {
    real *node = y + index[l];
    if (COMPONENTS > 1) *(pair *)node += ((const pair *)&pairs[l % 2])[l / 2];
    EACH(c, COMPONENTS) if (COMPONENTS == 1 || c > 1) node[c] += v[c][l];
  }
}

INLINE void gather_orbit(int size, int first, const int32_t *restrict index,
                         const real *restrict x, row_t *restrict modes) {
  EACH(g, GROUPS) {
    vec nodes[4][COMPONENTS], v[4];
    EACH(n, size) load_node(x, index + (first + n) * BATCH + g * LANES, nodes[n]);
    EACH(c, COMPONENTS) {
      EACH(n, size) v[n] = nodes[n][c];
      butterfly(size, v);
      EACH(n, size) modes[NODE_SLOT[first + n]][g * COMPONENTS + c] = v[n];
    }
  }
}

INLINE void scatter_orbit(int size, int first, const int32_t *restrict index,
                          row_t *restrict modes, real *restrict y) {
  EACH(g, GROUPS) {
    vec nodes[4][COMPONENTS], v[4];
    EACH(c, COMPONENTS) {
      EACH(n, size) v[n] = modes[NODE_SLOT[first + n]][g * COMPONENTS + c];
      butterfly(size, v);
      EACH(n, size) nodes[n][c] = v[n];
    }
    EACH(n, size) add_node(y, index + (first + n) * BATCH + g * LANES, nodes[n]);
  }
}
