/* Work on the pattern of a matrix, for any block size. */
#include "vectors.h"

KERNEL int64_t begin_flushing(void) { return flush_subnormals(); }

KERNEL void end_flushing(int64_t modes) { restore_subnormals((unsigned)modes); }

/* The pattern of the submatrix on some nodes, in their order and with sorted rows. `number` holds
 * -1 for every column, and is left so. */
KERNEL void principal(const Matrix *A, const int32_t *nodes, int64_t count, int32_t *number,
                      int32_t *start, int32_t *columns, int32_t *where)
{
    FOR(i, count) number[nodes[i]] = i;
    int32_t end = start[0] = 0;
    FOR(i, count) {
        const int32_t first = end;
        ALONG(p, A, nodes[i]) {
            const int32_t j = number[A->columns[p]];
            if (j < 0) continue;
            int32_t q = end++;
            for (; q > first && columns[q - 1] > j; q--) columns[q] = columns[q - 1], where[q] = where[q - 1];
            columns[q] = j, where[q] = A->where[p];
        }
        start[i + 1] = end;
    }
    FOR(i, count) number[nodes[i]] = -1;
}

INLINE uint64_t hashed(uint64_t x)
{
    x = (x + 1) * UINT64_C(0x9E3779B97F4A7C15);
    return (x ^ x >> 29) * UINT64_C(0xBF58476D1CE4E5B9);
}

/* With `names` the columns' global numbers: sums[0] counts the diagonal entries; sums[1], added
 * over all ranks, vanishes if the pattern is symmetric; sums[2] changes when the pattern does. */
KERNEL void pattern_sums(const Matrix *A, const int64_t *names, uint64_t *sums)
{
    uint64_t diagonals = 0, skew = 0, all = 0;
    for (int64_t i = 0; i < A->rows; i++) {
        const uint64_t f = hashed(names[i]);
        uint64_t sum_f = 0, sum_g = 0;
        ALONG(p, A, i) {
            const uint64_t h = hashed(names[A->columns[p]]);
            diagonals += A->columns[p] == i, sum_f += h, sum_g += h >> 23;
        }
        skew += f * sum_g - sum_f * (f >> 23), all += f * sum_g;
    }
    sums[0] = diagonals, sums[1] = skew, sums[2] = all;
}

/* ---- Overlapping subdomains. ---- */

/* Nodes are one layer apart if `joints` leads from one to something from which `members` leads to
 * the other, as from a cell to its vertices and on to their cells. If `members` has no rows,
 * `joints` leads to the nodes directly. `passed` has a zero for each row of `members`. */
typedef struct {
    const Matrix *joints;
    const Matrix *members;
    uint8_t *passed;
} Layers;

/* Breadth-first search from queue[0..tail) for so many layers, through nodes whose level is `open`.
 * Returns the length of the queue. */
static int32_t spread(const Layers *layers, int32_t *queue, int32_t tail, int32_t *level,
                      int32_t open, int64_t depth)
{
    const Matrix *joints = layers->joints, *members = layers->members;
    int32_t head = 0;
    for (; head < tail && level[queue[head]] < depth; head++) {
        const int32_t next = level[queue[head]] + 1;
        ALONG(p, joints, queue[head]) {
            const int32_t joint = joints->columns[p];
            if (!members->rows) {
                if (level[joint] == open && joint < joints->rows) level[queue[tail++] = joint] = next;
            } else if (!layers->passed[joint]) {
                layers->passed[joint] = 1;
                ALONG(q, members, joint)
                    if (level[members->columns[q]] == open) level[queue[tail++] = members->columns[q]] = next;
            }
        }
    }
    if (members->rows) FOR(q, head) ALONG(p, joints, queue[q]) layers->passed[joints->columns[p]] = 0;
    return tail;
}

/* Grows nodes[0..count) by `overlap` layers into the subdomain, and by `oversampling` more. Returns
 * the number of nodes. For each, `depth` gets the layers between it and the outside of the
 * subdomain, up to 2 overlap, or -1 if it is outside; and `rim` whether A couples it to a node not
 * listed. `level` holds -1 for each column of A, and is left so; `queue` is as long. */
KERNEL int64_t grow(const Matrix *A, const Layers *layers, int32_t *nodes, int64_t count,
                    int64_t overlap, int64_t oversampling, int32_t *depth, uint8_t *rim,
                    int32_t *level, int32_t *queue)
{
    FOR(q, count) level[nodes[q]] = 0;
    const int32_t reached = spread(layers, nodes, (int32_t)count, level, -1, overlap + oversampling + !oversampling);
    int32_t inner = 0, outer = 0, sources = 0;
    FOR(q, reached) {
        inner += level[nodes[q]] <= overlap, outer += level[nodes[q]] <= overlap + oversampling;
        if (level[nodes[q]] == overlap + 1) queue[sources++] = nodes[q];
    }
    for (int32_t q = outer; q < reached; q++) level[nodes[q]] = -1;
    FOR(q, outer) {
        rim[q] = 0;
        if (layers->members->rows || level[nodes[q]] == overlap + oversampling)
            ALONG(p, A, nodes[q]) rim[q] |= level[A->columns[p]] < 0;
    }

    /* Search back from the first layer outside. */
    FOR(q, reached) level[nodes[q]] = q < inner ? -2 : 0;
    spread(layers, queue, sources, level, -2, 2 * overlap);
    FOR(q, outer) depth[q] = q >= inner ? -1 : level[nodes[q]] < 0 ? (int32_t)(2 * overlap) : level[nodes[q]] - 1;
    FOR(q, reached) level[nodes[q]] = -1;
    return outer;
}

/* ---- Connected pieces. ---- */

INLINE int32_t root_of(int32_t *parent, int32_t i)
{
    for (; parent[i] != i; i = parent[i]) parent[i] = parent[parent[i]];
    return i;
}

/* Labels each column with the least node that nonzero blocks, of `area` entries, join it to. */
KERNEL void connected_pieces(const Matrix *A, int64_t area, int64_t columns, int32_t *label)
{
    FOR(i, columns) label[i] = i;
    FOR(i, A->rows) {
        int32_t own = root_of(label, i);
        ALONG(p, A, i) {
            const int32_t other = root_of(label, A->columns[p]);
            if (other == own) continue;
            int nonzero = 0;
            FOR(e, area) nonzero |= A->values[A->where[p] * area + e] != 0;
            if (nonzero && other < own) label[own] = other, own = other;
            else if (nonzero) label[other] = own;
        }
    }
    FOR(i, columns) label[i] = label[label[i]];
}
