/* Algorithms A and A* of Geevers, Mulder and van der Vegt: products with the exact reference
 * matrices, one for each PAIR of directions, combined with the cell's constant coefficients. */

/* The coefficients, as [component in][direction in][component out][direction out]. */
typedef vec tensor_t[COMPONENTS][DIM][COMPONENTS][DIM];

INLINE void combine(int height, int first, int group, tensor_t tensor, row_t *restrict work,
                    row_t *restrict modes) {
  vec sum[TILE][COMPONENTS];
  EACH(r, height) EACH(a, COMPONENTS) sum[r][a] = (vec){0};
  ROLLED for (int p = 0; p < PAIRS; p++)
    EACH(b, COMPONENTS) EACH(r, height) EACH(a, COMPONENTS)
      sum[r][a] += tensor[b][PAIR[p][1]][a][PAIR[p][0]] *
                   work[ROW_SLOT[first + r][p]][group * COMPONENTS + b];
  EACH(r, height) EACH(a, COMPONENTS) modes[first + r][group * COMPONENTS + a] = sum[r][a];
}

/* Replaces the node modes of u by those of K u. */
OUTLINE void stiffness(batch_t batch, row_t *modes, ahead_t *restrict ahead) {
  row_t work[ROWS];
  BLOCKS(FORWARD_BLOCK)
  EACH(g, GROUPS) {
    /* The flux is linear, so its values for unit derivatives are the coefficients. */
    tensor_t tensor;
    EACH(b, COMPONENTS) EACH(m, DIM) {
      EACH(a, COMPONENTS) EACH(k, DIM) tensor[b][m][a][k] = (vec){0} + (real)(a == b && k == m);
      reference_flux(batch.geometry + g * LANES, batch.material + g * LANES, tensor[b][m]);
    }
    ROLLED for (int n = 0; n + TILE <= NODES; n += TILE) combine(TILE, n, g, tensor, work, modes);
    if (NODES % TILE) combine(NODES % TILE, NODES - NODES % TILE, g, tensor, work, modes);
  }
}
