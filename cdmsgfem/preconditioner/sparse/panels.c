/* Solves with block LU factors for many columns, LANES at a time, in the factors' own precision.
 * They take long to compile, and most solves need none of them. */
#include "factors.h"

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
