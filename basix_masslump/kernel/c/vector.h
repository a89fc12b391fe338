/* The vector type, in the vector extension of GCC and Clang. Its width follows the target. */

#if defined(__AVX512F__)
#define NATIVE_BYTES 64
#elif defined(__AVX__)
#define NATIVE_BYTES 32
#else /* SSE2, NEON */
#define NATIVE_BYTES 16
#endif

#ifndef VECTOR_BYTES
#define VECTOR_BYTES NATIVE_BYTES
#endif

#if VECTOR_BYTES == 64 || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));

/* A vector anywhere in an array of reals. */
typedef real loose_vec __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))

/* A short loop that is unrolled, so that the arrays it indexes can live in registers. */
#if defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed"
#define EACH(i, n) _Pragma("clang loop unroll(full)") for (int i = 0; i < (n); i++)
#define ROLLED _Pragma("nounroll")
#else
#define EACH(i, n) _Pragma("GCC unroll 32") for (int i = 0; i < (n); i++)
#define ROLLED _Pragma("GCC unroll 1")
#endif

INLINE vec load(const real *from) { return *(const loose_vec *)from; }
INLINE void store(real *to, vec value) { *(loose_vec *)to = value; }

/* Two neighbouring reals. */
typedef real pair __attribute__((vector_size(2 * REAL_BYTES), aligned(REAL_BYTES), may_alias));

/* Lane l of the result is lane from[l] of a and b side by side. */
INLINE vec shuffle(vec a, vec b, const int from[LANES]) {
#if defined(__clang__)
  vec out = {0};
  EACH(l, LANES) out[l] = (from[l] < LANES ? a : b)[from[l] % LANES];
  return out;
#else
  __typeof__(~(a < b)) mask = a < b;
  EACH(l, LANES) mask[l] = from[l];
  return __builtin_shuffle(a, b, mask);
#endif
}

/* Lines up the pairs (a[l], b[l]): those of the even lanes in out[0], the others in out[1]. */
INLINE void interleave(vec a, vec b, vec out[2]) {
  EACH(odd, 2) {
    int from[LANES];
    EACH(l, LANES) from[l] = l % 2 * LANES + l - l % 2 + odd;
    out[odd] = shuffle(a, b, from);
  }
}

/* Keeps a loaded vector in a register. Compilers would rather load it again in every multiply-add
 * that uses it, and a core has fewer ports for loads than that takes. */
INLINE vec in_register(vec value) {
#if NATIVE_BYTES == VECTOR_BYTES && defined(__x86_64__)
  __asm__("" : "+v"(value));
#endif
  return value;
}

/* Ahead of a wave front the field decays through the subnormal numbers, which many CPUs handle
 * a hundred times more slowly. The kernel flushes them to zero and then restores the mode. */
#if defined(__SSE2__)
#define FLUSH_TO_ZERO 0x8040
INLINE uint64_t float_mode(void) { return __builtin_ia32_stmxcsr(); }
INLINE void set_float_mode(uint64_t mode) { __builtin_ia32_ldmxcsr(mode); }
#elif defined(__aarch64__)
#define FLUSH_TO_ZERO (1 << 24)
INLINE uint64_t float_mode(void) {
  uint64_t mode;
  __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
INLINE void set_float_mode(uint64_t mode) {
  __asm__ volatile("msr fpcr, %0" ::"r"(mode) : "memory");
}
#else
#define FLUSH_TO_ZERO 0
INLINE uint64_t float_mode(void) { return 0; }
INLINE void set_float_mode(uint64_t mode) { (void)mode; }
#endif
