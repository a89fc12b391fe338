/* Multiplying and dividing by s = 1 + sigma / (alpha + d/dt), by the trapezoidal rule:
 *
 *   s x = (1 + gain) x + state,   and then   state = retain (s x - x) + gain x. */

/* The recursions of one point and one axis, and where the next batch has its own. */
typedef struct {
  vec gain, retain;
  real *states;
  int64_t next;
} stretch_t;

#define STATE_COLUMNS (DIM + RELAXING)
#define STATE_SIZE (COMPONENTS * STATE_COLUMNS * BATCH)

INLINE vec recur(stretch_t s, int component, int column, vec x, int divide) {
  real *at = s.states + (component * STATE_COLUMNS + column) * BATCH;
  __builtin_prefetch(at + s.next, 1, 2);
  const vec state = load(at);
  if (divide) x = (x - state) * (1 / (1 + s.gain));
  const vec excess = s.gain * x + state;
  store(at, s.retain * excess + s.gain * x);
  return divide ? x : x + excess;
}

void unstretch(int64_t count, const int32_t *index, const real *gains, const fading_t *fading,
               real *states, real *y) {
  const uint64_t mode = float_mode();
  set_float_mode(mode | FLUSH_TO_ZERO);
  for (int64_t n = 0; n < count; n++) {
    const real gain = gains[n], inverse = 1 / (1 + gain);
    const real retain = fading->retain - fading->slope * gain;
    real *restrict node = y + index[n], *restrict state = states + n * COMPONENTS;
    EACH(c, COMPONENTS) {
      node[c] = (node[c] - state[c]) * inverse;
      state[c] = retain * state[c] + (1 + retain) * gain * node[c];
    }
  }
  set_float_mode(mode);
}
