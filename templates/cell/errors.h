/* The errors against an exact solution, added to an array [vector][ERROR_COUNT][lane]. */
#pragma once
#include "postprocess.h"
#include "probe.h"

/* In an axisymmetric problem, the state holds q times the ring. */
INLINE vec mean_square_error(const Probe *probe, const vec *exact, const vec *coefficients, const int size, int is_flux) {
    vec sum = splat(0);
    FOR(p, CELL_POINTS) {
        const double ring = probe->sampler->cells->is_axisymmetric ? 6.283185307179586 * probe->x[p * DIM] : 1;
        const vec error = exact[p * (1 + DIM)] - value_at(cell_basis[p], coefficients, size) / (is_flux ? ring : 1);
        sum += ring * cell_weight[p] * error * error;
    }
    return sum;
}

/* Squared L² errors. The formula gives u and then q. */
static void errors(const Sampler *exact, const Terms *c, const double *state, double *squares, int first, int last) {
    NEW_PROBE(probe);
    double inverse[SLOPES * SLOPES];
    vec values[CELL_POINTS * (1 + DIM)], star[FINE_SIZE];
    for (long cell = first; cell < last; cell++) {
        const Geometry *geometry = geometry_of(exact->cells, cell);
        aim(&probe, exact, cell, rule_point[0], CELL_POINTS);
        invert_stiffness(geometry, inverse);
        FOR(v, exact->vectors) {
            const State *x = (const State *)state + cell * exact->vectors + v;
            vec *sums = (vec *)squares + v * ERROR_COUNT;
            evaluate(&probe, v, values);
            find_u_star(geometry, inverse, resistance_of(exact->cells, c),
                        (At){cell, exact->cells->zone[cell], v, exact->vectors}, x, star);
            sums[U_ERROR] += geometry->volume * mean_square_error(&probe, values, x->u, CELL_SIZE, 0);
            sums[U_STAR_ERROR] += geometry->volume * mean_square_error(&probe, values, star, FINE_SIZE, 0);
            FOR(i, DIM) sums[Q_ERROR] +=
                geometry->volume * mean_square_error(&probe, values + 1 + i, x->q + i * CELL_SIZE, CELL_SIZE, 1);
        }
    }
}
