/* The physics: the map from the gradient to the flux at one point.
 *
 * reference_flux turns the derivatives d[component][direction] into the flux in the same frame.
 * The geometry is G = sqrt(|det J|) E^-1, where row k of E is direction k in space; a scalar
 * field needs only the lower triangle of G^T G. Both arrays have a stride of BATCH.
 *
 * Any other symmetric tensor C is a modulus times a matrix between the derivatives, G^T C G, whose
 * lower triangle takes the geometry's place. GENERAL is that for a field of several components. */

#if defined(SCALAR)
#define COMPONENTS 1
#define MODULI 1
#define GEOMETRY (DIM * (DIM + 1) / 2)
#elif defined(GENERAL)
#define MODULI 1
#define DERIVATIVES (COMPONENTS * DIM)
#define GEOMETRY (DERIVATIVES * (DERIVATIVES + 1) / 2)
#else
#define COMPONENTS DIM
#define STRAINS (DIM * (DIM + 1) / 2)
#define GEOMETRY (DIM * DIM)
#if defined(ISOTROPIC)
#define ELASTIC_MODULI 2
#else
#define ELASTIC_MODULI (STRAINS * (STRAINS + 1) / 2)
#endif
#if defined(PRESTRESSED) /* The lower triangle of the initial stress follows the moduli. */
#define MODULI (ELASTIC_MODULI + STRAINS)
#else
#define MODULI ELASTIC_MODULI
#endif
#endif

/* Each matrix entry should feed several vectors, or loading it is the bottleneck. A vector field
 * has its components for that; a scalar field takes several groups of LANES cells at once. */
#ifndef GROUPS
#define GROUPS (COMPONENTS == 1 ? 2 : 1)
#endif
#define BATCH (GROUPS * LANES)
#define COLUMNS (GROUPS * COMPONENTS)

INLINE vec entry(const real *array, int i) { return load(array + i * BATCH); }

/* An entry of a symmetric matrix that is stored as its lower triangle, row by row. */
INLINE vec symmetric_entry(const real *array, int i, int j) {
  return entry(array, i > j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i);
}

#if defined(SCALAR)

INLINE void reference_flux(const real *geometry, const real *moduli, vec d[1][DIM]) {
  vec scaled[DIM];
  EACH(k, DIM) scaled[k] = entry(moduli, 0) * d[0][k];
  EACH(k, DIM) {
    d[0][k] = symmetric_entry(geometry, k, 0) * scaled[0];
    EACH(m, DIM - 1) d[0][k] += symmetric_entry(geometry, k, m + 1) * scaled[m + 1];
  }
}

#elif defined(GENERAL)

INLINE void reference_flux(const real *geometry, const real *moduli, vec d[COMPONENTS][DIM]) {
  vec scaled[DERIVATIVES];
  EACH(k, DERIVATIVES) scaled[k] = entry(moduli, 0) * d[k / DIM][k % DIM];
  EACH(k, DERIVATIVES) {
    vec sum = symmetric_entry(geometry, k, 0) * scaled[0];
    EACH(m, DERIVATIVES - 1) sum += symmetric_entry(geometry, k, m + 1) * scaled[m + 1];
    d[k / DIM][k % DIM] = sum;
  }
}

#else

#if defined(ISOTROPIC)

/* lambda div(u) I + mu (grad u + grad u^T) */
INLINE void stress(const real *moduli, vec g[DIM][DIM]) {
  const vec mu = entry(moduli, 1), twice_mu = mu + mu;
  vec pressure = g[0][0];
  EACH(i, DIM - 1) pressure += g[i + 1][i + 1];
  pressure *= entry(moduli, 0);
  EACH(i, DIM) {
    g[i][i] = pressure + twice_mu * g[i][i];
    EACH(j, i) g[i][j] = g[j][i] = mu * (g[i][j] + g[j][i]);
  }
}

#else

/* Voigt's number of the strain (i, j): xx yy zz yz xz xy, or xx yy xy. */
INLINE int voigt(int i, int j) { return i == j ? i : STRAINS - i - j; }

INLINE void stress(const real *moduli, vec g[DIM][DIM]) {
  vec strain[STRAINS];
  EACH(i, DIM) EACH(j, i + 1) strain[voigt(i, j)] = i == j ? g[i][i] : g[i][j] + g[j][i];
  EACH(i, DIM) EACH(j, i + 1) {
    vec sum = symmetric_entry(moduli, voigt(i, j), 0) * strain[0];
    EACH(s, STRAINS - 1) sum += symmetric_entry(moduli, voigt(i, j), s + 1) * strain[s + 1];
    g[i][j] = g[j][i] = sum;
  }
}

#endif

/* The stress, plus grad u times the initial stress. */
INLINE void prestressed(const real *moduli, vec g[DIM][DIM]) {
  const real *initial = moduli + ELASTIC_MODULI * BATCH;
  vec gradient[DIM][DIM];
  EACH(c, DIM) EACH(j, DIM) gradient[c][j] = g[c][j];
  stress(moduli, g);
  EACH(c, DIM) EACH(i, DIM) EACH(j, DIM) g[c][i] += symmetric_entry(initial, i, j) * gradient[c][j];
}

INLINE void reference_flux(const real *geometry, const real *moduli, vec d[DIM][DIM]) {
  vec g[DIM][DIM];
  EACH(c, DIM) EACH(j, DIM) {
    g[c][j] = entry(geometry, j * DIM) * d[c][0];
    EACH(k, DIM - 1) g[c][j] += entry(geometry, j * DIM + k + 1) * d[c][k + 1];
  }
  if (MODULI > ELASTIC_MODULI) prestressed(moduli, g);
  else stress(moduli, g);
  EACH(c, DIM) EACH(k, DIM) {
    d[c][k] = entry(geometry, k) * g[c][0];
    EACH(j, DIM - 1) d[c][k] += entry(geometry, (j + 1) * DIM + k) * g[c][j + 1];
  }
}

#endif
