/* Algorithms B and B* of Geevers, Mulder and van der Vegt: derivatives at the quadrature points,
 * the flux there, and the transposed derivatives. The tables hold the weights. */

INLINE void flux_on_orbit(int size, int first, const real *restrict geometry,
                          const real *restrict material, int stride, row_t *restrict work) {
  EACH(g, GROUPS) {
    vec d[4][COMPONENTS][DIM], v[4];
    EACH(k, DIM) EACH(c, COMPONENTS) {
      EACH(p, size) v[p] = work[ROW_SLOT[first + p][k]][g * COMPONENTS + c];
      butterfly(size, v);
      EACH(p, size) d[p][c][k] = v[p];
    }
    EACH(p, size)
      reference_flux(geometry_at(geometry, first + p) + g * LANES,
                     material + (first + p) * stride + g * LANES, d[p]);
    EACH(k, DIM) EACH(c, COMPONENTS) {
      EACH(p, size) v[p] = d[p][c][k];
      butterfly(size, v);
      EACH(p, size) work[ROW_SLOT[first + p][k]][g * COMPONENTS + c] = v[p];
    }
  }
}

/* A flux that is the same map at all points commutes with the butterflies. So it can act on the
 * modes, and the two butterflies come to a factor: the orbits' size. */
INLINE void flux_on_modes(int size, int first, int orbits, batch_t batch, row_t *restrict work) {
  if (orbits == 0) return;
  real moduli[MODULI * BATCH] __attribute__((aligned(VECTOR_BYTES)));
  for (int i = 0; i < MODULI * BATCH; i += LANES)
    store(moduli + i, (real)size * load(batch.material + i));
  EACH(g, GROUPS) ROLLED for (int p = first; p < first + size * orbits; p++) {
    vec d[COMPONENTS][DIM];
    EACH(k, DIM) EACH(c, COMPONENTS) d[c][k] = work[ROW_SLOT[p][k]][g * COMPONENTS + c];
    reference_flux(batch.geometry + g * LANES, moduli + g * LANES, d);
    EACH(k, DIM) EACH(c, COMPONENTS) work[ROW_SLOT[p][k]][g * COMPONENTS + c] = d[c][k];
  }
}

/* Replaces the node modes of u by those of K u. */
OUTLINE void stiffness(batch_t batch, row_t *modes, ahead_t *restrict ahead) {
  row_t work[ROWS];
  BLOCKS(FORWARD_BLOCK)
  if (GEOMETRY_POINTS == 1 && batch.stride == 0) {
    flux_on_modes(4, 0, POINT_ORBITS_4, batch, work);
    flux_on_modes(2, 4 * POINT_ORBITS_4, POINT_ORBITS_2, batch, work);
    flux_on_modes(1, POINTS - POINT_ORBITS_1, POINT_ORBITS_1, batch, work);
  } else {
    FOR_ORBITS(POINT, flux_on_orbit, batch.geometry, batch.material, batch.stride, work);
  }
  BLOCKS(BACKWARD_BLOCK)
}
