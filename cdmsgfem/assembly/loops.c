// The loops that call FFCx's kernels. They gather each cell's coefficients as they go, where DOLFINx
// packs those of the whole mesh first, and they add to a matrix in whole blocks.

#include <stdint.h>
#include <string.h>
#include <ufcx.h>

// Both are read by runtime/bindings.py, which checks the arguments against these declarations.
#define KERNEL
#define OPTIONAL

// A function with `count` nodes in each cell, and `block` values at each node. Without `nodes` its
// values are listed cell by cell. Without `values` the kernel does not read it.
typedef struct {
  OPTIONAL const double *values;
  OPTIONAL const int32_t *nodes;
  int64_t count;
  int64_t block;
} Field;

// One of FFCx's kernels, whose result has `size` entries. `tensor`, `w` and `x` are work space.
typedef struct {
  const void *function;
  int64_t size;
  const double *constants;
  const Field *geometry;
  const Field *fields;
  int64_t field_count;
  double *tensor;
  double *w;
  double *x;
} Kernel;

// Each of `count` entities lies in one cell or, with two `sides`, between two.
typedef struct {
  int64_t count;
  int64_t sides;
  const int32_t *cells;
  OPTIONAL const int32_t *faces;
  OPTIONAL const uint8_t *permutations;
} Entities;

// Rows of blocks in CSR. The values are in the order of a scalar CSR matrix.
typedef struct {
  const int32_t *start;
  const int32_t *columns;
  double *values;
} Rows;

// The number of coefficients and their places in the form. Then, for each kernel, its kind, tag and
// address, and whether it reads each coefficient. Returns the length.
KERNEL int64_t describe_form(const void *address, int64_t *words) {
  const ufcx_form *form = address;
  int64_t n = 0;
  words[n++] = form->num_coefficients;
  for (int i = 0; i < form->num_coefficients; i++) words[n++] = form->original_coefficient_positions[i];
  for (int kind = cell; kind <= interior_facet; kind++)
    for (int k = form->form_integral_offsets[kind]; k < form->form_integral_offsets[kind + 1]; k++) {
      const ufcx_integral *integral = form->form_integrals[k];
      words[n++] = kind;
      words[n++] = form->form_integral_ids[k];
      words[n++] = (int64_t)integral->tabulate_tensor_float64;
      for (int i = 0; i < form->num_coefficients; i++) words[n++] = integral->enabled_coefficients[i];
    }
  return n;
}

// The kernel's address, and the places of its coefficients. Returns the length.
KERNEL int64_t describe_expression(const void *address, int64_t *words) {
  const ufcx_expression *expression = address;
  words[0] = (int64_t)expression->tabulate_tensor_float64;
  for (int i = 0; i < expression->num_coefficients; i++)
    words[1 + i] = expression->original_coefficient_positions[i];
  return 1 + expression->num_coefficients;
}

static inline double *gather(const Field *field, const int32_t *cells, int64_t sides, double *restrict out) {
  const int64_t count = field->count, block = field->block;
  if (!field->values) return out + sides * count * block;
  for (int64_t side = 0; side < sides; side++)
    for (int64_t i = count * cells[side]; i < count * (cells[side] + 1); i++) {
      const double *values = field->values + block * (field->nodes ? field->nodes[i] : i);
      if (block == 1)
        *out++ = *values;
      else if (block == 3)
        memcpy(out, values, 3 * sizeof(double)), out += 3;
      else
        for (int64_t k = 0; k < block; k++) *out++ = values[k];
    }
  return out;
}

static void tabulate(const Kernel *kernel, const Entities *entities, int64_t entity, double *tensor) {
  static const uint8_t unpermuted[2];
  const int64_t sides = entities->sides, first = sides * entity;
  double *w = kernel->w;
  gather(kernel->geometry, entities->cells + first, sides, kernel->x);
  for (int64_t k = 0; k < kernel->field_count; k++)
    w = gather(kernel->fields + k, entities->cells + first, sides, w);
  memset(tensor, 0, kernel->size * sizeof(double));
  ufcx_tabulate_tensor_float64 *function = (ufcx_tabulate_tensor_float64 *)kernel->function;
  function(tensor, kernel->w, kernel->constants, kernel->x, entities->faces ? entities->faces + first : NULL,
           entities->permutations ? entities->permutations + first : unpermuted, NULL);
}

// The result on each entity.
KERNEL void tabulate_all(const Kernel *kernel, const Entities *entities, double *tensors) {
  for (int64_t e = 0; e < entities->count; e++) tabulate(kernel, entities, e, tensors + e * kernel->size);
}

// Add to a vector on the space of a field: a linear form, or a bilinear one at the field's values.
KERNEL void add_to_vector(const Kernel *kernel, const Entities *entities, const Field *space,
                          double *vector) {
  const int64_t count = space->count, block = space->block, n = entities->sides * count * block;
  double *u = kernel->tensor + kernel->size;
  for (int64_t e = 0; e < entities->count; e++) {
    const int32_t *cells = entities->cells + entities->sides * e;
    tabulate(kernel, entities, e, kernel->tensor);
    gather(space, cells, entities->sides, u);
    for (int64_t side = 0, row = 0; side < entities->sides; side++)
      for (int64_t i = 0; i < count; i++)
        for (int64_t k = 0; k < block; k++, row++) {
          double sum = space->values ? 0 : kernel->tensor[row];
          for (int64_t j = 0; space->values && j < n; j++) sum += kernel->tensor[n * row + j] * u[j];
          vector[block * space->nodes[count * cells[side] + i] + k] += sum;
        }
  }
}

// The place of a column in an ascending row that holds it, found without a branch to mispredict.
static inline int64_t place_of(int32_t column, const int32_t *row, int64_t length) {
  const int32_t *found = row;
  for (int64_t half; (half = length / 2); length -= half) found += found[half] <= column ? half : 0;
  return found - row;
}

// Add to a matrix whose columns are split as PETSc splits them: those of the `owned` nodes are in
// parts[0], and the ghost node i has the column ghost_columns[i − owned] of parts[1].
KERNEL void add_to_matrix(const Kernel *kernel, const Entities *entities, const Field *space,
                          int64_t owned, const int32_t *ghost_columns, const Rows *parts) {
  const int64_t count = space->count, block = space->block, n = entities->sides * count;
  int32_t *nodes = (int32_t *)(kernel->tensor + kernel->size);
  for (int64_t e = 0; e < entities->count; e++) {
    tabulate(kernel, entities, e, kernel->tensor);
    for (int64_t side = 0; side < entities->sides; side++)
      for (int64_t i = 0; i < count; i++)
        nodes[side * count + i] = space->nodes[count * entities->cells[entities->sides * e + side] + i];
    for (int64_t i = 0; i < n; i++)
      for (int64_t j = 0; j < n; j++) {
        const Rows *part = parts + (nodes[j] >= owned);
        const int32_t column = nodes[j] < owned ? nodes[j] : ghost_columns[nodes[j] - owned];
        const int64_t start = part->start[nodes[i]], length = part->start[nodes[i] + 1] - start;
        double *restrict to = part->values + block * (block * start + place_of(column, part->columns + start, length));
        const double *restrict from = kernel->tensor + block * (block * n * i + j);
        if (block == 1)
          *to += *from;
        else
          for (int64_t k = 0; k < block; k++, to += block * length, from += block * n)
            for (int64_t l = 0; l < block; l++) to[l] += from[l];
      }
  }
}

// A scalar matrix for the entries (i, j) of another's blocks. Each of its columns is scaled by its
// entry of `weights`, which lie `stride` apart.
typedef struct {
  const Rows *rows;
  int64_t i;
  int64_t j;
  const double *weights;
  int64_t stride;
} Term;

// Make a matrix with blocks of n × n the sum of some terms, whose patterns lie within its own.
KERNEL void sum_in_blocks(const Rows *blocks, int64_t n, int64_t rows, const Term *terms, int64_t count) {
  for (int64_t row = 0; row < rows; row++) {
    const int64_t start = blocks->start[row], length = blocks->start[row + 1] - start;
    memset(blocks->values + n * n * start, 0, n * n * length * sizeof(double));
    for (const Term *term = terms; term < terms + count; term++) {
      double *restrict to = blocks->values + n * (n * start + term->i * length) + term->j;
      const int64_t first = term->rows->start[row], own = term->rows->start[row + 1] - first;
      const int32_t *columns = term->rows->columns + first;
      // A shorter row is the block of one cell, whose columns follow each other.
      if (own && own < length) to += n * place_of(*columns, blocks->columns + start, length);
      for (int64_t k = 0; k < own; k++)
        to[n * k] += term->rows->values[first + k] * term->weights[term->stride * columns[k]];
    }
  }
}
