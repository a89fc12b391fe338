/* What Python calls. cffi reads this file too, so it has no preprocessor lines.
 *
 * A batch is batch_size() cells, one to a vector lane. A field holds component_count() reals
 * for each node. */

typedef struct {
  const int32_t *index; /* [batch][node][lane]: where the node starts in a field */
  const real *geometry; /* [batch][point, if the cells are curved][geometry_size()][lane] */
  const real *material; /* [batch][point][modulus][lane] */
  int64_t count;        /* of batches */
  int per_point;        /* if 0, the material has one point, which stands for all */
} cells_t;

/* What becomes of y = K x at a node once all its cells have been visited. With
 * a = gain inverse_mass y,
 *
 *   a stage (increment is NULL):  out = keep u + a
 *   a step:                       increment += R (a - 2 G increment)
 *                                 out = u + increment
 *
 * where G = dt/2 M^-1 C and R = (1 + G + square G^2)^-1. Both leave y zero, and out may
 * be u or x. */
typedef struct {
  real keep, gain, square;
  const real *inverse_mass; /* per node */
  const real *u;
  real *y, *out, *increment;
  const int32_t *held; /* sorted entries at which a = 0 */
  int64_t held_count;
  const real *damping;        /* G for each node, or NULL if it is 0 */
  const int32_t *block_nodes; /* sorted nodes at which G is a matrix instead */
  const real *blocks;         /* for each of those, the matrix [R, -2 R G] */
  int64_t block_count;
} update_t;

int batch_size(void);
int vector_lanes(void);
int component_count(void);
int modulus_count(void);
int geometry_size(void);

/* y += K x over the batches first <= b < last. */
void apply(const cells_t *cells, int64_t first, int64_t last, const real *x, real *y);

/* Updates the nodes first <= n < last, both multiples of vector_lanes(). Returns 1 if a step
 * gave a value that is not finite. */
int update(const update_t *how, int64_t first, int64_t last);

/* apply and update in one pass: the nodes below complete[b] are updated before batch b. */
int sweep(const cells_t *cells, int64_t first, int64_t last, const real *x, const update_t *how,
          const int32_t *complete);

/* For each cell, the largest eigenvalue of S K S, where K is the cell's own stiffness and the field
 * S holds the roots of inverse masses. It is estimated by power iteration from `start`
 * [node][component]. The result is [batch][lane]. */
void cell_eigenvalues(const cells_t *cells, const real *roots, const real *start, int iterations,
                      real *out);

/* y += scale A s, for a matrix A in compressed columns. */
void add_columns(int64_t columns, const int64_t *starts, const int32_t *rows, const double *values,
                 const double *s, double scale, real *y);

/* Lists the nodes of `cells` from the last use backwards, and returns their number. later[b] is how
 * many of them batch b and those after it use. `seen` has a zero for each node. */
int64_t by_last_use(int64_t count, const int32_t *cells, const int32_t *dofmap, int32_t *seen,
                    int32_t *nodes, int32_t *later);

/* x[position[n]] = scale in[n], node by node. */
void permute(int64_t nodes, const int32_t *position, const double *in, double scale, real *x);

/* out[n] = scale x[position[n]], node by node. */
void unpermute(int64_t nodes, const int32_t *position, const real *x, double scale, double *out);

/* out = gain inverse_mass y at the nodes first <= n < last, both multiples of vector_lanes(). */
void divide(int64_t first, int64_t last, real gain, const real *inverse_mass, const real *y,
            real *out);

/* The sum of a b, in double precision. */
double dot(int64_t size, const real *a, const real *b);

/* y = a x + b y. */
void combine_vectors(int64_t size, real a, const real *x, real b, real *y);
