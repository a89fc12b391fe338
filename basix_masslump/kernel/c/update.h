/* The work on nodes: the time update that api.h describes. */

/* Takes one value for each of LANES nodes, and repeats each for the node's components. Those
 * fill COMPONENTS vectors, of which this returns one. */
INLINE vec spread(vec per_node, int part) {
  int from[LANES];
  EACH(l, LANES) from[l] = (part * LANES + l) / COMPONENTS;
  return shuffle(per_node, per_node, from);
}

/* How far a run of updates has come in the sorted lists of an update_t. */
typedef struct {
  int64_t held, block;
} cursor_t;

static int64_t count_below(const int32_t *sorted, int64_t count, int64_t limit) {
  int64_t low = 0;
  while (low < count) {
    const int64_t middle = (low + count) / 2;
    if (sorted[middle] < limit) low = middle + 1;
    else count = middle;
  }
  return low;
}

static cursor_t cursor_at(const update_t *how, int64_t node) {
  return (cursor_t){count_below(how->held, how->held_count, node * COMPONENTS),
                    count_below(how->block_nodes, how->block_count, node)};
}

/* Finds the increment of a node with a damping matrix, and clears y so that step keeps it. */
INLINE void damp_block(const update_t *how, int64_t block) {
  const int64_t node = how->block_nodes[block];
  const real *matrix = how->blocks + block * 2 * COMPONENTS * COMPONENTS;
  real *increment = how->increment + node * COMPONENTS, *y = how->y + node * COMPONENTS;
  real right[2 * COMPONENTS];
  EACH(c, COMPONENTS) {
    right[c] = how->gain * how->inverse_mass[node] * y[c];
    right[COMPONENTS + c] = increment[c];
    y[c] = 0;
  }
  EACH(c, COMPONENTS) {
    real sum = 0;
    EACH(b, 2 * COMPONENTS) sum += matrix[c * 2 * COMPONENTS + b] * right[b];
    increment[c] += sum;
  }
}

/* An update runs in short bursts between batches, so it requests what the next bursts will read. */
#define LEAD 256

INLINE vec load_stream(const real *from) {
  __builtin_prefetch(from + LEAD);
  return load(from);
}

INLINE void stage(const update_t how, int64_t first, int64_t last) {
  for (int64_t n = first; n < last; n += LANES) {
    const vec gain = how.gain * load_stream(how.inverse_mass + n);
    EACH(part, COMPONENTS) {
      const int64_t i = n * COMPONENTS + part * LANES;
      store(how.out + i, how.keep * load_stream(how.u + i) + spread(gain, part) * load(how.y + i));
      __builtin_prefetch(how.out + i + LEAD);
      store(how.y + i, (vec){0});
    }
  }
}

/* Returns zero in every lane, or NaN if a value was not finite. */
INLINE vec step(const update_t how, int64_t first, int64_t last) {
  vec poison = {0};
  for (int64_t n = first; n < last; n += LANES) {
    vec gain = how.gain * load_stream(how.inverse_mass + n), retain = 1 + (vec){0};
    if (how.damping) {
      const vec g = load_stream(how.damping + n), r = 1 / (1 + g + how.square * g * g);
      gain *= r;
      retain -= 2 * r * g;
    }
    EACH(part, COMPONENTS) {
      const int64_t i = n * COMPONENTS + part * LANES;
      const vec increment = spread(retain, part) * load_stream(how.increment + i) +
                            spread(gain, part) * load(how.y + i);
      const vec u = load_stream(how.u + i) + increment;
      store(how.increment + i, increment);
      store(how.out + i, u);
      store(how.y + i, (vec){0});
      poison += u - u;
    }
  }
  return poison;
}

INLINE vec update_nodes(const update_t *how, cursor_t *at, int64_t first, int64_t last) {
  for (; at->held < how->held_count && how->held[at->held] < last * COMPONENTS; at->held++)
    how->y[how->held[at->held]] = 0;
  if (!how->increment) {
    stage(*how, first, last);
    return (vec){0};
  }
  for (; at->block < how->block_count && how->block_nodes[at->block] < last; at->block++)
    damp_block(how, at->block);
  return step(*how, first, last);
}

INLINE double lane_sum(vec v) {
  double sum = 0;
  EACH(l, LANES) sum += v[l];
  return sum;
}
