/* This file applies each term of the HDG form to a state on one cell. hdg_form.h puts the terms together.

   Every term is divided by the cell's volume. `cell` collects the rows of the test function v, and `facet` those of v̂.
   `jump` is u - û on the facets. */
#pragma once
#include "geometry.h"
#include "product.h"

enum { Q_SIZE = DIM * CELL_SIZE, TRACE_SIZE = FACETS * FACET_SIZE, STATE_SIZE = Q_SIZE + CELL_SIZE + TRACE_SIZE };

/* The mass matrices (σ ψ_j, ψ_i) and <h μ_j, μ_i> are stored as triangles, and a tensor's (c r_j, r_i) in full. */
enum { MASS_SIZE = CELL_SIZE * (CELL_SIZE + 1) / 2, FACET_MASS_SIZE = FACET_SIZE * (FACET_SIZE + 1) / 2 };

/* A velocity's shape holds (β·∇ψ_j, ψ_i) without the constant ψ_0, and then <β·n μ, μ> on each facet. */
enum { TRANSPORT_SIZE = CELL_SIZE * (CELL_SIZE - 1), CONVECTION_SIZE = TRANSPORT_SIZE + FACETS * FACET_MASS_SIZE };

/* A State holds the coefficients of q, u and û on one cell, for one vector of members. */
typedef struct {
    vec q[Q_SIZE], u[CELL_SIZE], trace[TRACE_SIZE];
} State;

/* An At says where a coefficient is read: on which cell or side, and for which of the batch's vectors of members. */
typedef struct {
    long item;
    int zone, vector, vectors;
} At;

/* Run the statements for each term, with its `weight` and its `shape` of `size` doubles or vecs. */
#define EACH_TERM(terms, at, size, ...)                                                   \
    if ((terms)->count) {                                                                 \
        const long zone_ = (long)(at).zone * (at).vectors + (at).vector;                  \
        const long item_ = (at).item * (at).vectors + (at).vector;                        \
        const vec *weights_ = (const vec *)(terms)->weights + zone_ * (terms)->count;     \
        FOR(term_, (terms)->shared) {                                                     \
            const double *shape = (terms)->shapes[term_] + (at).item * (size);            \
            if ((at).vector == 0) prefetch(shape, AHEAD / 4 + 8 * (size), 8 * (size));    \
            const vec weight = weights_[term_];                                           \
            __VA_ARGS__;                                                                  \
        }                                                                                 \
        for (int term_ = (terms)->shared; term_ < (terms)->count; term_++) {              \
            const vec *shape = (const vec *)(terms)->shapes[term_] + item_ * (size);      \
            const vec weight = weights_[term_];                                           \
            prefetch(shape, AHEAD, (size) * sizeof(vec));                                 \
            __VA_ARGS__;                                                                  \
        }                                                                                 \
    }

/* Return a polynomial's value at a point, given the basis there. */
INLINE vec value_at(const double *basis, const vec *coefficients, const int size) {
    vec value = splat(0);
    FOR(i, size) value += basis[i] * coefficients[i];
    return value;
}

INLINE vec sum_of_squares(const vec *values, const int count) {
    vec sum = splat(0);
    FOR(i, count) sum += values[i] * values[i];
    return sum;
}

/* Add the sum of some terms to `rows`. For a source that is (f, v). */
INLINE void add_load(const Terms *terms, At at, const int size, vec *rows) {
    EACH_TERM(terms, at, size, FOR(i, size) rows[i] += weight * shape[i])
}

/* Add (f, v), with the cell's point sources. */
INLINE void add_sources(const Loads *loads, At at, vec *cell) {
    add_load(&loads->source, at, CELL_SIZE, cell);
    if (loads->point_start)
        for (int p = loads->point_start[at.item]; p < loads->point_start[at.item + 1]; p++)
            add_load(&loads->point_sources, (At){p, loads->point_source[p], at.vector, at.vectors}, CELL_SIZE, cell);
}

/* Return the value of a coefficient that is constant on the cell. */
INLINE vec cellwise_value(const Terms *terms, At at) {
    vec value = splat(0);
    add_load(terms, at, 1, &value);
    return value;
}

/* Add (σ u, v), for a coefficient σ that is constant on the cell or not. */
KERNEL void add_mass(const Terms *terms, At at, const vec *u, vec *cell) {
    if (terms->size == 1) {
        const vec value = cellwise_value(terms, at);
        FOR(i, CELL_SIZE) cell[i] += value * u[i];
    } else {
        EACH_TERM(terms, at, MASS_SIZE, ADD_SYMMETRIC_PRODUCT(CELL_SIZE, weight, shape, u, cell))
    }
}

/* Add (c q, r), where c is one number on the cell, one matrix for every component, or a tensor. */
KERNEL void add_resistance(const Terms *c, At at, const vec *q, vec *rows) {
    if (c->size == 1) {
        const vec value = cellwise_value(c, at);
        FOR(i, Q_SIZE) rows[i] += value * q[i];
    } else if (c->size == MASS_SIZE) {
        EACH_TERM(c, at, MASS_SIZE, ADD_PRODUCTS(SYMMETRIC, DIM, CELL_SIZE, CELL_SIZE, weight, shape, q, rows))
    } else {
        EACH_TERM(c, at, Q_SIZE * Q_SIZE, ADD_PRODUCT(Q_SIZE, Q_SIZE, weight, shape, q, rows))
    }
}

/* Set `jump` to u - û on each facet. */
KERNEL void find_jump(const State *x, vec *jump) {
    UNROLLED(f, FACETS) {
        FOR(m, FACET_SIZE) jump[f * FACET_SIZE + m] = -x->trace[f * FACET_SIZE + m];
        add_trace(f, x->u, jump + f * FACET_SIZE);
    }
}

/* Set `rows` to the discrete gradient G(u, û) = -(u, ∇·r) + <û, r·n>, which is (∇u, r) - <u - û, r·n>. */
KERNEL void find_gradient(const Geometry *geometry, const vec *u, const vec *jump, vec *rows) {
    vec scaled[TRACE_SIZE], along[DIM][CELL_SIZE];
    FOR(m, TRACE_SIZE) scaled[m] = (m < FACET_SIZE ? -DIM : DIM) * jump[m];
    clear(along[0], CELL_SIZE);
    add_lift(0, scaled, along[0]);
    for (int a = 1; a < DIM; a++) FOR(j, CELL_SIZE) along[a][j] = along[0][j];
    UNROLLED(a, DIM) {
        add_lift(a + 1, scaled + (a + 1) * FACET_SIZE, along[a]);
        add_derivative(a, u, along[a]);
    }
    FOR(i, DIM) FOR(j, CELL_SIZE) {
        vec sum = geometry->gradient[0][i] * along[0][j];
        for (int a = 1; a < DIM; a++) sum += geometry->gradient[a][i] * along[a][j];
        rows[i * CELL_SIZE + j] = sum;
    }
}

/* Set `along` to the component of q along the gradient of barycentric coordinate a + 1. */
INLINE void flux_along(const Geometry *geometry, int a, const vec *q, vec *along) {
    FOR(j, CELL_SIZE) {
        along[j] = geometry->gradient[a][0] * q[j];
        for (int i = 1; i < DIM; i++) along[j] += geometry->gradient[a][i] * q[i * CELL_SIZE + j];
    }
}

/* Add (∇·q, v) - <q·n, v̂>. */
KERNEL void add_flux(const Geometry *geometry, const vec *q, vec *cell, vec *facet) {
    vec along[CELL_SIZE], opposite[CELL_SIZE], inward[TRACE_SIZE];
    clear(inward, TRACE_SIZE);
    UNROLLED(a, DIM) {
        flux_along(geometry, a, q, along);
        FOR(j, CELL_SIZE) opposite[j] = a ? opposite[j] - along[j] : -along[j];
        add_derivative(a, along, cell);
        add_trace(a + 1, along, inward + (a + 1) * FACET_SIZE);
    }
    add_trace(0, opposite, inward);
    FOR(m, TRACE_SIZE) facet[m] += DIM * inward[m];
}

/* Add <τ (u - û), v - v̂>, where τ is `everywhere` plus `kappa` times the facet's pin. */
INLINE void add_penalty(vec everywhere, vec kappa, const Geometry *geometry, const vec *jump, vec *cell, vec *facet) {
    UNROLLED(f, FACETS) {
        const vec tau = everywhere * geometry->area[f] + kappa * geometry->pin[f];
        vec penalty[FACET_SIZE];
        FOR(m, FACET_SIZE) {
            penalty[m] = tau * jump[f * FACET_SIZE + m];
            facet[f * FACET_SIZE + m] -= penalty[m];
        }
        add_lift(f, penalty, cell);
    }
}

/* Add <τ (u - û), v - v̂>, with the τ of some coefficients. */
KERNEL void add_stabilisation(const Coefficients *k, const Geometry *geometry, At at, const vec *jump, vec *cell,
                              vec *facet) {
    add_penalty(cellwise_value(&k->tau, at), cellwise_value(&k->pin, at), geometry, jump, cell, facet);
}

/* Add (β·∇u, v) - <β·n (u - û), v̂>, for one shape of β and its weight. */
#define ADD_CONVECTION(weight, shape, u, jump, cell, facet)                                                       \
    if (CELL_SIZE > 1) { ADD_PRODUCT(CELL_SIZE, CELL_SIZE - 1, weight, shape, (u) + 1, cell) }                    \
    UNROLLED(f, FACETS) ADD_SYMMETRIC_PRODUCT(FACET_SIZE, -(weight), (shape) + TRANSPORT_SIZE + f * FACET_MASS_SIZE, \
                                              (jump) + f * FACET_SIZE, (facet) + f * FACET_SIZE)

/* Add (β·∇u, v) - <β·n (u - û), v̂>. */
KERNEL void add_convection(const Terms *velocity, At at, const vec *u, const vec *jump, vec *cell, vec *facet) {
    EACH_TERM(velocity, at, CONVECTION_SIZE, ADD_CONVECTION(weight, shape, u, jump, cell, facet))
}

/* Add <h û, v̂> on one side, divided by its area. */
INLINE void add_transfer(const Terms *transfer, At at, const vec *trace, vec *rows) {
    EACH_TERM(transfer, at, FACET_MASS_SIZE, ADD_SYMMETRIC_PRODUCT(FACET_SIZE, weight, shape, trace, rows))
}
