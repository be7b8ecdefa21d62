// Loops over nodes for an FFCx expression of plain numbers, such as the laws m(u) and r(u).

#include <math.h>
#include <stdint.h>
#include <string.h>

// Both are read by runtime/bindings.py, which checks the arguments against these declarations.
#define KERNEL
#define OPTIONAL

typedef void Tabulate(double *, const double *, const double *, const double *, const int *, const uint8_t *, void *);

// The `arguments` of the function are the `count` variables at a node, the `width` parameters of a
// point, and then numbers that are the same everywhere. It has `size` results, and `work` holds
// twice as many. A node is one point, or else the mean of the points start[node] to start[node + 1].
typedef struct {
  const void *function;
  int64_t size;
  int64_t count;
  int64_t nodes;
  int64_t width;
  const double *parameters;
  OPTIONAL const int64_t *start;
  OPTIONAL const double *weights;
  double *arguments;
  double *work;
} Expression;

static void set_variables(const Expression *e, const double *u, int64_t node) {
  for (int64_t i = 0; i < e->count; i++) e->arguments[i] = u[i * e->nodes + node];
}

static void at_point(const Expression *e, int64_t point, double *results) {
  for (int64_t k = 0; k < e->width; k++) e->arguments[e->count + k] = e->parameters[e->width * point + k];
  memset(results, 0, e->size * sizeof(double));
  ((Tabulate *)e->function)(results, NULL, e->arguments, NULL, NULL, NULL, NULL);
}

static const double *at_node(const Expression *e, int64_t node) {
  double *mean = e->work, *results = e->work + e->size;
  if (!e->start) return at_point(e, node, mean), mean;
  memset(mean, 0, e->size * sizeof(double));
  for (int64_t point = e->start[node]; point < e->start[node + 1]; point++) {
    at_point(e, point, results);
    for (int64_t k = 0; k < e->size; k++) mean[k] += e->weights[point] * results[k];
  }
  return mean;
}

// Each result at each node. Like the variables u, the table has a row for each.
KERNEL void tabulate(const Expression *e, const double *u, double *table) {
  for (int64_t node = 0; node < e->nodes; node++) {
    set_variables(e, u, node);
    const double *results = at_node(e, node);
    for (int64_t k = 0; k < e->size; k++) table[k * e->nodes + node] = results[k];
  }
}

// The law g = mᵢ − step rᵢ at a node, where the variable i has the given value.
static double law(const Expression *e, int64_t node, int64_t i, double step, double value) {
  e->arguments[i] = value;
  const double *results = at_node(e, node);
  return results[i] - step * results[e->count + i];
}

// Replace Newton's change Δ of the variable i by the one that changes φ(u) = αu + g(u) by
// (α + g′)Δ, as the Jacobian has predicted. The results of the expression are m and then r.
KERNEL void follow_law(const Expression *e, int64_t i, const double *u, double step, const double *alpha, const double *slope, double reach, double *change) {
  for (int64_t node = 0; node < e->nodes; node++) {
    const double a = alpha[node], delta = change[node], wanted = (a + slope[node]) * delta;
    if (!(wanted * delta > 0)) continue;
    set_variables(e, u, node);
    const double here = e->arguments[i], g = law(e, node, i, step, here);
    if (!(fabs(wanted) > 1e-13 * (fabs(a * here) + fabs(g)))) continue;
    // The miss is −1 at u, and 0 at the root.
#define MISS(x) ((a * (x) + law(e, node, i, step, here + (x)) - g) / wanted - 1)
    double low = 0, miss_low = -1, high = delta, miss_high = MISS(delta);
    if (fabs(miss_high) <= 0.02) continue;
    if (miss_high < 0) {
      // A rising g has its root before αx alone makes the change.
      if (miss_high + 1 < (1 - 1e-9) * a * delta / wanted) continue;
      low = high, miss_low = miss_high;
      high = copysign(fmin(1.001 * fabs(wanted / a), fabs(delta) + reach), delta);
      if ((miss_high = MISS(high)) < miss_low) continue;
    }
    // The secant method, with bisection in every other round, since g may all but jump.
    double x = high, miss = miss_high;
    for (int round = 0; round < 240 && !(fabs(miss) <= 1e-3) && !(miss_high < 0); round++) {
      x = round % 2 || !isfinite(miss_high) ? (low + high) / 2 : low + (high - low) * miss_low / (miss_low - miss_high);
      if (round % 2 && (here + x == here + low || here + x == here + high)) break;
      if ((miss = MISS(x)) < 0) low = x, miss_low = miss;
      else high = x, miss_high = miss;
    }
    change[node] = isfinite(miss) ? x : low;
  }
}

// Mark the nodes at which W u′ = G u may have a mode that grows faster than `rate`: those where
// rate W − G has a diagonal entry or a pivot that is not positive. The result k of the expression
// adds to the entry places[k] of W, or beyond count² of G. A variable with Wᵢᵢ ≤ 0 is left out.
KERNEL void mark_growth(const Expression *e, const int64_t *places, const double *u, const double *storage, const double *reaction, double rate, uint8_t *marks) {
  const int64_t n = e->count;
  double matrices[2 * n * n], *W = matrices, *A = matrices + n * n;
  for (int64_t node = 0; node < e->nodes; node++) {
    set_variables(e, u, node);
    const double *results = at_node(e, node);
    memset(matrices, 0, sizeof matrices);
    for (int64_t k = 0; k < e->size; k++) matrices[places[k]] = results[k];
    for (int64_t i = 0; i < n; i++) {
      W[i * n + i] += storage[i * e->nodes + node];
      A[i * n + i] -= reaction[i * e->nodes + node];
    }
    for (int64_t k = 0; k < n * n; k++) A[k] = rate * W[k] - A[k];
    int marked = 0;
    for (int64_t i = 0; i < n; i++) marked |= W[i * n + i] > 0 && A[i * n + i] < 0;
    for (int64_t k = 0; k < n && !marked; k++) {
      if (!(W[k * n + k] > 0)) continue;
      marked = !(A[k * n + k] > 0);
      for (int64_t i = k + 1; i < n; i++)
        for (int64_t j = k + 1; j < n; j++) A[i * n + j] -= A[i * n + k] / A[k * n + k] * A[k * n + j];
    }
    marks[node] = marked;
  }
}
