/* This file measures how much of a state each cell fails to resolve, for refining the mesh. */
#pragma once
#include "forms.h"

/* The basis is ordered by degree, so the polynomials of the top degree come after these. */
enum { LOWER_SIZE = CELL_SIZE * DEGREE / (DEGREE + DIM) };

/* Set `squares`, [cell][vector][GAUGE_COUNT][lane], to mean squares on each cell that no coefficient enters. GAUGE_ROUGHNESS
   has the top-degree modes of the gradient of (u, û), and the jump u - û over the cell's heights. */
static void measure_roughness(const Cells *cells, int vectors, const double *state, double *squares, int first,
                              int last) {
    for (long cell = first; cell < last; cell++) FOR(v, vectors) {
        const Geometry *geometry = geometry_of(cells, cell);
        const State *x = (const State *)state + cell * vectors + v;
        vec jump[TRACE_SIZE], gradient[Q_SIZE], divergence[CELL_SIZE], ignored[TRACE_SIZE], rough = splat(0);
        find_jump(x, jump);
        find_gradient(geometry, x->u, jump, gradient);
        FOR(i, DIM) rough += sum_of_squares(gradient + i * CELL_SIZE + LOWER_SIZE, CELL_SIZE - LOWER_SIZE);
        FOR(f, FACETS) rough += geometry->area[f] * geometry->area[f] / DIM * sum_of_squares(jump + f * FACET_SIZE, FACET_SIZE);
        clear(divergence, CELL_SIZE), clear(ignored, TRACE_SIZE);
        add_flux(geometry, x->q, divergence, ignored);
        vec *own = (vec *)squares + (cell * vectors + v) * GAUGE_COUNT;
        own[GAUGE_ROUGHNESS] = rough, own[GAUGE_GRADIENT] = sum_of_squares(gradient, Q_SIZE), own[GAUGE_NET_SOURCE] = divergence[0] * divergence[0];
    }
}
