/* The two operations of the symmetry split: Hadamard butterflies and dense block products. */

/* One value of every cell and component in a batch: [group][component]. */
typedef vec row_t[COLUMNS];

INLINE void sum_and_difference(vec *a, vec *b) {
  const vec sum = *a + *b;
  *b = *a - *b;
  *a = sum;
}

/* The Hadamard transform of an orbit of 1, 2 or 4 values. It is its own transpose. */
INLINE void butterfly(int size, vec v[4]) {
  if (size >= 2) sum_and_difference(&v[0], &v[1]);
  if (size == 4) {
    sum_and_difference(&v[2], &v[3]);
    sum_and_difference(&v[0], &v[2]);
    sum_and_difference(&v[1], &v[3]);
  }
}

/* Calls visit(size, first, ...) for each orbit of the NODEs or the POINTs. */
#define FOR_ORBITS(KIND, visit, ...)                                                     \
  do {                                                                                   \
    int first = 0;                                                                       \
    ROLLED for (int n = 0; n < KIND##_ORBITS_4; n++, first += 4) visit(4, first, __VA_ARGS__); \
    ROLLED for (int n = 0; n < KIND##_ORBITS_2; n++, first += 2) visit(2, first, __VA_ARGS__); \
    ROLLED for (int n = 0; n < KIND##_ORBITS_1; n++, first += 1) visit(1, first, __VA_ARGS__); \
  } while (0)

/* The most rows whose sums fit into registers, beside a row of input and a matrix entry. */
#define TILE (2 * COLUMNS < REGISTERS ? (REGISTERS - COLUMNS - 1) / COLUMNS : 1)

INLINE void multiply_tile(int height, int rows, int inner, const real *restrict matrix,
                          row_t *restrict in, row_t *restrict out, ahead_t *ahead) {
  fetch_ahead(ahead, CEILING(NODES * height, ROWS));
  vec sum[TILE][COLUMNS];
  EACH(r, height) EACH(c, COLUMNS) sum[r][c] = inner ? matrix[r] * in[0][c] : (vec){0};
  ROLLED for (int j = 1; j < inner; j++) {
    row_t row;
    EACH(c, COLUMNS) row[c] = in_register(in[j][c]);
    EACH(r, height) EACH(c, COLUMNS) sum[r][c] += matrix[j * rows + r] * row[c];
  }
  EACH(r, height) EACH(c, COLUMNS) out[r][c] = sum[r][c];
}

/* out = A in, with A stored as [inner][rows]. The loops stay rolled, since unrolled products
 * overflow the instruction cache at degree 4. The tiles differ in height by at most one: a
 * short last tile would have too few independent sums to fill the pipeline. */
INLINE void multiply(int rows, int inner, const real *matrix, row_t *in, row_t *out,
                     ahead_t *ahead) {
  if (rows == 0) return;
  const int tiles = CEILING(rows, TILE), height = rows / tiles, taller = rows % tiles;
  int r = 0;
  ROLLED for (int t = 0; t < taller; t++, r += height + 1)
    multiply_tile(height + 1, rows, inner, matrix + r, in, out + r, ahead);
  ROLLED for (int t = taller; t < tiles; t++, r += height)
    multiply_tile(height, rows, inner, matrix + r, in, out + r, ahead);
}

/* BLOCKS lists each character's block as X(rows, modes, first entry, first row, first mode). */
#define FORWARD_BLOCK(rows, count, start, row, mode) \
  multiply(rows, count, FORWARD + start, modes + mode, work + row, ahead);
#define BACKWARD_BLOCK(rows, count, start, row, mode) \
  multiply(count, rows, BACKWARD + start, work + row, modes + mode, ahead);
