/* Products of two fields, of which gradients are made. Each adds `weight` times its products to
 * sums in double precision, which no scale of the fields takes out of range. */

/* a . dK/dm b for each modulus m at each point of some batches. The sums are
 * [batch][point][modulus][lane], for all batches. */
void cell_products(const cells_t *cells, int64_t count, const int64_t *batches, double weight,
                   const real *a, const real *b, double *sums);

/* a . b at each of the first `count` nodes. */
void node_products(int64_t count, double weight, const real *a, const real *b, double *sums);

/* The matrix a b^T at each of `count` nodes. */
void outer_products(int64_t count, double weight, const double *a, const double *b, double *sums);
