/* Where the data of one batch are. */

typedef struct {
  const int32_t *index;
  const real *geometry, *material;
  int stride; /* from one point's material to the next */
} batch_t;

#if defined(CURVED)
#define GEOMETRY_POINTS POINTS
#else
#define GEOMETRY_POINTS 1
#endif
#define GEOMETRY_SIZE (GEOMETRY_POINTS * GEOMETRY * BATCH)

INLINE const real *geometry_at(const real *geometry, int point) {
  return geometry + (GEOMETRY_POINTS > 1 ? point * GEOMETRY * BATCH : 0);
}

INLINE int material_size(const cells_t *cells) {
  return (cells->per_point ? POINTS : 1) * MODULI * BATCH;
}

INLINE batch_t batch_at(const cells_t *cells, int64_t b) {
  return (batch_t){cells->index + b * NODES * BATCH, cells->geometry + b * GEOMETRY_SIZE,
                   cells->material + b * material_size(cells),
                   cells->per_point ? MODULI * BATCH : 0};
}
