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
      reference_flux(geometry + g * LANES, material + (first + p) * stride + g * LANES, d[p]);
    EACH(k, DIM) EACH(c, COMPONENTS) {
      EACH(p, size) v[p] = d[p][c][k];
      butterfly(size, v);
      EACH(p, size) work[ROW_SLOT[first + p][k]][g * COMPONENTS + c] = v[p];
    }
  }
}

/* Replaces the node modes of u by those of K u. The stride leads from one point's material to
 * the next. */
OUTLINE void stiffness(const real *geometry, const real *material, int stride, row_t *modes) {
  row_t work[POINTS * DIM];
  BLOCKS(FORWARD_BLOCK)
  FOR_ORBITS(POINT, flux_on_orbit, geometry, material, stride, work);
  BLOCKS(BACKWARD_BLOCK)
}
