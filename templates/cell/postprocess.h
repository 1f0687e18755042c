/* This file finds u*, which has degree k + 1, the mean of u, and (∇u*, ∇z) = -(c q, ∇z). */
#pragma once
#include "forms.h"

/* SLOPES counts the polynomials other than the constant. Their mean is 0, so the gradient is a problem of its own. */
enum { SLOPES = FINE_SIZE - 1 };

/* Set `inverse` to that of a cell's matrix (∇ψ_j, ∇ψ_i), without the constant. */
OUTLINE void invert_stiffness(const Geometry *geometry, double *inverse) {
    FOR(i, SLOPES * SLOPES) inverse[i] = 0;
    FOR(a, DIM) FOR(b, DIM) {
        double metric = 0;
        FOR(i, DIM) metric += geometry->gradient[a][i] * geometry->gradient[b][i];
        FOR(i, SLOPES) FOR(j, SLOPES) inverse[i * SLOPES + j] += metric * stiffness[a][b][i][j];
    }
    invert(SLOPES, inverse);
}

/* Return the terms of c, or NULL if they hold κ instead. */
INLINE const Terms *resistance_of(const Cells *cells, const Terms *c) { return cells->holds_diffusion ? NULL : c; }

/* Set `star` to u* on one cell. If c is NULL, the flux law gives c q from u and û. */
OUTLINE void find_u_star(const Geometry *geometry, const double *inverse, const Terms *c, At at, const State *x,
                         vec *star) {
    vec resisted[Q_SIZE], along[CELL_SIZE], load[SLOPES], jump[TRACE_SIZE];
    clear(resisted, Q_SIZE), clear(load, SLOPES), clear(star, FINE_SIZE);
    if (!c) {
        find_jump(x, jump), find_gradient(geometry, x->u, jump, resisted);
        FOR(i, Q_SIZE) resisted[i] = -resisted[i];
    } else {
        add_resistance(c, at, x->q, resisted);
    }
    FOR(a, DIM) {
        flux_along(geometry, a, resisted, along);
        FOR(i, CELL_SIZE) FOR(j, SLOPES) load[j] += fine_derivative[a][i][j + 1] * along[i];
    }
    star[0] = x->u[0];
    ADD_PRODUCT(SLOPES, SLOPES, -1.0, inverse, load, star + 1)
}

OUTLINE void postprocess(const Cells *cells, const Terms *c, int vectors, const double *state, double *star, int first,
                         int last) {
    double inverse[SLOPES * SLOPES];
    for (long cell = first; cell < last; cell++) {
        invert_stiffness(geometry_of(cells, cell), inverse);
        FOR(v, vectors) find_u_star(geometry_of(cells, cell), inverse, resistance_of(cells, c),
                                    (At){cell, cells->zone[cell], v, vectors},
                                    (const State *)state + cell * vectors + v,
                                    (vec *)star + (cell * vectors + v) * FINE_SIZE);
    }
}
