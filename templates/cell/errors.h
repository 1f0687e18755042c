/* This file measures the errors against an exact solution. */
#pragma once
#include "postprocess.h"
#include "evaluator.h"

/* Return the mean over a cell of a polynomial's squared error. In an axisymmetric problem, q is stored times 2πx. */
INLINE vec mean_square_error(const Evaluator *evaluator, const vec *exact, const vec *coefficients, const int size,
                             int is_flux) {
    vec sum = splat(0);
    FOR(p, CELL_POINTS) {
        const double ring = evaluator->sampler->cells->is_axisymmetric ? 6.283185307179586 * evaluator->x[p * DIM] : 1;
        const vec error = exact[p * (1 + DIM)] - value_at(cell_basis[p], coefficients, size) / (is_flux ? ring : 1);
        sum += ring * cell_weight[p] * error * error;
    }
    return sum;
}

/* Add the squared L² errors to `squares`, [vector][ERROR_COUNT][lane]. The exact formula gives u and then q. */
static void errors(const Sampler *exact, const Terms *c, const double *state, double *squares, int first, int last) {
    NEW_EVALUATOR(evaluator);
    double inverse[SLOPES * SLOPES];
    vec values[CELL_POINTS * (1 + DIM)], star[FINE_SIZE];
    for (long cell = first; cell < last; cell++) {
        const Geometry *geometry = geometry_of(exact->cells, cell);
        aim_at_item(&evaluator, exact, cell, rule_point[0], CELL_POINTS);
        invert_stiffness(geometry, inverse);
        FOR(v, exact->vectors) {
            const State *x = (const State *)state + cell * exact->vectors + v;
            vec *sums = (vec *)squares + v * ERROR_COUNT;
            evaluate(&evaluator, v, values);
            find_u_star(geometry, inverse, resistance_of(exact->cells, c),
                        (At){cell, exact->cells->zone[cell], v, exact->vectors}, x, star);
            sums[U_ERROR] += geometry->volume * mean_square_error(&evaluator, values, x->u, CELL_SIZE, 0);
            sums[U_STAR_ERROR] += geometry->volume * mean_square_error(&evaluator, values, star, FINE_SIZE, 0);
            FOR(i, DIM) sums[Q_ERROR] +=
                geometry->volume * mean_square_error(&evaluator, values + 1 + i, x->q + i * CELL_SIZE, CELL_SIZE, 1);
        }
    }
}
