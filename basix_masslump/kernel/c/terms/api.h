/* The parts of a stiffness that are no cell kernel. */

/* y += diagonal x, entry by entry. */
void add_diagonal(int64_t size, const real *diagonal, const real *x, real *y);

/* y += A x, for a matrix A in compressed rows of which only the `count` listed ones have entries. */
void add_rows(int64_t count, const int32_t *rows, const int64_t *starts, const int32_t *columns,
              const real *values, const real *x, real *y);
