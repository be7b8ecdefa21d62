/* Products of a vector with a matrix in compressed rows, whose entries form full B x B blocks.
 * The values are read where they lie. The indices are those of the nodes: row i of an `Entries`
 * stands for B rows, whose values follow each other, and a column for B columns. */
#include "vectors.h"

#define WIDTH MIN(B % 8 == 0 ? 8 : B % 4 == 0 ? 4 : B % 2 == 0 ? 2 : 1, REGISTER_BYTES / 8)
#if WIDTH == 1
typedef double part;
#else
typedef VECTOR(double, WIDTH) part;
#endif
/* So many rows of a block share each load of x. */
#define GROUP (B % 4 == 0 ? 4 : B % 3 == 0 ? 3 : B % 5 == 0 ? 5 : B % 2 == 0 ? 2 : 1)
/* The hardware's prefetcher loses track of several short rows that are read side by side. */
#define AHEAD 4096
#define CHUNK 4
#define FETCH(address) __builtin_prefetch((const void *)((uintptr_t)(address) + AHEAD))

/* The nodes' indices, from those of single entries. Returns whether all blocks were full. */
KERNEL int64_t index_nodes(const Entries *A, int32_t *start, int32_t *nodes)
{
    int32_t gaps = A->rows % B, count = start[0] = 0;
    for (int64_t i = 0; i < A->rows && !gaps; i += B) {
        const int32_t *columns = A->columns + A->start[i], length = A->start[i + 1] - A->start[i];
        gaps |= length % B;
        FOR(r, B) gaps |= A->start[i + r + 1] - A->start[i + r] - length;
        if (gaps) break;
        for (int32_t p = 0; p < length; p += B) {
            const int32_t node = nodes[count++] = columns[p] / B;
            FETCH(columns + B * p);
            FOR(r, B) FOR(c, B) gaps |= columns[p + r * length + c] - (node * B + c);
        }
        start[i / B + 1] = count;
    }
    return !gaps;
}

INLINE double total(part sum)
{
    union {
        part whole;
        double entries[WIDTH];
    } each = {sum};
    for (int half = WIDTH / 2; half; half /= 2) FOR(k, half) each.entries[k] += each.entries[half + k];
    return each.entries[0];
}

/* The products of x with the rows of node i. */
INLINE void multiply_node(const Entries *A, int64_t i, const double *x, double result[B])
{
    const int32_t *columns = A->columns + A->start[i];
    const double *values = A->values + (int64_t)A->start[i] * B * B;
    const int64_t length = B * (A->start[i + 1] - A->start[i]);
#if B == 1
    /* Rows differ in length, and a mispredicted branch costs as much as twenty entries. So the last
     * chunk reads on into the next row, and masks what it finds there. */
    typedef VECTOR(double, 2) pair;
    typedef VECTOR(int64_t, 2) mask;
    static const int64_t masks[2 * CHUNK] = {[0 ... CHUNK - 1] = -1};
    if (A->start[i + 1] + (int64_t)CHUNK > A->start[A->rows]) {
        result[0] = 0;
        FOR(p, length) result[0] += values[p] * x[columns[p]];
        return;
    }
    pair sums[CHUNK / 2] = {{0}};
    int64_t p = 0;
#define TERMS(s) (((const pair *)(values + p))[s] * (pair){x[columns[p + 2 * s]], x[columns[p + 2 * s + 1]]})
    for (; p + CHUNK < length; p += CHUNK) {
        FETCH(values + p);
        FOR(s, CHUNK / 2) sums[s] += TERMS(s);
    }
    FETCH(columns), FETCH(values + p);
    FOR(s, CHUNK / 2) sums[s] += (pair)((mask)TERMS(s) & ((const mask *)(masks + CHUNK + p - length))[s]);
    FOR(s, CHUNK / 2 - 1) sums[0] += sums[s + 1];
    result[0] = sums[0][0] + sums[0][1];
#else
    for (int first = 0; first < B; first += GROUP, values += GROUP * length) {
        part sums[GROUP];
        FOR(r, GROUP) sums[r] = (part){0};
        for (int64_t p = 0, q = 0; p < length; p += B, q++) {
            const part *known = (const part *)(x + (int64_t)columns[q] * B);
            FOR(line, (GROUP * B + 7) / 8) FETCH(values + GROUP * p + 8 * line);
            FOR(v, B / WIDTH) FOR(r, GROUP) sums[r] += ((const part *)(values + r * length + p))[v] * known[v];
        }
        FOR(r, GROUP) result[first + r] = total(sums[r]);
    }
#endif
}

/* y = given + sign A x, where y may be the given vector. */
KERNEL void multiply(const Entries *A, const double *x, double sign, OPTIONAL const double *given, double *y)
{
    const Entries matrix = *A;
    for (int64_t i = 0; i < matrix.rows; i++) {
        double result[B];
        multiply_node(&matrix, i, x, result);
        FOR(r, B) y[i * B + r] = (given ? given[i * B + r] : 0) + sign * result[r];
    }
}

/* y += sign A x in the rows of some nodes. */
KERNEL void add_in_rows(const Entries *A, const int32_t *rows, int64_t count, const double *x,
                        double sign, double *y)
{
    FOR(q, count) {
        double result[B];
        multiply_node(A, rows[q], x, result);
        FOR(r, B) y[(int64_t)rows[q] * B + r] += sign * result[r];
    }
}

/* y += sign transpose(A) x. */
KERNEL void add_transposed(const Entries *A, const double *x, double sign, double *restrict y)
{
    const Entries matrix = *A;
    for (int64_t i = 0; i < matrix.rows; i++) {
        const int64_t first = matrix.start[i], count = matrix.start[i + 1] - first;
        const double *values = matrix.values + first * B * B;
        double known[B];
        FOR(r, B) known[r] = sign * x[i * B + r];
        FOR(q, count) {
            double sum[B] = {0};
            FOR(line, (B * B + 7) / 8) FETCH(values + q * B * B + 8 * line);
            FOR(r, B) FOR(c, B) sum[c] += values[(r * count + q) * B + c] * known[r];
            FOR(c, B) y[(int64_t)matrix.columns[first + q] * B + c] += sum[c];
        }
    }
}
