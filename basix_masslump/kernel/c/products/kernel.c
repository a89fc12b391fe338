/* The derivatives of a . K b, a . M b and a . C b by the coefficients at each point or node. */

#include <stdint.h>

#include "tables.h"

#include "../api.h"
#include "../vector.h"
#include "api.h"

#include "../flux.h"

#include "../batch.h"

#include "../ahead.h"
#include "../blocks.h"
#include "../gather.h"

int batch_size(void) { return BATCH; }
int vector_lanes(void) { return LANES; }

/* As many doubles as a vec has reals, anywhere in an array. */
typedef double wide __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* a . flux(b) is linear in the moduli. This gives their factors, from the derivatives. */
#if defined(SCALAR)

INLINE void factors(const real *geometry, vec a[1][DIM], vec b[1][DIM], vec out[1]) {
  out[0] = (vec){0};
  EACH(k, DIM) EACH(m, DIM) out[0] += symmetric_entry(geometry, k, m) * a[0][k] * b[0][m];
}

#else

/* The sums g_ij + g_ji of the gradient g in space. */
INLINE void twice_strain(const real *geometry, vec d[DIM][DIM], vec e[DIM][DIM]) {
  vec g[DIM][DIM] = {0};
  EACH(c, DIM) EACH(j, DIM) EACH(k, DIM) g[c][j] += entry(geometry, j * DIM + k) * d[c][k];
  EACH(i, DIM) EACH(j, DIM) e[i][j] = g[i][j] + g[j][i];
}

INLINE void factors(const real *geometry, vec a[DIM][DIM], vec b[DIM][DIM], vec out[MODULI]) {
  const real half = 0.5;
  vec e[DIM][DIM], f[DIM][DIM];
  twice_strain(geometry, a, e);
  twice_strain(geometry, b, f);
#if defined(ISOTROPIC)
  vec trace_e = {0}, trace_f = {0}, shear = {0};
  EACH(i, DIM) {
    trace_e += half * e[i][i];
    trace_f += half * f[i][i];
    EACH(j, i + 1) shear += (i == j ? half : 1) * e[i][j] * f[i][j];
  }
  out[0] = trace_e * trace_f;
  out[1] = shear;
#else
  vec s[STRAINS], t[STRAINS];
  EACH(i, DIM) EACH(j, i + 1) {
    s[voigt(i, j)] = (i == j ? half : 1) * e[i][j];
    t[voigt(i, j)] = (i == j ? half : 1) * f[i][j];
  }
  EACH(i, STRAINS) EACH(j, i + 1)
    out[i * (i + 1) / 2 + j] = i == j ? s[i] * t[i] : s[i] * t[j] + s[j] * t[i];
#endif
}

#endif

/* The modes of a field's derivatives at the points of a batch. */
OUTLINE void derivatives(batch_t batch, batch_t next, const real *x, row_t *work) {
  ahead_t requests = {next, x, x, 0, 0}, *ahead = &requests;
  row_t modes[NODES];
  FOR_ORBITS(NODE, gather_orbit, batch.index, x, modes);
  BLOCKS(FORWARD_BLOCK)
}

INLINE void products_on_orbit(int size, int first, const real *restrict geometry,
                              row_t work[2][ROWS], double weight, double *restrict sums) {
  EACH(g, GROUPS) {
    vec d[2][4][COMPONENTS][DIM], v[4], out[MODULI];
    EACH(field, 2) EACH(k, DIM) EACH(c, COMPONENTS) {
      EACH(p, size) v[p] = work[field][ROW_SLOT[first + p][k]][g * COMPONENTS + c];
      butterfly(size, v);
      EACH(p, size) d[field][p][c][k] = v[p];
    }
    ROLLED for (int p = 0; p < size; p++) {
      factors(geometry_at(geometry, first + p) + g * LANES, d[0][p], d[1][p], out);
      double *here = sums + (first + p) * MODULI * BATCH + g * LANES;
      EACH(m, MODULI) *(wide *)(here + m * BATCH) += weight * __builtin_convertvector(out[m], wide);
    }
  }
}

void cell_products(const cells_t *cells, int64_t count, const int64_t *batches, double weight,
                   const real *a, const real *b, double *sums) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t n = 0; n < count; n++) {
    const batch_t batch = batch_at(cells, batches[n]);
    const batch_t next = batch_at(cells, batches[n + (n + 1 < count)]);
    double *own = sums + batches[n] * POINTS * MODULI * BATCH;
    row_t work[2][ROWS];
    derivatives(batch, next, a, work[0]);
    derivatives(batch, next, b, work[1]);
    FOR_ORBITS(POINT, products_on_orbit, batch.geometry, work, weight, own);
  }
  set_float_mode(mode);
}

void node_products(int64_t count, double weight, const real *restrict a, const real *restrict b,
                   double *restrict sums) {
  for (int64_t n = 0; n < count; n++) {
    double sum = 0;
    EACH(c, COMPONENTS) sum += (double)a[n * COMPONENTS + c] * b[n * COMPONENTS + c];
    sums[n] += weight * sum;
  }
}

void outer_products(int64_t count, double weight, const double *a, const double *b, double *sums) {
  for (int64_t n = 0; n < count; n++, a += COMPONENTS, b += COMPONENTS)
    EACH(i, COMPONENTS) EACH(j, COMPONENTS) *sums++ += weight * a[i] * b[j];
}
