/* Prefetching. While the products of one batch keep the arithmetic busy, the data of the next
 * are requested a little at a time. All at once, the requests would wait for each other. */

#define LINE_BYTES 64
#define CEILING(a, b) (((a) + (b) - 1) / (b))

typedef struct {
  batch_t next;
  const real *x, *y;
  int material_bytes; /* of a batch */
  int node;           /* the first that has not been requested */
} ahead_t;

/* Requests the n-th of NODES parts of an array of `bytes` bytes, which are at most `bound`. */
INLINE void fetch_part(const void *array, int n, int bytes, int bound) {
  const char *part = (const char *)array + n * CEILING(bytes, NODES);
  EACH(i, CEILING(bound, NODES * LINE_BYTES)) __builtin_prefetch(part + i * LINE_BYTES);
}

/* Requests the values at some more nodes, and those nodes' share of the cells' data. The indices
 * are needed for this, so they are requested one batch earlier. */
INLINE void fetch_ahead(ahead_t *ahead, int count) {
  enum { INDICES = 4 * NODES * BATCH, ENTRY = REAL_BYTES * BATCH };
  const int end = ahead->node + count < NODES ? ahead->node + count : NODES;
  ROLLED for (int n = ahead->node; n < end; n++) {
    EACH(l, BATCH) {
      const int32_t start = ahead->next.index[n * BATCH + l];
      __builtin_prefetch(ahead->x + start);
      __builtin_prefetch(ahead->y + start);
    }
    fetch_part(ahead->next.index + NODES * BATCH, n, INDICES, INDICES);
    fetch_part(ahead->next.geometry, n, GEOMETRY_SIZE * REAL_BYTES, GEOMETRY_SIZE * REAL_BYTES);
    fetch_part(ahead->next.material, n, ahead->material_bytes, POINTS * MODULI * ENTRY);
  }
  ahead->node = end;
}
