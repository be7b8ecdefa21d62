/* Reading and multiplying sparse matrices of dense B x B blocks. */
#include "vectors.h"

#define BB (B * B)
#define SPAN (REGISTER_BYTES / 8)
#define SPANS (LANES / SPAN)
typedef VECTOR(double, SPAN) span;

/* Appends block row i of a part. Returns the new number of blocks, or -1 if a block is not full. */
INLINE int32_t append_row(const Entries *part, int64_t i, int32_t shift, int32_t count,
                          int32_t *columns, double *values)
{
    const int32_t first = part->start[i * B], length = part->start[i * B + 1] - first;
    int32_t gaps = length % B;
    FOR(r, B) gaps |= part->start[i * B + r + 1] - part->start[i * B + r] - length;
    if (gaps) return -1;
    for (int32_t p = first; p < first + length; p += B, count++) {
        const int32_t node = part->columns[p] / B;
        columns[count] = shift + node;
        FOR(r, B) FOR(c, B) {
            gaps |= part->columns[p + r * length + c] - (node * B + c);
            values[(int64_t)count * BB + r * B + c] = part->values[p + r * length + c];
        }
    }
    return gaps ? -1 : count;
}

/* The block rows of [owned, ghosts], the two parts of a rank's rows as PETSc stores them.
 * Returns whether all blocks were full. */
KERNEL int64_t read_blocks(int64_t rows, const Entries *owned, const Entries *ghosts,
                           int32_t *start, int32_t *columns, double *values)
{
    int32_t count = start[0] = 0;
    for (int64_t i = 0; i < rows; i++) {
        if ((count = append_row(owned, i, 0, count, columns, values)) < 0) return 0;
        if ((count = append_row(ghosts, i, (int32_t)rows, count, columns, values)) < 0) return 0;
        start[i + 1] = count;
    }
    return 1;
}

/* Row i of W A W x, for `count` columns. */
INLINE void multiply_row(const Matrix *A, int64_t i, const double *W, const double *x,
                         int64_t nodes, double *y, int64_t width, int count)
{
    double sums[B][LANES] = {{0}};
    span wide[B][SPANS];
    FOR(r, B) FOR(v, SPANS) wide[r][v] = (span){0};
    if (!W || W[i] != 0) ALONG(p, A, i) {
        const int64_t j = A->columns[p];
        if (j >= nodes) continue;
        const double *block = A->values + (int64_t)A->where[p] * BB;
        const double weight = W ? W[i] * W[j] : 1;
        FOR(c, B) {
            const double *from = x + (j * B + c) * width;
            if (count == LANES)
                FOR(v, SPANS) {
                    const span value = ((const span *)from)[v] * weight;
                    FOR(r, B) wide[r][v] += block[r * B + c] * value;
                }
            else
                FOR(k, count) FOR(r, B) sums[r][k] += block[r * B + c] * (from[k] * weight);
        }
    }
    FOR(r, B)
        if (count == LANES) FOR(v, SPANS) ((span *)(y + (i * B + r) * width))[v] = wide[r][v];
        else FOR(k, count) y[(i * B + r) * width + k] = sums[r][k];
}

INLINE void multiply_rows(const Matrix *A, const double *W, const double *x, int64_t nodes,
                          double *y, int64_t width)
{
    for (int64_t i = 0; i < A->rows; i++)
        if (width >= LANES) /* the last group overlaps the one before */
            for (int64_t k = 0; k < width; k += LANES) {
                const int64_t from = MIN(k, width - LANES);
                multiply_row(A, i, W, x + from, nodes, y + from, width, LANES);
            }
        else if (width >= 2)
            for (int64_t k = 0; k < width; k += 2) {
                const int64_t from = MIN(k, width - 2);
                multiply_row(A, i, W, x + from, nodes, y + from, width, 2);
            }
        else if (width)
            multiply_row(A, i, W, x, nodes, y, 1, 1);
}

/* y = A x, for row-major x and y of the given width. x counts as zero beyond its nodes. */
KERNEL void multiply(const Matrix *A, const double *x, int64_t nodes, double *y, int64_t width)
{
    multiply_rows(A, NULL, x, nodes, y, width);
}

/* y = W A W x likewise, for a square matrix and one weight per node. */
KERNEL void multiply_weighted(const Matrix *A, const double *W, const double *x, int64_t nodes,
                              double *y, int64_t width)
{
    multiply_rows(A, W, x, nodes, y, width);
}

/* part = the entries of some nodes, each times its weight. The first `owned` nodes lie in x, and
 * the others in `ghosts`. */
KERNEL void gather(const int32_t *nodes, int64_t count, OPTIONAL const double *weights, int64_t owned,
                   const double *x, const double *ghosts, double *restrict part)
{
    for (int64_t q = 0; q < count; q++) {
        const double *from = nodes[q] < owned ? x + (int64_t)nodes[q] * B : ghosts + (nodes[q] - owned) * B;
        FOR(r, B) part[q * B + r] = (weights ? weights[q] : 1) * from[r];
    }
}

/* The transpose of that, added to x and the ghosts. */
KERNEL void scatter(const int32_t *nodes, int64_t count, OPTIONAL const double *weights, int64_t owned,
                    double *x, double *ghosts, const double *part)
{
    for (int64_t q = 0; q < count; q++) {
        double *restrict to = nodes[q] < owned ? x + (int64_t)nodes[q] * B : ghosts + (nodes[q] - owned) * B;
        FOR(r, B) to[r] += (weights ? weights[q] : 1) * part[q * B + r];
    }
}

/* The blocks |A_ij + transpose(A_ji)| / -2, row by row. Rows must be sorted. `next` has a place
 * per row: as i rises, the mirror images in row j come up in their order. Returns whether the
 * pattern was symmetric. */
KERNEL int64_t mirrored_weights(const Matrix *A, double *weights, int32_t *next)
{
    memcpy(next, A->start, A->rows * sizeof *next);
    for (int64_t i = 0; i < A->rows; i++) ALONG(p, A, i) {
        const int32_t j = A->columns[p], q = next[j]++;
        if (q >= A->start[j + 1] || A->columns[q] != i) return 0;
        const double *block = A->values + (int64_t)A->where[p] * BB;
        const double *mirror = A->values + (int64_t)A->where[q] * BB;
        FOR(r, B) FOR(c, B)
            weights[(int64_t)p * BB + r * B + c] = -0.5 * fabs(block[r * B + c] + mirror[c * B + r]);
    }
    return 1;
}
