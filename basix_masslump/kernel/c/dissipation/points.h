/* The flux at the quadrature points, from the derivatives of x and of w. */

typedef vec gradient_t[COMPONENTS][DIM];

/* Where one batch has its data. */
typedef struct {
  batch_t plain, loss;
  const real *maps, *gains;
  real *states;
  fading_t fading;
  int axes, count; /* the stretched axes, as bits, and how many they are */
} site_t;

#define MAP_SIZE (DIM * DIM * BATCH)

/* Turns derivatives along the reference directions into a gradient, or a flux `back`. */
INLINE void turn(const real *map, gradient_t d, int back) {
  EACH(c, COMPONENTS) {
    vec from[DIM];
    EACH(k, DIM) from[k] = d[c][k];
    EACH(j, DIM) {
      d[c][j] = entry(map, back ? j : j * DIM) * from[0];
      EACH(k, DIM - 1) d[c][j] += entry(map, back ? (k + 1) * DIM + j : j * DIM + k + 1) * from[k + 1];
    }
  }
}

INLINE void respond(const real *moduli, gradient_t d) {
#if defined(SCALAR)
  EACH(j, DIM) d[0][j] *= entry(moduli, 0);
#else
  stress(moduli, d);
#endif
}

INLINE stretch_t stretch_at(const site_t *site, int point, int lane, int axis) {
  const int n = point * site->count + __builtin_popcount(site->axes & ((1 << axis) - 1));
  const vec gain = load(site->gains + n * BATCH + lane);
  return (stretch_t){gain, site->fading.retain - site->fading.slope * gain,
                     site->states + n * STATE_SIZE + lane, POINTS * site->count * STATE_SIZE};
}

/* Replaces x by the flux. In the layer, column j of each gradient is divided by s_j, and the other
 * columns of the flux are multiplied by it. */
INLINE void point_flux(const site_t *site, int point, int lane, gradient_t x, gradient_t w) {
  const real *moduli = site->plain.material + point * site->plain.stride + lane;
  const real *loss = site->loss.material + point * site->loss.stride + lane;
#if defined(SCALAR) && !STRETCHED
  const real *geometry = geometry_at(site->plain.geometry, point) + lane;
  reference_flux(geometry, moduli, x);
  reference_flux(geometry, loss, w);
  EACH(j, DIM) x[0][j] -= w[0][j];
#else
  const real *map = site->maps + point % GEOMETRY_POINTS * MAP_SIZE + lane;
  turn(map, x, 0);
  if (RELAXING) turn(map, w, 0);
  EACH(j, DIM) if (STRETCHED && site->axes >> j & 1) {
    const stretch_t s = stretch_at(site, point, lane, j);
    EACH(c, COMPONENTS) {
      x[c][j] = recur(s, c, j, x[c][j], 1);
      if (RELAXING) w[c][j] = recur(s, c, DIM, w[c][j], 1);
    }
  }
  respond(moduli, x);
  if (RELAXING) {
    respond(loss, w);
    EACH(c, COMPONENTS) EACH(j, DIM) x[c][j] -= w[c][j];
  }
  EACH(j, DIM) if (STRETCHED && site->axes >> j & 1) {
    const stretch_t s = stretch_at(site, point, lane, j);
    EACH(c, COMPONENTS) EACH(k, DIM) if (k != j) x[c][k] = recur(s, c, k, x[c][k], 0);
  }
  turn(map, x, 1);
#endif
}

INLINE void read_orbit(int size, int first, int group, row_t *work, gradient_t d[4]) {
  EACH(k, DIM) EACH(c, COMPONENTS) {
    vec v[4];
    EACH(p, size) v[p] = work[ROW_SLOT[first + p][k]][group * COMPONENTS + c];
    butterfly(size, v);
    EACH(p, size) d[p][c][k] = v[p];
  }
}

INLINE void dissipate_orbit(int size, int first, const site_t *restrict site, row_t *restrict of_x,
                            row_t *restrict of_w) {
  ROLLED for (int g = 0; g < GROUPS; g++) {
    gradient_t x[4], w[4];
    read_orbit(size, first, g, of_x, x);
    if (RELAXING) read_orbit(size, first, g, of_w, w);
    ROLLED for (int p = 0; p < size; p++) {
      gradient_t here, lossy; /* Copies, which stay in registers. */
      EACH(c, COMPONENTS) EACH(k, DIM) {
        here[c][k] = x[p][c][k];
        if (RELAXING) lossy[c][k] = w[p][c][k];
      }
      point_flux(site, first + p, g * LANES, here, lossy);
      EACH(c, COMPONENTS) EACH(k, DIM) x[p][c][k] = here[c][k];
    }
    EACH(k, DIM) EACH(c, COMPONENTS) {
      vec v[4];
      EACH(p, size) v[p] = x[p][c][k];
      butterfly(size, v);
      EACH(p, size) of_x[ROW_SLOT[first + p][k]][g * COMPONENTS + c] = v[p];
    }
  }
}
