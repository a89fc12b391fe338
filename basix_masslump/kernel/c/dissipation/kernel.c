/* The force of attenuation and of a perfectly matched layer. Beside the plain tables, tables.h
 * sets RELAXING and STRETCHED to 0 or 1. */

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
#include "../update.h"

#include "relaxation.h"
#include "stretch.h"

#include "points.h"

int batch_size(void) { return BATCH; }
int vector_lanes(void) { return LANES; }
int modulus_count(void) { return MODULI; }
int geometry_size(void) { return DIM * DIM; }

OUTLINE void gather(const int32_t *index, const real *x, row_t *modes) {
  FOR_ORBITS(NODE, gather_orbit, index, x, modes);
}

OUTLINE void differentiate(row_t *modes, row_t *work, ahead_t *restrict ahead) {
  BLOCKS(FORWARD_BLOCK)
}

INLINE ahead_t ahead_of(const cells_t *cells, int64_t b, const real *x, const real *y) {
  const batch_t next = batch_at(cells, b + (b + 1 < cells->count));
  return (ahead_t){next, x, y, REAL_BYTES * material_size(cells), 0};
}

/* x and w each have their own derivatives, and share the way back from the flux. */
OUTLINE void force_batch(const dissipative_t *all, int64_t b, const real *x, real *y) {
  const int count = __builtin_popcount(all->axes);
  const site_t site = {batch_at(all->cells, b),
                       batch_at(all->cells + RELAXING, b),
                       all->maps + b * GEOMETRY_POINTS * MAP_SIZE,
                       all->gains + b * POINTS * count * BATCH,
                       all->states + b * POINTS * count * STATE_SIZE,
                       all->fading,
                       all->axes,
                       count};
  ahead_t requests = ahead_of(all->cells, b, x, y), *ahead = &requests;
  row_t modes[NODES], work[ROWS], lossy_work[RELAXING ? ROWS : 1];
  gather(site.plain.index, x, modes);
  differentiate(modes, work, ahead);
  if (RELAXING) {
    const real *past = all->relaxation.past, instant = all->relaxation.instant;
    ahead_t lossy_requests = ahead_of(all->cells + 1, b, past, past);
    row_t w[NODES];
    gather(site.plain.index, past, w);
    ROLLED for (int n = 0; n < NODES; n++) EACH(c, COLUMNS) w[n][c] += instant * modes[n][c];
    differentiate(w, lossy_work, &lossy_requests);
  }
  FOR_ORBITS(POINT, dissipate_orbit, &site, work, lossy_work);
  BLOCKS(BACKWARD_BLOCK)
  FOR_ORBITS(NODE, scatter_orbit, site.plain.index, modes, y);
}

void apply(const cells_t *cells, int64_t first, int64_t last, const real *x, real *y) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t b = first; b < last; b++) force_batch((const dissipative_t *)cells, b, x, y);
  set_float_mode(mode);
}

#if !STRETCHED
/* The memory of a node advances while x is in the cache, and before the update overwrites it. */
int sweep(const cells_t *cells, int64_t first, int64_t last, const real *x, const update_t *how,
          const int32_t *complete) {
  const dissipative_t *all = (const dissipative_t *)cells;
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  cursor_t at = cursor_at(how, complete[first]);
  vec poison = {0};
  for (int64_t b = first; b < last; b++) {
    force_batch(all, b, x, how->y);
    advance_memory(&all->relaxation, complete[b], complete[b + 1], x);
    sum_nodes(&all->relaxation, complete[b], complete[b + 1]);
    poison += update_nodes(how, &at, complete[b], complete[b + 1]);
  }
  set_float_mode(mode);
  return lane_sum(poison) != 0;
}
#endif
