/* Sparse kernels on dense B x B blocks, for the work where PETSc and SciPy proved too slow:
 * they treat many right-hand sides one by one, and store factors only in double precision.
 *
 * kernels.py compiles this file with B, the block size; PADDED, the next power of two; and STORE,
 * the factors' type. The factors' arrays must be readable PADDED entries beyond their end.
 * All arithmetic is in double precision, so a solve is a linear operator whatever STORE is.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define EACH(k) for (int k = 0; k < B; k++)
#define BB (B * B)
#define LANES 8

/* One unknown's values in LANES columns. */
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));

/* One column of a block. The entries beyond B are ignored. */
typedef double column __attribute__((vector_size(8 * PADDED), aligned(8)));
typedef STORE stored_column __attribute__((vector_size(sizeof(STORE) * PADDED), aligned(4)));

/* Row i has the blocks values[where[p]], row-major, in columns[p], for start[i] <= p < start[i+1]. */
typedef struct {
    int64_t rows;
    const int32_t *start, *columns, *where;
    const double *values;
} Matrix;

/* One strict triangle, by ascending columns. Its blocks are column-major. */
typedef struct {
    int64_t *start;
    int32_t *columns;
    STORE *values;
} Triangle;

/* (I + L) D (I + U) approximates the rows and columns order[0], ..., order[n-1] of a matrix.
 * L and U have no units, which keeps them within the range of single precision. */
typedef struct {
    int64_t n;
    const int32_t *order, *rank;
    Triangle L, U;
    double *inverse_D;
} Factors;

/* Under strong convection the fill decays into the subnormal numbers, which are very slow. */
#ifdef __SSE__
#include <xmmintrin.h>
int flush_subnormals(void)
{
    const int modes = _mm_getcsr();
    _mm_setcsr(modes | 0x8040);
    return modes;
}
void restore_subnormals(int64_t modes) { _mm_setcsr(modes); }
#else
int flush_subnormals(void) { return 0; }
void restore_subnormals(int64_t modes) {}
#endif

#define WIDENED(name, stored) \
    double name[BB]; \
    for (int e = 0; e < BB; e++) name[e] = (stored)[e]

/* ---- Patterns. The matrix's own pattern is symmetric, and so is that of its factors. ---- */

/* The pattern of the exact L: row i is the union of the elimination tree's paths from its
 * entries. Fills L.start; with L.columns, also lists the columns, unsorted. work has 2n entries. */
void exact_pattern(const Matrix *A, Factors *F, int32_t *work)
{
    int32_t *parent = work, *seen = work + F->n;
    int64_t count = F->L.start[0] = 0;
    for (int32_t i = 0; i < F->n; i++) {
        parent[i] = -1;
        seen[i] = i;
        for (int32_t p = A->start[F->order[i]]; p < A->start[F->order[i] + 1]; p++) {
            if (A->columns[p] >= F->n) continue;
            for (int32_t k = F->rank[A->columns[p]]; k < i && seen[k] != i; k = parent[k]) {
                if (parent[k] < 0) parent[k] = i;
                seen[k] = i;
                if (F->L.columns) F->L.columns[count] = k;
                count++;
            }
        }
        F->L.start[i + 1] = count;
    }
}

/* The pattern of L with fill of at most the given level. By the fill-path theorem, row i holds k
 * if a path of at most level + 1 edges joins them through nodes below both. The search from k
 * gives column k of L, which is row k of U. Fills U, as exact_pattern does L; returns whether
 * the columns fitted into the capacity. */
int incomplete_pattern(const Matrix *A, Factors *F, int32_t *work, int64_t level, int64_t capacity)
{
    int32_t *queue = work, *seen = work + F->n;
    int64_t count = F->U.start[0] = 0;
    memset(seen, -1, F->n * sizeof *seen);
    for (int32_t k = 0; k < F->n; k++) {
        int32_t head = 0, tail = 0;
        queue[tail++] = seen[k] = k;
        for (int64_t depth = 0; depth <= level; depth++)
            for (const int32_t end = tail; head < end; head++) {
                const int32_t row = F->order[queue[head]];
                for (int32_t p = A->start[row]; p < A->start[row + 1]; p++) {
                    if (A->columns[p] >= F->n) continue;
                    const int32_t i = F->rank[A->columns[p]];
                    if (seen[i] == k) continue;
                    seen[i] = k;
                    if (i < k) queue[tail++] = i;
                    else if (count == capacity) return 0;
                    else F->U.columns[count++] = i;
                }
            }
        F->U.start[k + 1] = count;
    }
    return 1;
}

/* The transposed pattern, whose rows come out sorted. */
void transpose_pattern(int64_t n, const Triangle *from, Triangle *to)
{
    memset(to->start, 0, (n + 1) * sizeof *to->start);
    for (int64_t p = 0; p < from->start[n]; p++) to->start[from->columns[p]]++;
    for (int64_t i = 0; i < n; i++) to->start[i + 1] += to->start[i];
    for (int64_t i = n - 1; i >= 0; i--)
        for (int64_t p = from->start[i]; p < from->start[i + 1]; p++)
            to->columns[--to->start[from->columns[p]]] = i;
}

/* ---- Factorisation. ---- */

/* Gauss-Jordan elimination with partial pivoting. Destroys a; returns whether it was regular. */
static int invert(double *a, double *inverse)
{
    EACH(r) EACH(c) inverse[r * B + c] = r == c;
    EACH(k) {
        int best = k;
        for (int r = k + 1; r < B; r++)
            if (fabs(a[r * B + k]) > fabs(a[best * B + k])) best = r;
        const double scale = 1 / a[best * B + k];
        if (!isfinite(scale)) return 0;
        EACH(c) {
            const double x = a[best * B + c] * scale, y = inverse[best * B + c] * scale;
            a[best * B + c] = a[k * B + c], inverse[best * B + c] = inverse[k * B + c];
            a[k * B + c] = x, inverse[k * B + c] = y;
        }
        EACH(r) {
            const double f = r == k ? 0 : a[r * B + k];
            EACH(c) a[r * B + c] -= f * a[k * B + c], inverse[r * B + c] -= f * inverse[k * B + c];
        }
    }
    return 1;
}

/* Column s of the product of two blocks. */
static inline column product(const column *a, const double *b, int s)
{
    column sum = a[0] * b[s * B];
    for (int t = 1; t < B; t++) sum += a[t] * b[s * B + t];
    return sum;
}

static inline void store_product(STORE *to, const column *a, const double *b)
{
    EACH(s) {
        const stored_column result = __builtin_convertvector(product(a, b, s), stored_column);
        memcpy(to + s * B, &result, B * sizeof *to);
    }
}

/* Row by row, on the patterns in F, pivoting only within the diagonal blocks. slot has n zeros;
 * row has room for a row's padded blocks and one more, where the dropped fill lands. */
int factorise(const Matrix *A, Factors *F, int32_t *restrict slot, column *restrict row)
{
    const Triangle L = F->L, U = F->U;
    int regular = 1;
    const int modes = flush_subnormals();
    for (int32_t i = 0; i < F->n && regular; i++) {
        const int32_t *left = L.columns + L.start[i], *right = U.columns + U.start[i];
        const int32_t lefts = L.start[i + 1] - L.start[i], rights = U.start[i + 1] - U.start[i];
        for (int32_t q = 0; q < lefts; q++) slot[left[q]] = 2 + q;
        for (int32_t q = 0; q < rights; q++) slot[right[q]] = 2 + lefts + q;
        slot[i] = 1;
        memset(row, 0, (2 + lefts + rights) * B * sizeof *row);
        for (int32_t p = A->start[F->order[i]]; p < A->start[F->order[i] + 1]; p++)
            if (A->columns[p] < F->n) {
                column *block = row + slot[F->rank[A->columns[p]]] * B;
                EACH(r) EACH(c) block[c][r] = A->values[(int64_t)A->where[p] * BB + r * B + c];
            }

        for (int32_t q = 0; q < lefts; q++) {
            const int64_t k = left[q];
            column w[B];
            EACH(c) w[c] = row[(2 + q) * B + c];
            for (int64_t p = U.start[k], end = U.start[k + 1]; p < end; p++) {
                const int64_t target = slot[U.columns[p]];
                if (B > 4 && !target) continue; /* for small blocks the test costs more */
                WIDENED(u, U.values + p * BB);
                EACH(s) row[target * B + s] -= product(w, u, s);
            }
            store_product(L.values + (L.start[i] + q) * BB, w, F->inverse_D + k * BB);
        }

        double block[BB], *inverse = F->inverse_D + (int64_t)i * BB;
        column padded[B] = {0};
        EACH(c) EACH(r) block[c * B + r] = row[B + c][r];
        regular = invert(block, inverse);
        EACH(c) EACH(r) padded[c][r] = inverse[c * B + r];
        for (int32_t q = 0; q < rights; q++) {
            EACH(c) EACH(r) block[c * B + r] = row[(2 + lefts + q) * B + c][r];
            store_product(U.values + (U.start[i] + q) * BB, padded, block);
            slot[right[q]] = 0;
        }
        for (int32_t q = 0; q < lefts; q++) slot[left[q]] = 0;
        slot[i] = 0;
    }
    restore_subnormals(modes);
    return regular;
}

/* ---- Solves, in place on x in the factors' order, for one column or for LANES of them. ---- */

/* Both triangles are read in the direction of their sweep, +1 or -1, for the prefetcher's sake. */
#define ALONG_ROW(p, T, i, step) \
    for (int64_t p = step > 0 ? T->start[i] : T->start[i + 1] - 1, rest = T->start[i + 1] - T->start[i]; rest--; p += step)

static inline column widened_column(const STORE *from)
{
    return __builtin_convertvector(*(const stored_column *)from, column);
}

/* x_i -= the sum over k of T_ik x_k. */
static inline void gather_double(const Triangle *T, int64_t i, double *x, int step)
{
    if (B == 1) { /* one sum would wait on each addition */
        double parts[4] = {0};
        int64_t p = T->start[i];
        __builtin_prefetch(T->values + p + step * 512);
        __builtin_prefetch(T->columns + p + step * 512);
        for (; p + 4 <= T->start[i + 1]; p += 4)
            for (int k = 0; k < 4; k++) parts[k] += T->values[p + k] * x[T->columns[p + k]];
        for (; p < T->start[i + 1]; p++) parts[0] += T->values[p] * x[T->columns[p]];
        x[i] -= parts[0] + parts[1] + (parts[2] + parts[3]);
        return;
    }
    column sums[B] = {0};
    ALONG_ROW(p, T, i, step) {
        __builtin_prefetch(T->values + p * BB + step * 512);
        EACH(c) sums[c] += widened_column(T->values + p * BB + c * B) * x[(int64_t)T->columns[p] * B + c];
    }
    for (int c = 1; c < B; c++) sums[0] += sums[c];
    EACH(r) x[i * B + r] -= sums[0][r];
}

static inline void gather_lanes(const Triangle *T, int64_t i, lanes *x, int step)
{
    lanes sums[B] = {0};
    ALONG_ROW(p, T, i, step) {
        WIDENED(block, T->values + p * BB);
        EACH(c) EACH(r) sums[r] += block[c * B + r] * x[(int64_t)T->columns[p] * B + c];
    }
    EACH(r) x[i * B + r] -= sums[r];
}

#define DEFINE_SOLVE(number) \
    /* x_k -= transpose(T_ik) x_i for all k. */ \
    static inline void scatter_##number(const Triangle *T, int64_t i, number *x, int step) \
    { \
        number known[B]; \
        EACH(r) known[r] = x[i * B + r]; \
        ALONG_ROW(p, T, i, step) { \
            number *target = x + (int64_t)T->columns[p] * B; \
            WIDENED(block, T->values + p * BB); \
            EACH(c) { \
                number sum = target[c]; \
                EACH(r) sum -= block[c * B + r] * known[r]; \
                target[c] = sum; \
            } \
        } \
    } \
    static void solve_##number(const Factors *F, number *x, int transposed) \
    { \
        for (int64_t i = 0; i < F->n; i++) \
            transposed ? scatter_##number(&F->U, i, x, 1) : gather_##number(&F->L, i, x, 1); \
        for (int64_t i = 0; i < F->n; i++) { \
            const double *d = F->inverse_D + i * BB; \
            number y[B] = {0}; \
            if (transposed) EACH(c) EACH(r) y[r] += d[r * B + c] * x[i * B + c]; \
            else EACH(c) EACH(r) y[r] += d[c * B + r] * x[i * B + c]; \
            EACH(r) x[i * B + r] = y[r]; \
        } \
        for (int64_t i = F->n - 1; i >= 0; i--) \
            transposed ? scatter_##number(&F->L, i, x, -1) : gather_##number(&F->U, i, x, -1); \
    }

DEFINE_SOLVE(double)
DEFINE_SOLVE(lanes)

static inline lanes load(const double *from, int64_t count)
{
    if (count >= LANES) return *(const lanes *)from;
    lanes value = {0};
    for (int k = 0; k < LANES; k++) value[k] = k < count ? from[k] : 0;
    return value;
}

static inline void store(double *to, lanes value, int64_t count)
{
    if (count >= LANES) *(lanes *)to = value;
    else for (int k = 0; k < count; k++) to[k] = value[k];
}

/* x = the inverse, or its transpose, times b. Both are row-major with the given width.
 * work has n B entries for one column, and LANES times as many for more. */
void solve(const Factors *F, const double *b, double *x, int64_t width, int64_t transposed, double *work)
{
    lanes *panel = (lanes *)work;
    const int modes = flush_subnormals();
    if (width == 1) {
        for (int64_t i = 0; i < F->n; i++) EACH(r) work[i * B + r] = b[(int64_t)F->order[i] * B + r];
        solve_double(F, work, transposed);
        for (int64_t i = 0; i < F->n; i++) EACH(r) x[(int64_t)F->order[i] * B + r] = work[i * B + r];
    } else for (int64_t k = 0; k < width; k += LANES) {
        for (int64_t i = 0; i < F->n; i++)
            EACH(r) panel[(int64_t)F->rank[i] * B + r] = load(b + (i * B + r) * width + k, width - k);
        solve_lanes(F, panel, transposed);
        for (int64_t i = 0; i < F->n; i++)
            EACH(r) store(x + (i * B + r) * width + k, panel[(int64_t)F->rank[i] * B + r], width - k);
    }
    restore_subnormals(modes);
}

/* ---- Products. ---- */

/* y = W A W x, for row-major x and y of the given width. W holds one weight per node, or is NULL
 * for the identity. x has the given number of nodes, and counts as zero beyond them. */
void multiply(const Matrix *A, const double *W, const double *x, int64_t nodes, double *y, int64_t width)
{
    for (int64_t i = 0; i < A->rows; i++)
        for (int64_t k = 0; k < width; k += LANES) {
            lanes sum[B] = {0};
            for (int32_t p = A->start[i]; p < A->start[i + 1] && !(W && W[i] == 0); p++) {
                const int64_t j = A->columns[p];
                if (j >= nodes) continue;
                const double *block = A->values + (int64_t)A->where[p] * BB;
                EACH(c) {
                    const double *from = x + (j * B + c) * width + k;
                    /* Reading on into the next row is harmless, and faster than a partial load. */
                    lanes value = load(from, x + nodes * B * width - from);
                    if (W) value *= W[i] * W[j];
                    EACH(r) sum[r] += block[r * B + c] * value;
                }
            }
            EACH(r) store(y + (i * B + r) * width + k, sum[r], width - k);
        }
}

/* The blocks |A_ij + transpose(A_ji)| / -2, row by row. Rows must be sorted. next has a place
 * per row: as i rises, the mirror images in row j come up in their order. */
void mirrored_weights(const Matrix *A, double *weights, int32_t *next)
{
    memcpy(next, A->start, A->rows * sizeof *next);
    for (int32_t p = 0; p < A->start[A->rows]; p++) {
        const double *block = A->values + (int64_t)A->where[p] * BB;
        const double *mirror = A->values + (int64_t)A->where[next[A->columns[p]]++] * BB;
        EACH(r) EACH(c) weights[(int64_t)p * BB + r * B + c] = -0.5 * fabs(block[r * B + c] + mirror[c * B + r]);
    }
}
