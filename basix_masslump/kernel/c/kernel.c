/* The stiffness action, vectorised across cells. Only tables.h is generated. */

#include <stdint.h>

#include "tables.h"

#include "api.h"
#include "vector.h"

#include "flux.h"

#include "batch.h"

#include "ahead.h"
#include "blocks.h"
#include "gather.h"
#include "update.h"

#if defined(EXACT)
#include "exact.h"
#else
#include "quadrature.h"
#endif

#include "eigenvalues.h"
#include "fields.h"

int batch_size(void) { return BATCH; }
int vector_lanes(void) { return LANES; }
int component_count(void) { return COMPONENTS; }
int modulus_count(void) { return MODULI; }
int geometry_size(void) { return GEOMETRY; }

OUTLINE void apply_batch(const cells_t *cells, int64_t b, const real *x, real *y) {
  const batch_t batch = batch_at(cells, b), next = batch_at(cells, b + (b + 1 < cells->count));
  ahead_t ahead = {next, x, y, REAL_BYTES * material_size(cells), 0};
  row_t modes[NODES];
  FOR_ORBITS(NODE, gather_orbit, batch.index, x, modes);
  stiffness(batch, modes, &ahead);
  FOR_ORBITS(NODE, scatter_orbit, batch.index, modes, y);
}

void apply(const cells_t *cells, int64_t first, int64_t last, const real *x, real *y) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t batch = first; batch < last; batch++) apply_batch(cells, batch, x, y);
  set_float_mode(mode);
}

int update(const update_t *how, int64_t first, int64_t last) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  cursor_t at = cursor_at(how, first);
  const vec poison = update_nodes(how, &at, first, last);
  set_float_mode(mode);
  return lane_sum(poison) != 0;
}

int sweep(const cells_t *cells, int64_t first, int64_t last, const real *x, const update_t *how,
          const int32_t *complete) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  cursor_t at = cursor_at(how, complete[first]);
  vec poison = {0};
  for (int64_t batch = first; batch < last; batch++) {
    apply_batch(cells, batch, x, how->y);
    poison += update_nodes(how, &at, complete[batch], complete[batch + 1]);
  }
  set_float_mode(mode);
  return lane_sum(poison) != 0;
}
