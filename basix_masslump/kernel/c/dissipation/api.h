/* What Python calls for attenuation and for a perfectly matched layer. With RELAXING, the force
 * is K x - K_Q w. With STRETCHED, the cells lie in the layer. */

/* The memory of attenuation. Mechanism l has the variable xi = share[l] x + memory[l], so
 * w = sum of weight[l] xi = instant x + past, where `past` is known a step ahead. */
typedef struct {
  int mechanisms;
  const real *share, *weight;
  real instant;
  int64_t size; /* of a field */
  real *memory; /* [mechanism][size] */
  real *past;   /* a field */
} relaxation_t;

/* In a step the layer's memory fades by the factor retain - slope gain. */
typedef struct {
  real retain, slope;
} fading_t;

/* Cells that `apply` and `sweep` take in place of a cells_t. */
typedef struct {
  cells_t cells[2]; /* of K and of K_Q */
  relaxation_t relaxation;
  int axes;          /* bit j is set if axis j is stretched */
  const real *maps;  /* the geometry, with all DIM x DIM entries also for a scalar field */
  const real *gains; /* [batch][point][stretched axis][lane] */
  real *states;      /* [batch][point][stretched axis][component][DIM, and one for w][lane] */
  fading_t fading;
} dissipative_t;

/* Sets `past`, and then advances the memory, at the nodes first <= n < last. Both are multiples
 * of vector_lanes(). `sweep` does as much for the nodes that it updates. */
void relax(const relaxation_t *relaxation, int64_t first, int64_t last, const real *x);

/* Sets `past` everywhere, with the round-off of a sweep, so that a run resumes exactly. */
void sum_memory(const relaxation_t *relaxation);

/* Divides y by one axis's s at some nodes, given by where they start in a field. */
void unstretch(int64_t count, const int32_t *index, const real *gains, const fading_t *fading,
               real *states, real *y);
