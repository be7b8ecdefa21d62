/* Threshold LU, row by row. Each block row is first scaled by the inverse of its diagonal block,
 * so that the tolerance has no units. Pivoting is within the diagonal blocks only. */
#include "factors.h"

/* A block in the working row: each column is PARTS vectors, with zeros beyond its end. */
#define WIDTH MIN(POWER_OF_TWO(F), REGISTER_BYTES / REAL_BYTES)
#define PARTS ((F + WIDTH - 1) / WIDTH)
#define HEIGHT (PARTS * WIDTH)
#if WIDTH == 1
typedef real part;
#else
typedef VECTOR(real, WIDTH) part;
#endif
typedef union {
    part parts[F][PARTS];
    real entries[F][HEIGHT];
} Block;

/* The row in progress, which is all zeros between rows. `seen` marks the blocks in use. Those
 * still to be eliminated are bits of `pending`, whose nonzero words are bits of `summary`.
 * The others are listed in `right`. `products` counts the products of blocks. */
typedef struct {
    real *blocks;
    uint8_t *seen;
    uint64_t *pending;
    uint64_t *summary;
    int32_t *right;
    int64_t *products;
    int64_t most_products;
} Row;

/* A few of the largest blocks would fill the stack. */
#if F > 128
#define SCRATCH static _Thread_local
#else
#define SCRATCH
#endif
#define CLEAR(array) memset(&(array), 0, sizeof(array))

/* Beyond this growth, a pivot is no more than rounding error. */
#define GROWTH (REAL_BYTES == 4 ? 1e6 : 1e14)

/* Gauss-Jordan elimination with partial pivoting. Destroys a; returns whether it was regular. */
static int invert(double a[F][F], double inverse[F][F])
{
    FOR(r, F) FOR(c, F) inverse[r][c] = r == c;
    FOR(k, F) {
        int best = k;
        for (int r = k + 1; r < F; r++)
            if (fabs(a[r][k]) > fabs(a[best][k])) best = r;
        const double scale = 1 / a[best][k];
        if (!isfinite(scale) || scale == 0) return 0;
        double x[F], y[F];
        FOR(c, F) x[c] = a[best][c] * scale, y[c] = inverse[best][c] * scale;
        FOR(c, F) a[best][c] = a[k][c], inverse[best][c] = inverse[k][c];
        FOR(r, F) {
            const double f = a[r][k];
            FOR(c, F) a[r][c] -= f * x[c], inverse[r][c] -= f * y[c];
        }
        FOR(c, F) a[k][c] = x[c], inverse[k][c] = y[c];
    }
    return 1;
}

/* target -= a b, for a column-major b whose columns are `stride` apart. */
INLINE void subtract_product(Block *target, const Block *a, const real *b, int stride)
{
#if F == 4 && REGISTER_BYTES >= 8 * REAL_BYTES
    /* A register holds two columns, which halves the work. */
    typedef VECTOR(real, 8) pair;
    (void)stride;
    FOR(half, 2) {
        const pair u = ((const pair *)b)[half];
        pair sum = ((pair *)target)[half];
#define TERM(t) \
    (pair){a->entries[t][0], a->entries[t][1], a->entries[t][2], a->entries[t][3], \
           a->entries[t][0], a->entries[t][1], a->entries[t][2], a->entries[t][3]} * \
        (pair){u[t], u[t], u[t], u[t], u[4 + t], u[4 + t], u[4 + t], u[4 + t]}
        sum -= TERM(0);
        sum -= TERM(1);
        sum -= TERM(2);
        sum -= TERM(3);
        ((pair *)target)[half] = sum;
    }
#else
    FOR(s, F) {
        part sum[PARTS];
        FOR(v, PARTS) sum[v] = target->parts[s][v];
        FOR(t, F) FOR(v, PARTS) sum[v] -= a->parts[t][v] * b[s * stride + t];
        FOR(v, PARTS) target->parts[s][v] = sum[v];
    }
#endif
}

INLINE real squared_norm(const Block *a)
{
    union {
        part whole;
        real entries[WIDTH];
    } sum = {0};
    FOR(c, F) FOR(v, PARTS) sum.whole += a->parts[c][v] * a->parts[c][v];
    for (int half = WIDTH / 2; half; half /= 2) FOR(r, half) sum.entries[r] += sum.entries[half + r];
    return sum.entries[0];
}

INLINE void store_block(real *to, const Block *from)
{
    FOR(c, F) memcpy(to + c * F, from->entries[c], F * sizeof *to);
}

INLINE void mark(const Row *row, int32_t j, int32_t pivots, int32_t *rights, int32_t *lefts)
{
    row->seen[j] = 1;
    if (j < pivots) {
        row->pending[j >> 6] |= UINT64_C(1) << (j & 63);
        row->summary[j >> 12] |= UINT64_C(1) << (j >> 6 & 63);
        ++*lefts;
    } else
        row->right[(*rights)++] = j;
}

/* Takes the least pending column, which is at least `from`. */
INLINE int32_t take_pending(const Row *row, int32_t from)
{
    int32_t word = from >> 6;
    if (!row->pending[word]) {
        int32_t group = from >> 12;
        while (!row->summary[group]) group++;
        word = 64 * group + __builtin_ctzll(row->summary[group]);
    }
    const uint64_t bits = row->pending[word], rest = bits & (bits - 1);
    row->pending[word] = rest;
    row->summary[word >> 6] &= ~((uint64_t)!rest << (word & 63));
    return 64 * word + __builtin_ctzll(bits);
}

/* The inverse of the matrix's diagonal block i, column-major. */
INLINE int scaling(const Matrix *A, const int32_t *nodes, const int32_t *position, int32_t i,
                   double inverse[F][F])
{
    SCRATCH double D[F][F];
    CLEAR(D);
    FOR(t, TILE) {
        if (nodes[t] < 0) {
            FOR(r, B) D[t * B + r][t * B + r] = 1;
            continue;
        }
        ALONG(p, A, nodes[t]) {
            const uint32_t s = (uint32_t)position[A->columns[p]] - (uint32_t)i * TILE;
            if (s < TILE)
                FOR(r, B) FOR(c, B)
                    D[s * B + c][t * B + r] = A->values[((int64_t)A->where[p] * B + r) * B + c];
        }
    }
    return invert(D, inverse);
}

/* Factorises the rows from `first` to before `last`, dropping blocks of a Frobenius norm up to the
 * tolerance. `position` is the inverse of the order, with -1 for columns to leave out.
 * Returns the row reached, which is less than `last` if the factors are full or the products
 * used up; or -1 for a pivot that is zero or tiny. */
KERNEL int64_t factorise(const Matrix *A, const int32_t *position, const Factors *factors,
                         const Row *workspace, int64_t first, int64_t last, double tolerance)
{
    const Factors LU = *factors;
    const Row row = *workspace;
    Block *const w = (Block *)row.blocks;
    const real least = (real)(tolerance * tolerance);
    const unsigned modes = flush_subnormals();
    int32_t i = (int32_t)first;
    for (int full = 0; i < last && *row.products <= row.most_products; i++) {
        const int32_t pivots = (int32_t)MIN(i, LU.eliminated), *nodes = LU.order + (int64_t)i * TILE;
        int32_t lefts = 0, rights = 0, k = i;
        SCRATCH double scale[F][F];
        if (!scaling(A, nodes, position, i, scale)) {
            i = -1;
            break;
        }
        row.seen[i] = 1;
        FOR(r, F) w[i].entries[r][r] = 1;
        FOR(t, TILE) if (nodes[t] >= 0) ALONG(p, A, nodes[t]) {
            const int32_t column = position[A->columns[p]], j = column / TILE;
            if (column < 0 || j == i) continue;
            if (!row.seen[j]) mark(&row, j, pivots, &rights, &lefts);
            k = MIN(k, j);
            const double *block = A->values + (int64_t)A->where[p] * B * B;
            FOR(c, B) {
                double sum[F] = {0};
                FOR(q, B) FOR(r, F) sum[r] += scale[t * B + q][r] * block[q * B + c];
                FOR(r, F) w[j].entries[column % TILE * B + c][r] += (real)sum[r];
            }
        }

        int64_t end = LU.L_start[i], products = 0;
        for (; lefts; lefts--) {
            k = take_pending(&row, k);
            SCRATCH Block multiplier;
            multiplier = w[k];
            row.seen[k] = 0;
            memset(w + k, 0, sizeof *w);
            if (squared_norm(&multiplier) <= least) continue;
            if ((full = end == LU.capacity)) continue;
            LU.L_columns[end] = k;
            store_block(LU.L_values + end++ * FF, &multiplier);
            const int64_t from = LU.U_start[k], to = LU.U_start[k + 1];
            for (int64_t p = from; p < to; p++) {
                const int32_t j = LU.U_columns[p];
                subtract_product(w + j, &multiplier, LU.U_values + p * FF, F);
                if (__builtin_expect(!row.seen[j], 0)) mark(&row, j, pivots, &rights, &lefts);
            }
            products += to - from;
        }
        LU.L_start[i + 1] = end;
        *row.products += products;

        /* Divide the row by its pivot. A row of the Schur complement has none, and keeps w[i]. */
        SCRATCH double pivot[F][F], inverse[F][F];
        FOR(c, F) FOR(r, F) pivot[c][r] = i < LU.eliminated ? w[i].entries[c][r] : r == c;
        int regular = invert(pivot, inverse);
        SCRATCH Block minus_inverse;
        CLEAR(minus_inverse);
        FOR(c, F) FOR(r, F) minus_inverse.entries[c][r] = (real)-inverse[c][r];
        regular &= squared_norm(&minus_inverse) < GROWTH * GROWTH;
        FOR(c, F) {
            double sum[F] = {0};
            FOR(t, F) FOR(r, F) sum[r] += inverse[t][r] * scale[c][t];
            memcpy(LU.G + ((int64_t)i * F + c) * F, sum, sizeof sum);
        }
        for (int64_t p = LU.L_start[i]; p < end; p++) {
            SCRATCH Block divided;
            CLEAR(divided);
            subtract_product(&divided, &minus_inverse, LU.L_values + p * FF, F);
            store_block(LU.L_values + p * FF, &divided);
        }
        if (i < LU.eliminated) {
            row.seen[i] = 0;
            memset(w + i, 0, sizeof *w);
        } else
            row.right[rights++] = i;
        end = LU.U_start[i];
        full |= end + rights > LU.capacity;
        FOR(q, rights) {
            const int32_t j = row.right[q];
            SCRATCH Block divided;
            CLEAR(divided);
            subtract_product(&divided, &minus_inverse, (const real *)(w + j), HEIGHT);
            row.seen[j] = 0;
            memset(w + j, 0, sizeof *w);
            const real size = squared_norm(&divided);
            regular &= size < GROWTH * GROWTH;
            if (full) continue;
            LU.U_columns[end] = j;
            store_block(LU.U_values + end * FF, &divided);
            end += size > least || j == i;
        }
        LU.U_start[i + 1] = end;
        if (full) break;
        if (!regular) {
            i = -1;
            break;
        }
    }
    restore_subnormals(modes);
    return i;
}
