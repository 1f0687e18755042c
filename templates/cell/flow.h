/* This file turns a solved head into a velocity that conserves mass.

   That is the Raviart-Thomas field with the normal moments of q·n + τ(u - û), and with the moments of q to degree k -
   1. Its divergence is the projection of the source. */
#pragma once
#include "postprocess.h"

/* Add to q the gradient that leaves only the mean of a cell's wells in ∇·q, since their projection changes sign. */
OUTLINE void spread_wells(const Geometry *geometry, const Loads *loads, At at, vec *q) {
    Loads wells = *loads;
    double inverse[SLOPES * SLOPES];
    vec load[FINE_SIZE], potential[SLOPES];
    wells.source.count = 0;
    clear(load, FINE_SIZE), clear(potential, SLOPES);
    add_sources(&wells, at, load);
    invert_stiffness(geometry, inverse);
    ADD_PRODUCT(SLOPES, SLOPES, 1.0, inverse, load + 1, potential)
    FOR(a, DIM) FOR(i, CELL_SIZE) FOR(j, SLOPES) FOR(axis, DIM)
        q[axis * CELL_SIZE + i] += geometry->gradient[a][axis] * fine_derivative[a][i][j + 1] * potential[j];
}

/* Set `flow`, which is [cell][vector][stride], to the Raviart-Thomas velocity as [DIM][FINE_SIZE].

   `lifting` is [DIM][FINE_SIZE][TRACE_SIZE]: along each edge from the first vertex, the field with no inner moments
   that has one unit of a facet's moment. */
static void lift_flow(const Cells *cells, const Coefficients *own, const Loads *loads, const double *lifting,
                      int vectors, const double *state, double *flow, int stride, int first, int last) {
    for (long cell = first; cell < last; cell++) FOR(v, vectors) {
        const Geometry *geometry = geometry_of(cells, cell);
        const double *corners = cells->corners + cell * FACETS * DIM;
        const At at = {cell, cells->zone[cell], v, vectors};
        const State *x = (const State *)state + cell * vectors + v;
        vec *velocity = (vec *)flow + (cell * vectors + v) * stride;
        vec jump[TRACE_SIZE], inward[TRACE_SIZE], ignored[CELL_SIZE], added[Q_SIZE], along[DIM * FINE_SIZE];
        clear(inward, TRACE_SIZE), clear(ignored, CELL_SIZE), clear(added, Q_SIZE), clear(along, DIM * FINE_SIZE);
        if (loads->point_start && loads->point_start[cell] < loads->point_start[cell + 1]) {
            spread_wells(geometry, loads, at, added);
            add_flux(geometry, added, ignored, inward);
            FOR(m, TRACE_SIZE) inward[m] = -inward[m];
        }
        find_jump(x, jump);
        add_stabilisation(own, geometry, at, jump, ignored, inward);
        ADD_PRODUCT(DIM * FINE_SIZE, TRACE_SIZE, -1.0, lifting, inward, along)
        FOR(i, DIM) FOR(j, FINE_SIZE) {
            vec sum = j < CELL_SIZE ? x->q[i * CELL_SIZE + j] + added[i * CELL_SIZE + j] : splat(0);
            FOR(a, DIM) sum += (corners[(a + 1) * DIM + i] - corners[i]) * along[a * FINE_SIZE + j];
            velocity[i * FINE_SIZE + j] = sum;
        }
    }
}
