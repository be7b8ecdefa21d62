/* The coarsening of multigrid: aggregates of unknowns that a slowly converging error is nearly
 * constant on, the interpolation from them, and products of sparse matrices. */
#include "vectors.h"

#define ALONE (-1)
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* How strongly entry p pulls unknown i, whose diagonal has this sign, towards its neighbour.
 * Only unknowns of one kind pull each other. */
INLINE double pull(const Entries *A, const int32_t *kinds, int32_t i, int32_t p, double sign)
{
    return !kinds || kinds[A->columns[p]] == kinds[i] ? -sign * A->values[p] : 0;
}

/* The rows of a rank lie in two `parts`, the second for the ghosts, whose `kinds` follow the owned.
 *
 * For each row, the least pull that counts as strong, with the sign of the diagonal; and the size
 * of A - transpose(A) off the diagonal, over that of A + transpose(A). That is about the grid
 * Peclet number while it is small, and 1 under upwinding. Rows must be sorted. `next` has a place
 * per row: as i rises, the mirror images in row j come up in their order. */
KERNEL void measure_links(const Entries *parts, OPTIONAL const int32_t *kinds, double strength,
                          double *least, double *skewness, int32_t *next)
{
    const Entries *A = parts;
    memcpy(next, A->start, A->rows * sizeof *next);
    FOR(i, A->rows) {
        double low = 0, high = 0, sign = 1, odd = 0, even = 0;
        ALONG(p, A, i) {
            const int32_t j = A->columns[p], end = A->start[j + 1];
            const double value = A->values[p];
            if (j == i) sign = value < 0 ? -1 : 1;
            if (j == i || (kinds && kinds[j] != kinds[i])) continue;
            low = MIN(low, value), high = MAX(high, value);
            int32_t q = next[j];
            while (q < end && A->columns[q] < i) q++;
            const int found = q < end && A->columns[q] == i;
            const double mirror = found ? A->values[q] : 0;
            next[j] = q + found;
            odd += fabs(value - mirror), even += fabs(value + mirror);
        }
        ALONG(p, parts + 1, i)
            if (!kinds || kinds[A->rows + parts[1].columns[p]] == kinds[i])
                low = MIN(low, parts[1].values[p]), high = MAX(high, parts[1].values[p]);
        least[i] = -strength * (sign > 0 ? low : high);
        skewness[i] = odd < even ? odd / even : odd > 0;
    }
}

/* Lists in `queue` the unknowns within so many links of the root, and gives them a label. Only links
 * that are strong at both their ends count, so that no aggregate spans a jump of the coefficients.
 * Returns their number, or 0 if the root is alone or one of them is taken. */
INLINE int32_t neighbourhood(const Entries *A, const int32_t *kinds, const double *least, int32_t root,
                             int64_t radius, int32_t number, int32_t *label, int32_t *queue)
{
    int32_t head = 0, tail = 1, taken = 0;
    label[queue[0] = root] = number;
    FOR(layer, radius) for (const int32_t end = tail; head < end && !taken; head++) {
        const int32_t i = queue[head];
        const double sign = least[i] < 0 ? -1 : 1;
        ALONG(p, A, i) {
            const int32_t j = A->columns[p];
            const double value = pull(A, kinds, i, p, sign);
            if (value < sign * least[i] || label[j] == number || !(value >= fabs(least[j]) && least[j])) continue;
            if ((taken = label[j] != ALONE)) break;
            label[queue[tail++] = j] = number;
        }
    }
    if (!taken && tail > 1) return tail;
    FOR(q, tail) label[queue[q]] = ALONE;
    return 0;
}

/* The aggregates of Vanek, Mandel and Brezina: disjoint neighbourhoods, which the unknowns between
 * them then join, layer by layer. The last to join follow links that are strong only at their own
 * end. Returns the number of aggregates. `label` gets each unknown's, or ALONE. `work` is as long. */
KERNEL int64_t aggregate(const Entries *A, OPTIONAL const int32_t *kinds, const double *least,
                         int64_t radius, int32_t *label, int32_t *work)
{
    FOR(i, A->rows) label[i] = ALONE;
    int32_t count = 0;
    FOR(i, A->rows)
        if (label[i] == ALONE && least[i] != 0) count += neighbourhood(A, kinds, least, i, radius, count, label, work) > 0;
    FOR(layer, radius + 1) {
        FOR(i, A->rows) {
            if ((work[i] = label[i]) != ALONE || least[i] == 0) continue;
            const double sign = least[i] < 0 ? -1 : 1;
            double best = sign * least[i];
            ALONG(p, A, i) {
                const int32_t j = A->columns[p];
                const double value = pull(A, kinds, i, p, sign);
                if (value >= best && label[j] != ALONE && (layer == radius || value >= fabs(least[j])))
                    best = value, work[i] = label[j];
            }
        }
        memcpy(label, work, A->rows * sizeof *label);
    }
    return count;
}

/* For each unknown that is still ALONE, the ghost in an aggregate that pulls it most, if strongly;
 * else ALONE. */
KERNEL void strongest_ghosts(const Entries *coupling, OPTIONAL const int32_t *kinds, const double *least,
                             const int32_t *label, const uint8_t *is_aggregated, int32_t *ghost)
{
    FOR(i, coupling->rows) {
        const double sign = least[i] < 0 ? -1 : 1;
        double best = sign * least[i];
        ghost[i] = ALONE;
        if (label[i] == ALONE && best > 0) ALONG(p, coupling, i) {
            const int32_t j = coupling->columns[p];
            const double value = -sign * coupling->values[p];
            if (value >= best && is_aggregated[j] && (!kinds || kinds[coupling->rows + j] == kinds[i]))
                best = value, ghost[i] = j;
        }
    }
}

/* A matrix in compressed rows that is being written, with room for `capacity` entries. `place` has
 * one number for each column, which starts as -1. */
typedef struct {
    int64_t capacity;
    int32_t *start;
    int32_t *columns;
    double *values;
    int32_t *place;
} Result;

/* Adds to column j of the row that begins at `first`, and so far ends at `end`. */
#define ACCUMULATE(C, j, value) \
    do { \
        if (C.place[j] < first) C.columns[C.place[j] = end] = j, C.values[end++] = value; \
        else C.values[C.place[j]] += value; \
    } while (0)

/* The constants on the aggregates, after a step of Jacobi's iteration on the strong links, with
 * each row's own `damping`. The ghosts' `label` follows the owned unknowns'.
 * Weights below `smallest` stay with the row's own
 * aggregate. Returns the row reached, which is less than all if the result is full. */
KERNEL int64_t interpolation(const Entries *parts, OPTIONAL const int32_t *kinds, const double *least,
                             const int32_t *label, const double *damping, double smallest,
                             const Result *result, int64_t i)
{
    const Result P = *result;
    for (; i < parts->rows; i++) {
        const int32_t first = P.start[i];
        int32_t end = P.start[i + 1] = first, most = 1;
        FOR(k, 2) most += parts[k].start[i + 1] - parts[k].start[i];
        if (first + (int64_t)most > P.capacity) break;
        if (label[i] == ALONE) continue;
        const double sign = least[i] < 0 ? -1 : 1, strong = sign * least[i];
        double pulls = 0, leak = 0;
        ACCUMULATE(P, label[i], 0);
        if (damping[i] > 0) FOR(k, 2) ALONG(p, parts + k, i) {
            const int64_t j = parts[k].columns[p] + k * parts->rows;
            const double value = !kinds || kinds[j] == kinds[i] ? -sign * parts[k].values[p] : 0;
            leak -= value;
            if (value < strong || label[j] == ALONE) continue;
            pulls += value;
            ACCUMULATE(P, label[j], value);
        }
        const double scale = pulls > 0 ? damping[i] / (pulls + MAX(leak, 0)) : 0;
        double own = pulls > 0 ? 1 - damping[i] + scale * P.values[first] : 1;
        int32_t kept = first + 1;
        for (int32_t q = first + 1; q < end; q++) {
            const double weight = scale * P.values[q];
            P.place[P.columns[q]] = -1;
            if (weight < smallest) own += weight;
            else P.columns[kept] = P.columns[q], P.values[kept++] = weight;
        }
        P.values[first] = own, P.start[i + 1] = kept;
    }
    return i;
}

/* R A P, from row i on, with unsorted rows of at most `width` entries. A lies in two `parts`, and so
 * do the rows of P, the second for the ghosts. Each row of R A passes through `row`, which has room
 * for all columns of A. Returns the row reached, as above. */
KERNEL int64_t galerkin(const Entries *R, const Entries *parts, const Entries *P, const Result *row,
                        int64_t width, const Result *result, int64_t i)
{
    const Result C = *result, T = *row;
    const int32_t owned = (int32_t)parts->rows;
    for (; i < R->rows && C.start[i] + width <= C.capacity; i++) {
        /* Sums into a dense row, and marks, need no branch that could be mispredicted. */
        int32_t length = 0;
        ALONG(r, R, i) FOR(k, 2) {
            const Entries A = parts[k];
            const double weight = R->values[r];
            ALONG(p, &A, R->columns[r]) {
                const int32_t j = A.columns[p] + k * owned;
                T.columns[length] = j, length += T.place[j] != i, T.place[j] = (int32_t)i;
                T.values[j] += weight * A.values[p];
            }
        }
        const int32_t first = C.start[i];
        int32_t end = first;
        FOR(t, length) {
            const int32_t j = T.columns[t], k = j >= owned;
            const double weight = T.values[j];
            T.values[j] = 0;
            ALONG(q, P + k, j - k * owned) {
                const int32_t column = P[k].columns[q];
                ACCUMULATE(C, column, weight * P[k].values[q]);
            }
        }
        C.start[i + 1] = end;
    }
    return i;
}

/* y = P x, for a prolongation or a restriction. */
KERNEL void transfer(const Entries *matrix, const double *x, double *restrict y)
{
    const Entries P = *matrix;
    FOR(i, P.rows) {
        double sum = 0;
#pragma GCC unroll 1
        ALONG(p, &P, i) sum += P.values[p] * x[P.columns[p]];
        y[i] = sum;
    }
}
