/* The two ceilings of the roofline model, for one core. */

#include <stddef.h>

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif

typedef double vec __attribute__((vector_size(BYTES)));

enum { LANES = BYTES / 8, CHAINS = 12 };

/* Runs enough independent multiply-adds to fill the pipelines, and returns their FLOP count. */
double multiply_adds(long rounds, double factor, double *sink) {
  vec sum[CHAINS];
  for (int c = 0; c < CHAINS; c++) sum[c] = (vec){0} + (double)c;
  for (long r = 0; r < rounds; r++)
    for (int c = 0; c < CHAINS; c++) sum[c] = sum[c] * factor + factor;
  for (int c = 0; c < CHAINS; c++)
    for (int l = 0; l < LANES; l++) *sink += sum[c][l];
  return 2.0 * LANES * CHAINS * rounds;
}

/* Two streams in and one out, in place. Returns the bytes moved. */
double stream(size_t count, const double *restrict x, double *restrict y) {
  for (size_t i = 0; i < count; i++) y[i] += 0.5 * x[i];
  return 24.0 * count;
}
