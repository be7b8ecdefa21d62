// One round in which each node that lacks mass takes it from its neighbours. A node's `room` is the
// mass that it holds beyond a bound, and is negative where it lacks some.

#include <stdint.h>

#define KERNEL

typedef struct {
  const int32_t *start;
  const int32_t *columns;
  int64_t owned;
} Graph;

// The potential is a node's room, or half that of a neighbour: it rises towards ample room.
KERNEL void raise_potential(const Graph *graph, const double *room, const double *before, double *after) {
  for (int64_t i = 0; i < graph->owned; i++) {
    double most = 0;
    for (int64_t k = graph->start[i]; k < graph->start[i + 1]; k++)
      most = before[graph->columns[k]] > most ? before[graph->columns[k]] : most;
    after[i] = room[i] > most / 2 ? room[i] : most / 2;
  }
}

// All neighbours that could cover a lack alone offer the same, so that the mass has no drift.
static double offer(double room, double lack) { return room <= 0 ? 0 : room < lack ? room : lack; }

// A lack is shared among the neighbours by their offers if that covers it, and else passed up the
// potential, which may lead it to a node whose own room is too small. `change` gets the amounts.
KERNEL void pass_lacks(const Graph *graph, const double *room, const double *potential, double *change) {
  for (int64_t i = 0; i < graph->owned; i++) {
    if (room[i] >= 0) continue;
    const int32_t *first = graph->columns + graph->start[i], *last = graph->columns + graph->start[i + 1];
    double near = 0, most = 0, sum = 0;
    for (const int32_t *j = first; j < last; j++) {
      near += offer(room[*j], -room[i]);
      most = potential[*j] > most ? potential[*j] : most;
    }
    const double taken = near < -room[i] ? near : -room[i], rest = -room[i] - taken;
    for (const int32_t *j = first; j < last && taken > 0; j++)
      change[*j] -= taken * (offer(room[*j], -room[i]) / near);
    change[i] += taken;
    if (rest <= 0 || most <= 0) continue;
    for (int pass = 0; pass < 2; pass++)
      for (const int32_t *j = first; j < last; j++) {
        // A smooth choice of the highest does not depend on the numbering.
        const double ratio = potential[*j] / most, square = ratio * ratio;
        const double weight = ratio > 0.6 ? square * square : 0;
        if (pass) change[*j] -= rest * (weight / sum);
        else sum += weight;
      }
    change[i] += rest;
  }
}
