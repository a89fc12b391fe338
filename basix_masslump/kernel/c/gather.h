/* From a field to the node modes of a batch, and back. */

#if NATIVE_BYTES == 64 && VECTOR_BYTES == 64 && COMPONENTS == 3

/* Puts a node's components into lanes 4 quad to 4 quad + 2. The mask keeps the load from reading a
 * fourth value, which may lie beyond the field. Including immintrin.h would double the compile. */
INLINE vec with_node(vec v, int quad, const real *node) {
  const uint16_t mask = 7 << 4 * quad;
#if REAL_BYTES == 4
  __asm__("vbroadcastf32x4 %1, %0%{%2%}" : "+v"(v) : "m"(*(const real(*)[3])node), "Yk"(mask));
#else
  __asm__("vbroadcastf64x4 %1, %0%{%2%}" : "+v"(v) : "m"(*(const real(*)[3])node), "Yk"(mask));
#endif
  return v;
}

/* One load for each cell instead of three, and then a transpose within every four lanes. */
INLINE void load_node(const real *x, const int32_t *index, vec v[COMPONENTS]) {
  vec rows[4] = {{0}}, upper[2], lower[2];
  EACH(l, LANES) rows[l % 4] = with_node(rows[l % 4], l / 4, x + index[l]);
  interleave(rows[0], rows[1], upper);
  interleave(rows[2], rows[3], lower);
  EACH(c, COMPONENTS) {
    int from[LANES];
    EACH(l, LANES) from[l] = l % 4 / 2 * LANES + l - l % 4 + c / 2 * 2 + l % 2;
    v[c] = shuffle(upper[c % 2], lower[c % 2], from);
  }
}

#else

INLINE void load_node(const real *x, const int32_t *index, vec v[COMPONENTS]) {
  EACH(c, COMPONENTS) {
    vec lanes = {0};
    EACH(l, LANES) lanes[l] = x[(int64_t)index[l] + c];
    v[c] = lanes;
  }
}

#endif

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
