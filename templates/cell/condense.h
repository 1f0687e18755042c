/* This file condenses the matrix that the members share: it eliminates u from the reduced form [S R; Z Y].

   The cell's share of the trace system is Y - Z S⁻¹R. own_condense.h does the same with a member in each lane. The two
   stay apart because this one pivots, which lanes cannot, and spends its lanes on the columns of its one matrix. */
#pragma once
#include "hdg_form.h"

/* A Local holds what eliminates and recovers u on one cell of the shared matrix. */
typedef struct {
    double solve[CELL_SIZE * CELL_SIZE];     /* S⁻¹ */
    double condense[TRACE_SIZE * CELL_SIZE]; /* -Z */
    double recover[CELL_SIZE * TRACE_SIZE];  /* -S⁻¹R */
} Local;

enum { COLUMN_VECTORS = (REDUCED_SIZE + LANES - 1) / LANES };

/* Set `sum` to the sum of a coefficient's terms, which must all be shared. */
OUTLINE void sum_terms(const Terms *terms, long item, int zone, double *sum) {
    FOR(i, terms->size) sum[i] = 0;
    FOR(term, terms->count) {
        const double weight = terms->weights[((long)zone * terms->count + term) * LANES];
        FOR(i, terms->size) sum[i] += weight * terms->shapes[term][item * terms->size + i];
    }
}

INLINE double *c_inverse_of(const Operator *shared, long cell) {
    const int block = c_block_of(&shared->mean.c);
    return shared->c_inverse + cell * block * block;
}

/* Store a cell's C⁻¹. Where the terms are those of κ, their mass matrix takes its place. */
static void invert_c(const Operator *shared, int cell) {
    double *inverse = c_inverse_of(shared, cell), triangle[MASS_SIZE];
    const int is_triangle = shared->mean.c.size == MASS_SIZE;
    sum_terms(&shared->mean.c, cell, shared->cells->zone[cell], is_triangle ? triangle : inverse);
    if (is_triangle) FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) inverse[i * CELL_SIZE + j] = triangle[triangle_index[i][j]];
    if (shared->cells->holds_diffusion) return;
    if (shared->mean.c.size == 1) *inverse = 1 / *inverse;
    else invert(c_block_of(&shared->mean.c), inverse);
}

/* Subtract C⁻¹ b from `rows`, with the shared matrix's C⁻¹. */
KERNEL void subtract_c_inverse(const Operator *shared, long cell, const vec *b, vec *rows) {
    const double *inverse = c_inverse_of(shared, cell);
    const int block = c_block_of(&shared->mean.c);
    if (block == 1) UNROLLED(i, Q_SIZE) rows[i] -= *inverse * b[i];
    else SUBTRACT_C_INVERSE(block, inverse, b, rows)
}

/* Set `rows` to columns of the identity, with column `first` + l in lane l. */
INLINE void unit_columns(int first, int count, vec *rows) {
    vec column = splat(first);
    FOR(lane, LANES) column[lane] += lane;
    FOR(i, count) rows[i] = choose((mask)(column == splat(i)), splat(1), splat(0));
}

/* Set `matrix` to [S R; Z Y], by applying the reduced form to the identity, with one column in each lane. */
static void find_shared_reduced_matrix(const Operator *shared, int cell, vec matrix[REDUCED_SIZE][COLUMN_VECTORS]) {
    const Geometry *geometry = geometry_of(shared->cells, cell);
    const At at = {cell, shared->cells->zone[cell], 0, 1};
    FOR(v, COLUMN_VECTORS) {
        State x;
        vec jump[TRACE_SIZE], gradient[Q_SIZE], rows[REDUCED_SIZE];
        unit_columns(v * LANES, CELL_SIZE, x.u);
        unit_columns(v * LANES - CELL_SIZE, TRACE_SIZE, x.trace);
        find_jump(&x, jump);
        find_gradient(geometry, x.u, jump, gradient);
        clear(x.q, Q_SIZE);
        subtract_c_inverse(shared, cell, gradient, x.q);
        apply_balance(&shared->mean, geometry, at, &x, jump, rows);
        FOR(i, REDUCED_SIZE) matrix[i][v] = rows[i];
    }
}

/* Correct a cell's condensed matrix so that it acts on a constant û without rounding from the pin.

   The pin cancels in Y - Z S⁻¹R, and leaves rounding of its own size, which would make or lose mass at every step. But
   a constant meets only the reaction and the capacity, so the matrix times a constant is known without cancellation. */
static void restore_constants(const Operator *shared, int cell, double *matrix) {
    const Local *local = (const Local *)shared->local + cell;
    const At at = {cell, shared->cells->zone[cell], 0, 1};
    vec one[CELL_SIZE], rows[CELL_SIZE];
    double u[CELL_SIZE] = {0};
    FOR(i, CELL_SIZE) one[i] = splat(i == 0), rows[i] = splat(0);
    add_mass(&shared->mean.reaction, at, one, rows);
    add_mass(&shared->mean.capacity, at, one, rows);
    FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) u[i] += local->solve[i * CELL_SIZE + j] * rows[j][0];
    FOR(m, TRACE_SIZE) {
        double *row = matrix + m * TRACE_SIZE, known = 0, sum = 0;
        FOR(j, CELL_SIZE) known += local->condense[m * CELL_SIZE + j] * u[j];
        FOR(f, FACETS) sum += row[f * FACET_SIZE];
        row[m - m % FACET_SIZE] += geometry_of(shared->cells, cell)->volume * known - sum;
    }
}

/* Put the boundary conditions into a cell's matrix: a value replaces the rows of its facet, and a transfer adds to them. */
static void apply_conditions(const Operator *shared, int cell, double *matrix) {
    const Cells *cells = shared->cells;
    const Geometry *geometry = geometry_of(cells, cell);
    for (int s = cells->side_start[cell]; s < cells->side_start[cell + 1]; s++) {
        const int facet = cells->side[s] % FACETS, first = facet * FACET_SIZE;
        double transfer[FACET_MASS_SIZE];
        sum_terms(&shared->mean.transfer, s, cells->side_zone[s], transfer);
        FOR(m, FACET_SIZE) {
            double *row = matrix + (first + m) * TRACE_SIZE;
            if (cells->side_has_value[s]) FOR(j, TRACE_SIZE) row[j] = j == first + m;
            else FOR(j, FACET_SIZE)
                row[first + j] += geometry->volume * geometry->area[facet] * transfer[triangle_index[m][j]];
        }
    }
}

/* Store the cell's local operators, and set `matrix` to its share of the trace system. */
static void condense_matrix(const void *context, int cell, double *matrix) {
    const Operator *shared = context;
    invert_c(shared, cell);
    vec reduced[REDUCED_SIZE][COLUMN_VECTORS], recover[CELL_SIZE][COLUMN_VECTORS];
    find_shared_reduced_matrix(shared, cell, reduced);
    Local *local = (Local *)shared->local + cell;
    FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) local->solve[i * CELL_SIZE + j] = ((double *)reduced[i])[j];
    FOR(m, TRACE_SIZE) FOR(j, CELL_SIZE) local->condense[m * CELL_SIZE + j] = -((double *)reduced[CELL_SIZE + m])[j];
    invert(CELL_SIZE, local->solve);
    FOR(i, CELL_SIZE) FOR(v, COLUMN_VECTORS) {
        recover[i][v] = splat(0);
        FOR(j, CELL_SIZE) recover[i][v] -= local->solve[i * CELL_SIZE + j] * reduced[j][v];
    }
    FOR(i, CELL_SIZE) FOR(m, TRACE_SIZE) local->recover[i * TRACE_SIZE + m] = ((double *)recover[i])[CELL_SIZE + m];
    const double volume = geometry_of(shared->cells, cell)->volume;
    FOR(m, TRACE_SIZE) {
        vec *row = reduced[CELL_SIZE + m];
        FOR(v, COLUMN_VECTORS) FOR(j, CELL_SIZE) row[v] -= local->condense[m * CELL_SIZE + j] * recover[j][v];
        FOR(n, TRACE_SIZE) matrix[m * TRACE_SIZE + n] = volume * ((double *)row)[CELL_SIZE + n];
    }
    if (shared->mean.pin.count) restore_constants(shared, cell, matrix);
    apply_conditions(shared, cell, matrix);
}
