/* This file makes the first state: with w the projection of u₀ to degree k + 1, it projects w, -κ∇w and w's trace. */
#pragma once
#include "evaluator.h"
#include "shape.h"

/* Set the first state on one cell from w. `diffusion` holds one number, or a tensor, at each point. */
static void start_cell(const Geometry *geometry, const vec *w, const vec *diffusion, int tensor, State *x) {
    vec along[DIM][CELL_SIZE], flux[CELL_POINTS][DIM];
    FOR(i, CELL_SIZE) x->u[i] = w[i];
    clear(x->trace, TRACE_SIZE);
    FOR(f, FACETS) FOR(m, FACET_SIZE) FOR(j, FINE_SIZE) x->trace[f * FACET_SIZE + m] += fine_trace[f][m][j] * w[j];
    FOR(a, DIM) FOR(i, CELL_SIZE) {
        along[a][i] = splat(0);
        FOR(j, FINE_SIZE) along[a][i] += fine_derivative[a][i][j] * w[j];
    }
    FOR(p, CELL_POINTS) {
        vec gradient[DIM];
        clear(gradient, DIM), clear(flux[p], DIM);
        FOR(a, DIM) {
            vec slope = splat(0);
            FOR(j, CELL_SIZE) slope += cell_basis[p][j] * along[a][j];
            FOR(i, DIM) gradient[i] += geometry->gradient[a][i] * slope;
        }
        if (tensor) FOR(i, DIM) FOR(j, DIM) flux[p][i] -= diffusion[(p * DIM + i) * DIM + j] * gradient[j];
        else FOR(i, DIM) flux[p][i] -= diffusion[p] * gradient[i];
    }
    FOR(i, DIM) find_moments(CELL_RULE, CELL_SIZE, (const vec *)flux + i, DIM, x->q + i * CELL_SIZE);
}

/* Set the first state on some cells, and return the first on which the diffusion is not finite, or -1. */
static int start(const double *projected, const Sampler *diffusion, double *state, int first, int last) {
    NEW_EVALUATOR(evaluator);
    vec kappa[CELL_POINTS * DIM * DIM];
    for (long cell = first; cell < last; cell++) {
        aim_at_item(&evaluator, diffusion, cell, rule_point[0], CELL_POINTS);
        FOR(v, diffusion->vectors) {
            const long index = cell * diffusion->vectors + v;
            evaluate(&evaluator, v, kappa);
            if (!all_finite(kappa, CELL_POINTS * diffusion->components)) return cell;
            start_cell(geometry_of(diffusion->cells, cell), (const vec *)projected + index * FINE_SIZE, kappa,
                       diffusion->components > 1, (State *)state + index);
        }
    }
    return -1;
}

/* Set û to u on each pinned facet, where the small jump that two projections leave would make a large flux. */
static void close_pins(const Cells *cells, int vectors, double *state, int first, int last) {
    for (long cell = first; cell < last; cell++) FOR(f, FACETS) {
        if (geometry_of(cells, cell)->pin[f] > 0) FOR(v, vectors) {
            State *x = (State *)state + cell * vectors + v;
            clear(x->trace + f * FACET_SIZE, FACET_SIZE);
            add_trace(f, x->u, x->trace + f * FACET_SIZE);
        }
    }
}

/* Set the first û on each inner facet to the mean of its two sides' traces. */
static void average_traces(const Cells *cells, int vectors, double *state, int first, int last) {
    for (long side = (long)first * FACETS; side < (long)last * FACETS; side++) {
        const long across = cells->across[side];
        if (across > side) FOR(v, vectors) {
            vec *own = ((State *)state)[side / FACETS * vectors + v].trace + side % FACETS * FACET_SIZE;
            vec *other = ((State *)state)[across / FACETS * vectors + v].trace + across % FACETS * FACET_SIZE;
            FOR(m, FACET_SIZE) own[m] = other[m] = (own[m] + other[m]) / 2;
        }
    }
}
