/* What the kernels share: the sparse matrix, and vectors as wide as the target's registers.
 * Compilers split a wider vector badly, and it then runs several times slower. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE__
#include <emmintrin.h> /* immintrin.h takes longer to read than most kernels take to compile */
#endif

#if defined(__AVX512F__)
#define REGISTER_BYTES 64
#elif defined(__AVX__)
#define REGISTER_BYTES 32
#else
#define REGISTER_BYTES 16
#endif

/* Many columns are treated LANES at a time. */
#define LANES 8

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define POWER_OF_TWO(n) ((n) <= 1 ? 1 : (n) <= 2 ? 2 : (n) <= 4 ? 4 : (n) <= 8 ? 8 : 16)
#define FOR(k, count) for (int k = 0; k < (int)(count); k++)
#define INLINE static inline __attribute__((always_inline))
#define VECTOR(type, count) \
    type __attribute__((vector_size(sizeof(type) * (count)), aligned(sizeof(type)), may_alias))

/* Python reads the types of a KERNEL's arguments, and of a structure's members, from this source. */
#define KERNEL __attribute__((visibility("default")))
#define OPTIONAL

/* Row i has the row-major blocks values[where[p]] in columns[p], for start[i] <= p < start[i+1]. */
typedef struct {
    int64_t rows;
    const int32_t *start;
    const int32_t *columns;
    const int32_t *where;
    const double *values;
} Matrix;

/* A matrix of single entries, in compressed rows. */
typedef struct {
    int64_t rows;
    const int32_t *start;
    const int32_t *columns;
    const double *values;
} Entries;

#define ALONG(p, A, i) for (int32_t p = (A)->start[i], p##_end = (A)->start[(i) + 1]; p < p##_end; p++)

/* Under strong convection the fill decays into the subnormal numbers, which are very slow. */
INLINE unsigned flush_subnormals(void)
{
#ifdef __SSE__
    const unsigned modes = _mm_getcsr();
    _mm_setcsr(modes | 0x8040);
    return modes;
#else
    return 0;
#endif
}

INLINE void restore_subnormals(unsigned modes)
{
#ifdef __SSE__
    _mm_setcsr(modes);
#else
    (void)modes;
#endif
}
