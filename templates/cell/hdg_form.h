/* This file composes the HDG form from the terms of forms.h. The paper's two equations on a cell are

       (c q, r) - (u, ∇·r) + <û, r·n> = 0,                                                            the flux law
       (∇·q, v) - <q·n, v̂> + <τ (u - û), v - v̂> + (β·∇u + σ u + s u/Δt, v) - <β·n (u - û), v̂> = (f, v).   the balance

   The flux law reads C q + G(u, û) = 0, with C from `add_resistance` and G from `find_gradient`. Putting
   q = -C⁻¹ G(u, û) into the balance leaves the reduced form on (u, û), whose matrix is written [S R; Z Y]. */
#pragma once
#include "forms.h"

enum { REDUCED_SIZE = CELL_SIZE + TRACE_SIZE }; /* the unknowns u and û of a cell, and the rows of v and v̂ */

/* Return the size of C⁻¹, which is one number, one block that serves every component of q, or the whole matrix. */
INLINE int c_block_of(const Terms *c) { return c->size == 1 ? 1 : c->size == MASS_SIZE ? CELL_SIZE : Q_SIZE; }

/* Subtract C⁻¹ b from q, for a C⁻¹ of doubles or of vecs that is more than one number. */
#define SUBTRACT_C_INVERSE(block, inverse, b, q)                                                \
    if ((block) == CELL_SIZE) ADD_PRODUCTS(FULL, DIM, CELL_SIZE, CELL_SIZE, -1.0, inverse, b, q) \
    else ADD_PRODUCT(Q_SIZE, Q_SIZE, -1.0, inverse, b, q)

/* Add the terms of the balance that have a coefficient. With the lags as coefficients, they are its lagged term. */
INLINE void add_transport(const Coefficients *k, const Geometry *geometry, At at, const vec *u, const vec *jump,
                          vec *cell, vec *facet) {
    if (k->reaction.count) add_mass(&k->reaction, at, u, cell); /* (σ u, v) */
    if (k->capacity.count) add_mass(&k->capacity, at, u, cell); /* (s u/Δt, v) */
    if (k->tau.count || k->pin.count) add_stabilisation(k, geometry, at, jump, cell, facet); /* <τ (u - û), v - v̂> */
    add_convection(&k->velocity, at, u, jump, cell, facet); /* (β·∇u, v) - <β·n (u - û), v̂> */
}

/* Set `rows` to the left side of the balance at the state x. */
INLINE void apply_balance(const Coefficients *k, const Geometry *geometry, At at, const State *x, const vec *jump,
                          vec *rows) {
    clear(rows, REDUCED_SIZE);
    add_flux(geometry, x->q, rows, rows + CELL_SIZE); /* (∇·q, v) - <q·n, v̂> */
    add_transport(k, geometry, at, x->u, jump, rows, rows + CELL_SIZE);
}

/* A SummedCoefficients holds the coefficients of one cell for a member in each lane, each summed over its terms. */
typedef struct {
    int c_block;
    vec c_inverse[Q_SIZE * Q_SIZE], velocity[CONVECTION_SIZE], tau, pin;
    vec mass[MASS_SIZE]; /* of σ + s/Δt */
} SummedCoefficients;

/* Set `sum` to the sum of a coefficient's terms. */
INLINE void sum_own_terms(const Terms *terms, At at, const int size, vec *sum) {
    FOR(i, size) sum[i] = splat(0);
    add_load(terms, at, size, sum);
}

/* Add a scalar coefficient's mass matrix to a lower triangle. */
INLINE void add_mass_matrix(const Terms *terms, At at, vec *triangle) {
    if (terms->size == 1) {
        const vec value = cellwise_value(terms, at);
        FOR(i, CELL_SIZE) triangle[triangle_index[i][i]] += value;
    } else {
        add_load(terms, at, MASS_SIZE, triangle);
    }
}

/* Sum the coefficients of the balance. The caller sets C⁻¹. */
INLINE void sum_coefficients(const Coefficients *own, int has_velocity, At at, SummedCoefficients *k) {
    k->tau = cellwise_value(&own->tau, at), k->pin = cellwise_value(&own->pin, at);
    if (has_velocity) sum_own_terms(&own->velocity, at, CONVECTION_SIZE, k->velocity);
    FOR(i, MASS_SIZE) k->mass[i] = splat(0);
    add_mass_matrix(&own->reaction, at, k->mass), add_mass_matrix(&own->capacity, at, k->mass);
}

/* Set q to -C⁻¹ G, for a c that varies on the cell or is a tensor. */
OUTLINE void solve_varying_flux_law(int block, const vec *c_inverse, const vec *gradient, vec *q) {
    clear(q, Q_SIZE);
    SUBTRACT_C_INVERSE(block, c_inverse, gradient, q)
}

/* Set the q of a state to -C⁻¹ G(u, û), with a C⁻¹ in each lane. */
INLINE void solve_flux_law(const Geometry *geometry, int block, const vec *c_inverse, const vec *jump, State *x) {
    vec gradient[Q_SIZE];
    find_gradient(geometry, x->u, jump, gradient);
    if (block == 1) FOR(i, Q_SIZE) x->q[i] = -*c_inverse * gradient[i];
    else solve_varying_flux_law(block, c_inverse, gradient, x->q);
}

/* Set `entries` to a column of the reduced form's matrix, without the mass, for a member in each lane.

   This repeats `apply_balance` for summed coefficients. Going through their terms again for each column was measured to
   take 30 to 70% more instructions for a cell's matrix, at degrees 1 and 2. */
KERNEL void find_reduced_column(const Geometry *geometry, const SummedCoefficients *k, int has_velocity, int column,
                                vec *entries) {
    State x;
    vec jump[TRACE_SIZE], rows[REDUCED_SIZE];
    clear(x.u, CELL_SIZE);
    if (column < CELL_SIZE) {
        x.u[column] = splat(1);
        FOR(f, FACETS) FOR(m, FACET_SIZE) jump[f * FACET_SIZE + m] = splat(fine_trace[f][m][column]);
    } else {
        clear(jump, TRACE_SIZE), jump[column - CELL_SIZE] = splat(-1);
    }
    solve_flux_law(geometry, k->c_block, k->c_inverse, jump, &x);
    clear(rows, REDUCED_SIZE);
    add_flux(geometry, x.q, rows, rows + CELL_SIZE);
    add_penalty(k->tau, k->pin, geometry, jump, rows, rows + CELL_SIZE);
    if (has_velocity) { ADD_CONVECTION(1.0, k->velocity, x.u, jump, rows, rows + CELL_SIZE) }
    UNROLLED(i, REDUCED_SIZE) entries[i] = rows[i]; /* gcc keeps `rows` in registers, but would not `entries` */
}

/* Set `form` to the reduced form's matrix [S R; Z Y], stored by columns, for a member in each lane. */
OUTLINE void find_reduced_matrix(const Geometry *geometry, const SummedCoefficients *k, int has_velocity,
                                 vec *restrict form) {
    _Pragma("GCC unroll 1") FOR(j, REDUCED_SIZE) find_reduced_column(geometry, k, has_velocity, j, form + j * REDUCED_SIZE);
    FOR(j, CELL_SIZE) FOR(i, CELL_SIZE) form[j * REDUCED_SIZE + i] += k->mass[triangle_index[j][i]];
}
