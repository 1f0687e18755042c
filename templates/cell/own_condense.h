/* This file condenses a matrix in each lane: a member's own, or its Jacobian. condense.h does so for a shared one. */
#pragma once
#include "hdg_form.h"

/* An OwnLocal holds what eliminates and recovers u on a cell. A symmetric form stores no `condense`, which is then the
   transpose of `recover`. */
typedef struct {
    stored solve[CELL_SIZE * CELL_SIZE];     /* S⁻¹ */
    stored recover[CELL_SIZE * TRACE_SIZE];  /* -S⁻¹R */
    stored condense[TRACE_SIZE * CELL_SIZE]; /* -Z S⁻¹ */
} OwnLocal;

/* VALUE_PENALTY on the diagonal imposes a value and keeps the matrix symmetric.
   The row's other entries vanish beside it. */
static const double VALUE_PENALTY = sizeof(stored) < sizeof(vec) ? 0x1p140 : 0x1p300;

/* Return how many entries an OwnLocal stores. `triangles` is 1 if the form is symmetric, and else 2. */
INLINE long local_size(int triangles) { return CELL_SIZE * (CELL_SIZE + triangles * TRACE_SIZE); }

OUTLINE void invert_varying_c(const Terms *c, int is_inverse, At at, SummedCoefficients *k) {
    vec triangle[MASS_SIZE];
    if (c->size == MASS_SIZE) {
        sum_own_terms(c, at, MASS_SIZE, triangle);
        FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) k->c_inverse[i * CELL_SIZE + j] = triangle[triangle_index[i][j]];
        if (!is_inverse) invert_lanes(CELL_SIZE, CELL_SIZE, 0, k->c_inverse);
    } else {
        sum_own_terms(c, at, Q_SIZE * Q_SIZE, k->c_inverse);
        if (!is_inverse) invert_lanes(Q_SIZE, Q_SIZE, 0, k->c_inverse);
    }
}

/* Set the members' C⁻¹ on a cell. Where the terms are those of κ, their mass matrix takes its place. */
INLINE void invert_own_c(const Cells *cells, const Terms *c, At at, SummedCoefficients *k) {
    k->c_block = c_block_of(c);
    if (c->size > 1) invert_varying_c(c, cells->holds_diffusion, at, k);
    else k->c_inverse[0] = cells->holds_diffusion ? cellwise_value(c, at) : 1 / cellwise_value(c, at);
}

/* Set `facet` to -Z S⁻¹ times `cell`, which condenses the right side of a cell. */
INLINE void condense_own(const OwnLocal *local, int triangles, const vec *cell, vec *facet) {
    clear(facet, TRACE_SIZE);
    if (triangles == 2) ADD_STORED_PRODUCT(FULL, TRACE_SIZE, CELL_SIZE, local->condense, cell, facet)
    else ADD_STORED_PRODUCT(TRANSPOSED, TRACE_SIZE, CELL_SIZE, local->recover, cell, facet)
}

/* Put the boundary conditions into a cell's matrix: a value by a penalty, and a transfer by its mass. */
OUTLINE void apply_own_conditions(const Cells *cells, const Terms *transfer, At at, vec *matrix) {
    const Geometry *geometry = geometry_of(cells, at.item);
    for (int s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) {
        const int facet = cells->side[s] % FACETS;
        vec *block = matrix + facet * FACET_SIZE * (TRACE_SIZE + 1), triangle[FACET_MASS_SIZE];
        sum_own_terms(transfer, (At){s, cells->side_zone[s], at.vector, at.vectors}, FACET_MASS_SIZE, triangle);
        if (cells->side_has_value[s]) FOR(m, FACET_SIZE) block[m * (TRACE_SIZE + 1)] = splat(VALUE_PENALTY);
        else FOR(m, FACET_SIZE) FOR(j, FACET_SIZE)
            block[m * TRACE_SIZE + j] += geometry->volume * geometry->area[facet] * triangle[triangle_index[m][j]];
    }
}

/* Correct a cell's condensed matrix so that a constant û gives its condensed mass, as `restore_constants` does. */
INLINE void restore_own_constants(const OwnLocal *local, int triangles, const vec *mass, double volume, vec *matrix) {
    vec of_one[CELL_SIZE], known[TRACE_SIZE];
    FOR(i, CELL_SIZE) of_one[i] = mass[triangle_index[i][0]];
    condense_own(local, triangles, of_one, known);
    if (triangles == 1) FOR(m, TRACE_SIZE) FOR(n, m) matrix[n * TRACE_SIZE + m] = matrix[m * TRACE_SIZE + n];
    FOR(m, TRACE_SIZE) {
        const int mean = m - m % FACET_SIZE;
        vec *row = matrix + m * TRACE_SIZE, others = splat(0);
        FOR(f, FACETS) if (f * FACET_SIZE != mean) others += row[f * FACET_SIZE];
        row[mean] = volume * known[m] - others;
        if (triangles == 1) matrix[mean * TRACE_SIZE + m] = row[mean];
    }
}

/* These two say where ADD_PRODUCTS finds the entries of a block, in a matrix whose columns are `height` apart. */
#define BY_COLUMNS(row, column, rows, columns) ((column) * height + (row))
#define BY_COLUMNS_TRANSPOSED(row, column, rows, columns) ((row) * height + (column))

/* Eliminate u from [S R; Z Y], the reduced form of `count` unknowns on a cell, and return how many pivots are negative.

   `form` is stored by columns, and is overwritten. `element` gets Y - Z S⁻¹R times the volume. `local` gets the three
   matrices of an OwnLocal, each with `count` times the rows and the columns. */
INLINE vec eliminate_u(const int count, int triangles, const int any_sign, double volume, vec *form, stored *local,
                       vec *element) {
    const int inner = count * CELL_SIZE, outer = count * TRACE_SIZE, height = inner + outer;
    stored *recover = local + inner * inner, *condense = recover + inner * outer;
    const vec negative = invert_lanes(inner, height, any_sign, form);
    FOR(j, inner) FOR(i, inner) local[i * inner + j] = store(form[j * height + i]);
    FOR(n, outer) {
        vec *column = form + (inner + n) * height;
        FOR(a, count) {
            const vec *z = form + a * CELL_SIZE * height + inner;
            vec u[CELL_SIZE];
            clear(u, CELL_SIZE);
            FOR(b, count) ADD_PRODUCTS(BY_COLUMNS, 1, CELL_SIZE, CELL_SIZE, -1.0, form + (b * height + a) * CELL_SIZE,
                                       column + b * CELL_SIZE, u)
            FOR(i, CELL_SIZE) recover[(a * CELL_SIZE + i) * outer + n] = store(u[i]);
            FOR(b, count) ADD_PRODUCTS(BY_COLUMNS, 1, TRACE_SIZE, CELL_SIZE, 1.0, z + b * TRACE_SIZE, u,
                                       column + inner + b * TRACE_SIZE)
        }
        FOR(m, outer) element[m * outer + n] = volume * column[inner + m];
    }
    if (triangles == 2) FOR(m, outer) FOR(a, count) {
        vec z[CELL_SIZE], row[CELL_SIZE];
        clear(row, CELL_SIZE);
        FOR(b, count) {
            FOR(j, CELL_SIZE) z[j] = form[(b * CELL_SIZE + j) * height + inner + m];
            ADD_PRODUCTS(BY_COLUMNS_TRANSPOSED, 1, CELL_SIZE, CELL_SIZE, -1.0, form + (a * height + b) * CELL_SIZE, z, row)
        }
        FOR(j, CELL_SIZE) condense[m * inner + a * CELL_SIZE + j] = store(row[j]);
    }
    return negative;
}

OUTLINE void transpose_form(vec *form) {
    FOR(i, REDUCED_SIZE) FOR(j, i) {
        const vec entry = form[i * REDUCED_SIZE + j];
        form[i * REDUCED_SIZE + j] = form[j * REDUCED_SIZE + i], form[j * REDUCED_SIZE + i] = entry;
    }
}

/* Store the cell's local operators, and set `matrix` to its share of the trace system. */
INLINE void condense_own_matrix(const Cells *cells, const Coefficients *own, int triangles, At at, OwnLocal *local,
                                vec *matrix) {
    const Geometry *geometry = geometry_of(cells, at.item);
    SummedCoefficients k;
    vec form[REDUCED_SIZE * REDUCED_SIZE];
    invert_own_c(cells, &own->c, at, &k);
    sum_coefficients(own, triangles == 2, at, &k);
    find_reduced_matrix(geometry, &k, triangles == 2, form);
    if (own->is_transposed) transpose_form(form);
    eliminate_u(1, triangles, 0, geometry->volume, form, (stored *)local, matrix);
    if (triangles == 1 || !own->is_transposed) restore_own_constants(local, triangles, k.mass, geometry->volume, matrix);
    if (cells->side_start[at.item] < cells->side_start[at.item + 1])
        apply_own_conditions(cells, &own->transfer, at, matrix);
}
