/* Block LU factors. They are compiled for B, the unknowns of a node; TILE, the nodes that form
 * one block of the factors; and real, the type that stores them. */
#include "vectors.h"

#define F (B * TILE)
#define FF (F * F)

/* The matrix on the nodes order[0], order[1], ... is about inverse(G) (I + L) (I + U). G is block
 * diagonal. L and U have no units, which keeps them within the range of single precision.
 *
 * A node of -1 is padding, with a row of the identity. Only the first `eliminated` of the `rows`
 * block rows are pivots; for the others, U holds G times the Schur complement.
 * Blocks are column-major. The values must be readable for 16 entries beyond their capacity. */
typedef struct {
    int64_t rows;
    int64_t eliminated;
    int64_t capacity;
    const int32_t *order;
    double *G;
    int64_t *L_start;
    int32_t *L_columns;
    real *L_values;
    int64_t *U_start;
    int32_t *U_columns;
    real *U_values;
} Factors;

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
