/* The first state. With w the projection of u₀ to degree k + 1: the projections of w, of -κ∇w and of w's trace. */
#pragma once
#include "integrate.h"

/* `diffusion` holds one number, or a tensor, at each point. */
static void start_cell(const Geometry *geometry, const vec *initial, const vec *diffusion, int tensor, State *x) {
    vec w[FINE_SIZE], along[DIM][CELL_SIZE], flux[CELL_POINTS][DIM];
    find_moments(CELL_RULE, FINE_SIZE, initial, 1, w);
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

/* Returns the first cell on which a value is not finite, or -1. */
static int start(const Sampler *initial, const Sampler *diffusion, double *state, int first, int last) {
    Probe initial_probe, diffusion_probe;
    vec values[CELL_POINTS], kappa[CELL_POINTS * DIM * DIM];
    for (long cell = first; cell < last; cell++) {
        aim(&initial_probe, initial, cell, rule_point[0], CELL_POINTS);
        aim(&diffusion_probe, diffusion, cell, rule_point[0], CELL_POINTS);
        FOR(v, initial->vectors) {
            evaluate(&initial_probe, v, values);
            evaluate(&diffusion_probe, v, kappa);
            if (!all_finite(values, CELL_POINTS) || !all_finite(kappa, CELL_POINTS * diffusion->components))
                return cell;
            State *x = (State *)state + cell * initial->vectors + v;
            start_cell(geometry_of(initial->cells, cell), values, kappa, diffusion->components > 1, x);
        }
    }
    return -1;
}

/* A pin would turn the small jump that two projections leave into a large flux. */
static void close_pins(const Cells *cells, int vectors, double *state, int first, int last) {
    for (long cell = first; cell < last; cell++) FOR(f, FACETS) {
        if (geometry_of(cells, cell)->pin[f] > 0) FOR(v, vectors) {
            State *x = (State *)state + cell * vectors + v;
            clear(x->trace + f * FACET_SIZE, FACET_SIZE);
            add_trace(f, x->u, x->trace + f * FACET_SIZE);
        }
    }
}

/* On an inner facet, the first trace is the mean of the two sides'. */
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
