/* Solves with block LU factors for one column, in double precision whatever stores the factors, so
 * that the preconditioner is a linear operator to rounding. */
#include "factors.h"

#define WIDTH MIN(POWER_OF_TWO(F), REGISTER_BYTES / 8)
#define PARTS ((F + WIDTH - 1) / WIDTH)
/* One sum would wait on each addition. */
#define SUMS (PARTS > 2 ? 1 : MIN(F, 4))

#if WIDTH == 1
typedef double part;
#else
typedef VECTOR(double, WIDTH) part;
#endif

INLINE part widened(const real *from)
{
#if WIDTH == 1
    return *from;
#elif REAL_BYTES == 4 && WIDTH == 4 && !defined(__clang__) /* GCC would convert each half apart */
    return __builtin_ia32_cvtps2pd256(_mm_loadu_ps(from));
#elif REAL_BYTES == 4 && WIDTH == 2 && defined(__SSE2__)
    return _mm_cvtps_pd(_mm_castsi128_ps(_mm_loadl_epi64((const __m128i *)from)));
#else
    typedef VECTOR(real, WIDTH) stored;
    return __builtin_convertvector(*(const stored *)from, part);
#endif
}

/* x_i -= the sum over k of T_ik x_k. What a vector reads beyond a column's end is not used. */
INLINE void gather(Triangle T, int64_t i, double *x, int step)
{
    part sums[SUMS][PARTS];
    FOR(s, SUMS) FOR(v, PARTS) sums[s][v] = (part){0};
    ALONG_ROW(p, T, i, step) {
        const double *known = x + (int64_t)T.columns[p] * F;
        if (F > 1) PREFETCH(T, p, step);
        FOR(c, F) FOR(v, PARTS)
            sums[c % SUMS][v] += widened(T.values + p * FF + c * F + v * WIDTH) * known[c];
    }
    union {
        part parts[PARTS];
        double entries[PARTS * WIDTH];
    } total;
    FOR(v, PARTS) total.parts[v] = sums[0][v];
    FOR(s, SUMS - 1) FOR(v, PARTS) total.parts[v] += sums[s + 1][v];
    FOR(r, F) x[i * F + r] -= total.entries[r];
}

/* x_k -= transpose(T_ik) x_i for all k. */
INLINE void scatter(Triangle T, int64_t i, double *x, int step)
{
    double known[F];
    FOR(r, F) known[r] = x[i * F + r];
    ALONG_ROW(p, T, i, step) {
        double sum[F] = {0};
        if (F > 1) PREFETCH(T, p, step);
        FOR(r, F) FOR(c, F) sum[c] += T.values[p * FF + c * F + r] * known[r];
        FOR(c, F) x[(int64_t)T.columns[p] * F + c] -= sum[c];
    }
}

/* The first half of a solve: y, in the factors' order, from b. Beyond the eliminated rows, y is
 * the right-hand side of the Schur complement. */
KERNEL void forward(const Factors *LU, const double *b, double *y, int64_t transposed)
{
    const unsigned modes = flush_subnormals();
    const Triangle L = TRIANGLE(LU, L), U = TRIANGLE(LU, U);
    for (int64_t i = 0; i < LU->rows; i++) {
        double load[F], sum[F] = {0};
        FOR(t, TILE) {
            const int64_t node = LU->order[i * TILE + t];
            FOR(r, B) load[t * B + r] = node < 0 ? 0 : b[node * B + r];
        }
        if (transposed) {
            FOR(r, F) y[i * F + r] = load[r];
            continue;
        }
        FOR(c, F) FOR(r, F) sum[r] += LU->G[i * FF + c * F + r] * load[c];
        FOR(r, F) y[i * F + r] = sum[r];
        gather(L, i, y, 1);
    }
    for (int64_t i = 0; transposed && i < LU->eliminated; i++) scatter(U, i, y, 1);
    restore_subnormals(modes);
}

/* The second half: x from y, which holds the Schur complement's solution, and is overwritten. */
KERNEL void backward(const Factors *LU, double *y, double *x, int64_t transposed)
{
    const unsigned modes = flush_subnormals();
    const Triangle L = TRIANGLE(LU, L), U = TRIANGLE(LU, U);
    for (int64_t i = LU->rows - 1; i >= 0; i--) {
        double result[F] = {0};
        if (transposed) {
            scatter(L, i, y, -1);
            FOR(c, F) FOR(r, F) result[c] += LU->G[i * FF + c * F + r] * y[i * F + r];
        } else {
            if (i < LU->eliminated) gather(U, i, y, -1);
            FOR(r, F) result[r] = y[i * F + r];
        }
        FOR(t, TILE) {
            const int64_t node = LU->order[i * TILE + t];
            if (node >= 0) FOR(r, B) x[node * B + r] = result[t * B + r];
        }
    }
    restore_subnormals(modes);
}
