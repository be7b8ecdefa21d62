/* Aggregates of unknowns that a slowly converging error is nearly constant on. */
#include "vectors.h"

#define ALONE (-1)

/* A square matrix of single entries, in compressed rows. Only unknowns of one kind are joined. */
typedef struct {
    int64_t rows;
    const int32_t *start;
    const int32_t *columns;
    const double *values;
    const int32_t *kinds;
} Couplings;

/* How strongly entry p pulls unknown i, whose diagonal has this sign, towards its neighbour. */
INLINE double pull(const Couplings *A, int32_t i, int32_t p, double sign)
{
    return A->kinds[A->columns[p]] == A->kinds[i] ? -sign * A->values[p] : 0;
}

/* Grows aggregates of up to `size` unknowns, breadth first, along the links that have the share
 * `strength` of the strongest at both their ends. So none spans a jump of the coefficients.
 * A small one then joins the neighbour that pulls it most, unless it is held more firmly within.
 * Returns their number. `label` gets each unknown's, or ALONE. `least` and `queue` are as long. */
KERNEL int64_t aggregate(const Couplings *A, double strength, int64_t size, int32_t *label,
                         double *least, int32_t *queue)
{
    FOR(i, A->rows) {
        double most = 0, sign = 1;
        ALONG(p, A, i) sign = A->columns[p] == i && A->values[p] < 0 ? -1 : sign;
        ALONG(p, A, i) {
            const double value = pull(A, i, p, sign);
            most = value > most ? value : most;
        }
        least[i] = sign * strength * most, label[i] = ALONE;
    }
    int32_t count = 0;
    FOR(root, A->rows) {
        if (label[root] != ALONE || least[root] == 0) continue;
        int32_t tail = 1, best = ALONE;
        double outer = 0, inner = 0;
        label[queue[0] = root] = count;
        for (int32_t head = 0; head < tail && tail < size; head++) {
            const int32_t i = queue[head];
            const double sign = least[i] < 0 ? -1 : 1, strong = sign * least[i];
            inner = strong > inner ? strong : inner;
            ALONG(p, A, i) {
                const int32_t j = A->columns[p];
                const double value = pull(A, i, p, sign);
                if (value < strong || label[j] == count) continue;
                if (label[j] != ALONE) {
                    if (value > outer) outer = value, best = label[j];
                } else if (value >= fabs(least[j]) && least[j] != 0)
                    label[queue[tail++] = j] = count;
            }
        }
        if (4 * tail < size && best != ALONE && outer >= inner)
            FOR(q, tail) label[queue[q]] = best;
        else
            count++;
    }
    return count;
}
