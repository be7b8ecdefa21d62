/* Solves with block LU factors. One column is solved in double precision whatever stores the
 * factors, so that the preconditioner is a linear operator to rounding. Many columns are solved
 * in the factors' own precision. */
#include "factors.h"

typedef struct {
    const int64_t *start;
    const int32_t *columns;
    const real *values;
} Triangle;

#define TRIANGLE(LU, T) ((Triangle){(LU)->T##_start, (LU)->T##_columns, (LU)->T##_values})

/* Both triangles are read in the direction of their sweep, +1 or -1, for the prefetcher's sake. */
#define ALONG_ROW(p, T, i, step) \
    for (int64_t p = step > 0 ? T.start[i] : T.start[i + 1] - 1, rest = T.start[i + 1] - T.start[i]; \
         rest--; p += step)
#define PREFETCH(T, p, step) __builtin_prefetch((const void *)((uintptr_t)(T.values + p * FF) + step * 2048))

/* ---- One column. ---- */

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
#elif REAL_BYTES == 4 && WIDTH == 4 /* GCC would convert the halves separately */
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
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

/* ---- LANES columns. ---- */

#define SPAN MIN(LANES, REGISTER_BYTES / REAL_BYTES)
#define SPANS (LANES / SPAN)
#define SETS (F * SPANS < 8 && F > 1 ? 2 : 1)
typedef VECTOR(real, SPAN) span;

INLINE void gather_panel(Triangle T, int64_t i, span *x, int step)
{
    span sums[SETS][F][SPANS];
    FOR(s, SETS) FOR(r, F) FOR(v, SPANS) sums[s][r][v] = (span){0};
    ALONG_ROW(p, T, i, step) {
        const span *known = x + (int64_t)T.columns[p] * F * SPANS;
        FOR(c, F) FOR(r, F) FOR(v, SPANS)
            sums[c % SETS][r][v] += T.values[p * FF + c * F + r] * known[c * SPANS + v];
    }
    FOR(s, SETS) FOR(r, F) FOR(v, SPANS) x[(i * F + r) * SPANS + v] -= sums[s][r][v];
}

INLINE void scatter_panel(Triangle T, int64_t i, span *x, int step)
{
    span known[F][SPANS];
    FOR(r, F) FOR(v, SPANS) known[r][v] = x[(i * F + r) * SPANS + v];
    ALONG_ROW(p, T, i, step) {
        span *target = x + (int64_t)T.columns[p] * F * SPANS;
        FOR(c, F) {
            span sum[SPANS];
            FOR(v, SPANS) sum[v] = target[c * SPANS + v];
            FOR(r, F) FOR(v, SPANS) sum[v] -= T.values[p * FF + c * F + r] * known[r][v];
            FOR(v, SPANS) target[c * SPANS + v] = sum[v];
        }
    }
}

#define DOUBLES (REGISTER_BYTES / 8)
typedef VECTOR(double, DOUBLES) doubles;
typedef union {
    doubles parts[LANES / DOUBLES];
    double entries[LANES];
} Lanes;

/* values = G_i values, or the same with its transpose. */
INLINE void apply_diagonal(const double *G, Lanes values[F], int transposed)
{
    Lanes result[F];
    FOR(r, F) FOR(v, LANES / DOUBLES) {
        doubles sum = {0};
        FOR(c, F) sum += G[transposed ? r * F + c : c * F + r] * values[c].parts[v];
        result[r].parts[v] = sum;
    }
    FOR(r, F) FOR(v, LANES / DOUBLES) values[r].parts[v] = result[r].parts[v];
}

INLINE void solve_panel(const Factors *LU, const double *b, double *x, int64_t size, int64_t width,
                        int count, int transposed, real *panel)
{
    /* Each column is brought near 1, which keeps it within the range of single precision. */
    const double unit = transposed ? 1 : fabs(LU->G[0]) + fabs(LU->G[F - 1]) + 1e-300;
    double largest[LANES] = {0}, down[LANES], up[LANES];
    if (REAL_BYTES == 4)
        for (int64_t i = 0; i < size; i++) FOR(k, count) largest[k] += fabs(b[i * width + k]);
    FOR(k, LANES) up[k] = largest[k] > 0 ? largest[k] * unit : 1, down[k] = 1 / up[k];

    const Triangle L = TRIANGLE(LU, L), U = TRIANGLE(LU, U);
    Lanes values[F];
    for (int64_t i = 0; i < LU->rows; i++) {
        FOR(t, TILE) FOR(r, B) {
            const int64_t node = LU->order[i * TILE + t];
            double *to = values[t * B + r].entries;
            if (node < 0 || count < LANES) FOR(k, LANES) to[k] = 0;
            if (node >= 0) FOR(k, count) to[k] = b[(node * B + r) * width + k] * down[k];
        }
        if (!transposed) apply_diagonal(LU->G + i * FF, values, 0);
        FOR(r, F) FOR(k, LANES) panel[(i * F + r) * LANES + k] = (real)values[r].entries[k];
    }
    for (int64_t i = 0; i < LU->rows; i++)
        transposed ? scatter_panel(U, i, (span *)panel, 1) : gather_panel(L, i, (span *)panel, 1);
    for (int64_t i = LU->rows - 1; i >= 0; i--) {
        transposed ? scatter_panel(L, i, (span *)panel, -1) : gather_panel(U, i, (span *)panel, -1);
        FOR(r, F) FOR(k, LANES) values[r].entries[k] = panel[(i * F + r) * LANES + k];
        if (transposed) apply_diagonal(LU->G + i * FF, values, 1);
        FOR(t, TILE) FOR(r, B) {
            const int64_t node = LU->order[i * TILE + t];
            if (node >= 0)
                FOR(k, count) x[(node * B + r) * width + k] = values[t * B + r].entries[k] * up[k];
        }
    }
}

/* x = the inverse, or its transpose, times b. Both are row-major, of `size` rows and `width`
 * columns, and may be the same. `panel` has LANES entries for each of the factors' unknowns. */
KERNEL void solve_columns(const Factors *LU, const double *b, double *x, int64_t size,
                          int64_t width, int64_t transposed, real *panel)
{
    const unsigned modes = flush_subnormals();
    for (int64_t k = 0; k < width; k += LANES)
        if (width - k < LANES)
            solve_panel(LU, b + k, x + k, size, width, (int)(width - k), (int)transposed, panel);
        else if (transposed)
            solve_panel(LU, b + k, x + k, size, width, LANES, 1, panel);
        else
            solve_panel(LU, b + k, x + k, size, width, LANES, 0, panel);
    restore_subnormals(modes);
}
