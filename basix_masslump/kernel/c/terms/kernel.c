/* Diagonal and sparse products. They know no element, so tables.h has only the precision. */

#include <stdint.h>

#include "tables.h"

#include "../vector.h"
#include "api.h"

int batch_size(void) { return LANES; }
int vector_lanes(void) { return LANES; }

void add_diagonal(int64_t size, const real *restrict diagonal, const real *restrict x,
                  real *restrict y) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t i = 0; i < size; i++) y[i] += diagonal[i] * x[i];
  set_float_mode(mode);
}

void add_rows(int64_t count, const int32_t *rows, const int64_t *starts, const int32_t *columns,
              const real *values, const real *x, real *y) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t r = 0; r < count; r++) {
    real even = 0, odd = 0; /* Two sums, so that a long row does not wait for each addition. */
    int64_t i = starts[r];
    for (; i + 1 < starts[r + 1]; i += 2) {
      even += values[i] * x[columns[i]];
      odd += values[i + 1] * x[columns[i + 1]];
    }
    if (i < starts[r + 1]) even += values[i] * x[columns[i]];
    y[rows[r]] += even + odd;
  }
  set_float_mode(mode);
}
