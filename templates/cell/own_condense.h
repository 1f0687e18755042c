/* Static condensation as in condense.h, with each member's own coefficients in its lane. */
#pragma once
#include "forms.h"

/* Where the form is symmetric, `condense` is the transpose of `recover`, and is not stored. */
typedef struct {
    stored solve[CELL_SIZE * CELL_SIZE];     /* S⁻¹ */
    stored recover[CELL_SIZE * TRACE_SIZE];  /* -S⁻¹R */
    stored condense[TRACE_SIZE * CELL_SIZE]; /* -Z S⁻¹ */
} OwnLocal;

enum { COLUMNS = CELL_SIZE + TRACE_SIZE };
#define OF_COLUMNS(row, column, rows, columns) ((column) * COLUMNS + (row))

/* A value is held by this on the diagonal, which keeps the matrix symmetric. No rounding sees the other entries. */
static const double HELD = sizeof(stored) < sizeof(vec) ? 0x1p140 : 0x1p300;

INLINE long local_size(int halves) { return CELL_SIZE * (CELL_SIZE + halves * TRACE_SIZE); }

/* The coefficients of one cell, each summed over its terms. */
typedef struct {
    int c_block;
    vec c_inverse[Q_SIZE * Q_SIZE], velocity[CONVECTION_SIZE], tau, pin;
} CellCoefficients;

INLINE void sum_own_terms(const Terms *terms, At at, const int size, vec *sum) {
    FOR(i, size) sum[i] = splat(0);
    add_load(terms, at, size, sum);
}

INLINE int block_of(const Terms *c) { return c->size == 1 ? 1 : c->size == MASS_SIZE ? CELL_SIZE : Q_SIZE; }

OUTLINE void invert_varying_c(const Terms *c, int is_inverse, At at, CellCoefficients *k) {
    vec triangle[MASS_SIZE];
    if (c->size == MASS_SIZE) {
        sum_own_terms(c, at, MASS_SIZE, triangle);
        FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) k->c_inverse[i * CELL_SIZE + j] = triangle[triangle_index[i][j]];
        if (!is_inverse) invert_lanes(CELL_SIZE, k->c_inverse);
    } else {
        sum_own_terms(c, at, Q_SIZE * Q_SIZE, k->c_inverse);
        if (!is_inverse) invert_lanes(Q_SIZE, k->c_inverse);
    }
}

INLINE void invert_own_c(const Cells *cells, const Terms *c, At at, CellCoefficients *k) {
    k->c_block = block_of(c);
    if (c->size > 1) invert_varying_c(c, cells->holds_diffusion, at, k);
    else k->c_inverse[0] = cells->holds_diffusion ? cellwise_value(c, at) : 1 / cellwise_value(c, at);
}

OUTLINE void apply_c_inverse(int block, const vec *c_inverse, const vec *gradient, vec *q) {
    clear(q, Q_SIZE);
    if (block == CELL_SIZE) ADD_PRODUCTS(FULL, DIM, CELL_SIZE, CELL_SIZE, -1.0, c_inverse, gradient, q)
    else ADD_PRODUCT(Q_SIZE, Q_SIZE, -1.0, c_inverse, gradient, q)
}

/* q = -C⁻¹ G(u, û) */
INLINE void find_own_flux(const Geometry *geometry, const CellCoefficients *k, const vec *jump, State *x) {
    vec gradient[Q_SIZE];
    find_gradient(geometry, x->u, jump, gradient);
    if (k->c_block == 1) FOR(i, Q_SIZE) x->q[i] = -k->c_inverse[0] * gradient[i];
    else apply_c_inverse(k->c_block, k->c_inverse, gradient, x->q);
}

/* The form without its masses, applied to u and û. */
KERNEL void apply_own_form(const Geometry *geometry, const CellCoefficients *k, int halves, State *x, vec *rows) {
    vec jump[TRACE_SIZE];
    find_jump(x, jump);
    find_own_flux(geometry, k, jump, x);
    clear(rows, COLUMNS);
    add_flux(geometry, x->q, rows, rows + CELL_SIZE);
    add_penalty(k->tau, k->pin, geometry, jump, rows, rows + CELL_SIZE);
    if (halves == 2) { ADD_CONVECTION(1.0, k->velocity, x->u, jump, rows, rows + CELL_SIZE) }
}

INLINE void add_own_mass(const Terms *terms, At at, vec *triangle) {
    if (terms->size == 1) {
        const vec value = cellwise_value(terms, at);
        FOR(i, CELL_SIZE) triangle[triangle_index[i][i]] += value;
    } else {
        add_load(terms, at, MASS_SIZE, triangle);
    }
}

/* -Z S⁻¹ times the right side of a cell. */
INLINE void condense_own(const OwnLocal *local, int halves, const vec *cell, vec *facet) {
    clear(facet, TRACE_SIZE);
    if (halves == 2) ADD_STORED_PRODUCT(FULL, TRACE_SIZE, CELL_SIZE, local->condense, cell, facet)
    else ADD_STORED_PRODUCT(TRANSPOSED, TRACE_SIZE, CELL_SIZE, local->recover, cell, facet)
}

OUTLINE void apply_own_conditions(const Cells *cells, const Terms *transfer, At at, vec *matrix) {
    const Geometry *geometry = geometry_of(cells, at.item);
    for (int s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) {
        const int facet = cells->side[s] % FACETS;
        vec *block = matrix + facet * FACET_SIZE * (TRACE_SIZE + 1), triangle[FACET_MASS_SIZE];
        sum_own_terms(transfer, (At){s, cells->side_zone[s], at.vector, at.vectors}, FACET_MASS_SIZE, triangle);
        if (cells->side_has_value[s]) FOR(m, FACET_SIZE) block[m * (TRACE_SIZE + 1)] = splat(HELD);
        else FOR(m, FACET_SIZE) FOR(j, FACET_SIZE)
            block[m * TRACE_SIZE + j] += geometry->volume * geometry->area[facet] * triangle[triangle_index[m][j]];
    }
}

/* As `keep_constants`: the matrix times a constant is the condensed mass of that constant. */
INLINE void keep_own_constants(const OwnLocal *local, int halves, const vec *mass, double volume, vec *matrix) {
    vec of_one[CELL_SIZE], known[TRACE_SIZE];
    FOR(i, CELL_SIZE) of_one[i] = mass[triangle_index[i][0]];
    condense_own(local, halves, of_one, known);
    if (halves == 1) FOR(m, TRACE_SIZE) FOR(n, m) matrix[n * TRACE_SIZE + m] = matrix[m * TRACE_SIZE + n];
    FOR(m, TRACE_SIZE) {
        const int mean = m - m % FACET_SIZE;
        vec *row = matrix + m * TRACE_SIZE, others = splat(0);
        FOR(f, FACETS) if (f * FACET_SIZE != mean) others += row[f * FACET_SIZE];
        row[mean] = volume * known[m] - others;
        if (halves == 1) matrix[mean * TRACE_SIZE + m] = row[mean];
    }
}

/* Store the cell's local operators, and give its share of the trace system. */
INLINE void condense_own_matrix(const Cells *cells, const Coefficients *own, int halves, At at, OwnLocal *local,
                                vec *matrix) {
    const Geometry *geometry = geometry_of(cells, at.item);
    CellCoefficients k;
    vec columns[COLUMNS][COLUMNS], mass[MASS_SIZE], solve[CELL_SIZE * CELL_SIZE];
    invert_own_c(cells, &own->c, at, &k);
    k.tau = cellwise_value(&own->tau, at), k.pin = cellwise_value(&own->pin, at);
    if (halves == 2) sum_own_terms(&own->velocity, at, CONVECTION_SIZE, k.velocity);
    FOR(i, MASS_SIZE) mass[i] = splat(0);
    add_own_mass(&own->reaction, at, mass), add_own_mass(&own->capacity, at, mass);
    _Pragma("GCC unroll 1") FOR(j, COLUMNS) {
        State x;
        FOR(i, CELL_SIZE) x.u[i] = splat(i == j);
        FOR(m, TRACE_SIZE) x.trace[m] = splat(CELL_SIZE + m == j);
        apply_own_form(geometry, &k, halves, &x, columns[j]);
    }

    FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) solve[i * CELL_SIZE + j] = columns[j][i] + mass[triangle_index[i][j]];
    invert_lanes(CELL_SIZE, solve);
    FOR(i, CELL_SIZE * CELL_SIZE) local->solve[i] = store(solve[i]);
    FOR(n, TRACE_SIZE) {
        vec u[CELL_SIZE], *column = columns[CELL_SIZE + n];
        clear(u, CELL_SIZE);
        ADD_PRODUCT(CELL_SIZE, CELL_SIZE, -1.0, solve, column, u)
        FOR(i, CELL_SIZE) local->recover[i * TRACE_SIZE + n] = store(u[i]);
        ADD_PRODUCTS(OF_COLUMNS, 1, TRACE_SIZE, CELL_SIZE, 1.0, columns[0] + CELL_SIZE, u, column + CELL_SIZE)
        FOR(m, TRACE_SIZE) matrix[m * TRACE_SIZE + n] = geometry->volume * column[CELL_SIZE + m];
    }
    if (halves == 2) FOR(m, TRACE_SIZE) {
        vec z[CELL_SIZE], row[CELL_SIZE];
        FOR(j, CELL_SIZE) z[j] = columns[j][CELL_SIZE + m];
        clear(row, CELL_SIZE);
        ADD_PRODUCTS(TRANSPOSED, 1, CELL_SIZE, CELL_SIZE, -1.0, solve, z, row)
        FOR(j, CELL_SIZE) local->condense[m * CELL_SIZE + j] = store(row[j]);
    }
    keep_own_constants(local, halves, mass, geometry->volume, matrix);
    if (cells->side_start[at.item] < cells->side_start[at.item + 1])
        apply_own_conditions(cells, &own->transfer, at, matrix);
}
