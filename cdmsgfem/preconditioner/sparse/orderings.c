/* Orders of elimination from breadth-first searches. The pattern must be symmetric.
 *
 * They take a small part of the time of METIS's or PETSc's, and can keep the nodes of each tile of
 * the factors together. `level` holds OUTSIDE for every column, and is left so. */
#include "vectors.h"

#define OUTSIDE INT32_MAX
#define UNSEEN (-1)

/* Lists nodes[0..count) in `queue` by their distance from the root, one component after another.
 * Twice the distance goes into `level`, plus one if a node has a neighbour that is further out. */
static void search(const Matrix *A, const int32_t *nodes, int32_t count, int32_t root,
                   int32_t *restrict level, int32_t *restrict queue)
{
    FOR(q, count) level[nodes[q]] = UNSEEN;
    level[queue[0] = root] = 0;
    for (int32_t head = 0, tail = 1, restart = 0; head < count; head++) {
        if (head == tail) {
            while (level[nodes[restart]] != UNSEEN) restart++;
            level[queue[tail++] = nodes[restart]] = (level[queue[head - 1]] | 1) + 1;
        }
        const int32_t node = queue[head], next = level[node] + 2;
        int32_t leads_on = 0;
        ALONG(p, A, node) {
            const int32_t j = A->columns[p], old = level[j];
            if (old == UNSEEN) level[queue[tail++] = j] = next;
            leads_on |= (old == UNSEEN) | (old == next);
        }
        level[node] += leads_on;
    }
}

/* The reverse Cuthill-McKee order, in place. `queue` is as long. */
KERNEL void cuthill_mckee(const Matrix *A, int32_t *nodes, int64_t count, int32_t *level, int32_t *queue)
{
    if (!count) return;
    search(A, nodes, (int32_t)count, nodes[count - 1], level, queue);
    search(A, nodes, (int32_t)count, queue[count - 1], level, queue);
    FOR(q, count) level[nodes[count - 1 - q] = queue[q]] = OUTSIDE;
}

/* `queue`, `best` and `keys` have a place for each node. `position` holds OUTSIDE for every column,
 * and is left so. Pieces of at most `leaf` nodes are not split, and those of more than `twice` take
 * the better cut of two searches. */
typedef struct {
    int64_t tile;
    int64_t leaf;
    int64_t twice;
    int32_t *level;
    int32_t *position;
    int32_t *queue;
    int32_t *best;
    int64_t *keys;
} Dissection;

typedef struct {
    double cost;
    int32_t level, left, separator;
} Cut;

/* The level of the last search that separates the most pairs of nodes for its size. */
static Cut cheapest_cut(const int32_t *queue, int32_t count, const int32_t *level)
{
    Cut best = {.cost = INFINITY};
    for (int32_t first = 0, end = 0; end < count; first = end) {
        const int32_t distance = level[queue[first]] >> 1;
        int32_t separator = 0;
        for (; end < count && level[queue[end]] >> 1 == distance; end++) separator += level[queue[end]] & 1;
        const int32_t left = end - separator, right = count - end;
        if (8 * (int64_t)MIN(left, right) < count) continue;
        const double cost = (separator + 0.5) / ((double)left * right);
        if (cost < best.cost) best = (Cut){cost, distance, left, separator};
    }
    return best;
}

static int ascending(const void *a, const void *b)
{
    return (*(const int64_t *)a > *(const int64_t *)b) - (*(const int64_t *)a < *(const int64_t *)b);
}

/* A separator's nodes follow their first neighbours, so that those in a tile lie close together. */
static void sort_separator(const Matrix *A, const Dissection *work, int32_t *nodes, int32_t count)
{
    FOR(q, count) {
        int32_t first = OUTSIDE;
        ALONG(p, A, nodes[q]) first = MIN(first, work->position[A->columns[p]]);
        work->keys[q] = (int64_t)first << 32 | nodes[q];
    }
    qsort(work->keys, count, sizeof *work->keys, ascending);
    FOR(q, count) nodes[q] = (int32_t)(work->keys[q] & INT32_MAX);
}

/* Orders nodes[first..first + count). Returns the size of the largest separator. */
static int32_t dissect(const Matrix *A, const Dissection *work, int32_t *nodes, int32_t first, int32_t count)
{
    int32_t *piece = nodes + first, *level = work->level, *queue = work->queue;
    Cut best = {.cost = INFINITY};
    /* The second search starts where the first ended. More do not lessen the fill. */
    FOR(k, (count > work->leaf) + (count > work->twice)) {
        search(A, piece, count, k ? queue[count - 1] : piece[count - 1], level, queue);
        const Cut cut = cheapest_cut(queue, count, level);
        if (!(cut.cost < best.cost)) continue;
        best = cut;
        int32_t left = 0, right = cut.left, separator = count - cut.separator;
        FOR(q, count) {
            const int32_t side = level[queue[q]] - (2 * cut.level + 1);
            work->best[side < 0 ? left++ : side > 0 ? right++ : separator++] = queue[q];
        }
    }
    FOR(q, count) level[piece[q]] = OUTSIDE;

    /* Each piece starts a tile. Nodes that are left over join the separator, which is always safe. */
    const int32_t spare = best.left % (int32_t)work->tile, left = best.left - spare;
    const int32_t right = count - best.left - best.separator;
    int32_t placed = 0, largest = 0;
    if (best.cost < INFINITY) {
        memcpy(piece, work->best, left * sizeof *piece);
        memcpy(piece + left, work->best + best.left, (count - best.left) * sizeof *piece);
        memcpy(piece + count - spare, work->best + left, spare * sizeof *piece);
        const int32_t in_left = dissect(A, work, nodes, first, left);
        const int32_t in_right = dissect(A, work, nodes, first + left, right);
        placed = left + right, largest = in_left > in_right ? in_left : in_right;
        if (count - placed > work->tile) sort_separator(A, work, piece + placed, count - placed);
    }
    for (int32_t q = placed; q < count; q++) work->position[piece[q]] = first + q;
    return largest > count - placed ? largest : count - placed;
}

/* A nested dissection, in place. Returns the size of the largest separator. */
KERNEL int64_t nested_dissection(const Matrix *A, int32_t *nodes, int64_t count, const Dissection *work)
{
    const int32_t largest = dissect(A, work, nodes, 0, (int32_t)count);
    FOR(q, count) work->position[nodes[q]] = OUTSIDE;
    return largest;
}
