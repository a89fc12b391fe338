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

/* Replaces the node modes of u by those of K u. */
OUTLINE void stiffness(batch_t batch, row_t *modes, ahead_t *restrict ahead) {
  row_t work[ROWS];
  BLOCKS(FORWARD_BLOCK)
  FOR_ORBITS(POINT, flux_on_orbit, batch.geometry, batch.material, batch.stride, work);
  BLOCKS(BACKWARD_BLOCK)
}
