/* This file applies the HDG form to any state, and prepares any right side for the linear solvers.

   A right side has the shape of a State. It holds a cell's integrals against r, v and v̂, and on a side with a value
   condition that value. */
#pragma once
#include "own_condense.h"

/* Multiply a cell's rows by its volume, and set the rows of its sides with a value to those of `values`. */
INLINE void finish_rows(const Cells *cells, long cell, const vec *values, State *rows) {
    FOR(i, STATE_SIZE) ((vec *)rows)[i] *= geometry_of(cells, cell)->volume;
    for (int s = cells->side_start[cell]; s < cells->side_start[cell + 1]; s++) {
        const int first = cells->side[s] % FACETS * FACET_SIZE;
        if (cells->side_has_value[s]) FOR(m, FACET_SIZE) rows->trace[first + m] = values[first + m];
    }
}

/* Add the rows of r: C q + G, or q + K G where the terms of c are those of κ. */
INLINE void add_flux_law(const Cells *cells, const Terms *c, At at, const State *x, const vec *jump, vec *rows) {
    vec gradient[Q_SIZE];
    find_gradient(geometry_of(cells, at.item), x->u, jump, gradient);
    add_resistance(c, at, cells->holds_diffusion ? gradient : x->q, rows);
    FOR(i, Q_SIZE) rows[i] += cells->holds_diffusion ? x->q[i] : gradient[i];
}

/* Set `result` to the form at `state`. Unless `whole_form`, only the terms of the balance with a coefficient count. */
static void apply_form(const Cells *cells, int vectors, const Coefficients *k, int whole_form, const double *state,
                       double *result, int first, int last) {
    for (long cell = first; cell < last; cell++) FOR(v, vectors) {
        const Geometry *geometry = geometry_of(cells, cell);
        const At at = {cell, cells->zone[cell], v, vectors};
        const State *x = (const State *)state + cell * vectors + v;
        State *rows = (State *)result + cell * vectors + v;
        vec jump[TRACE_SIZE], none[TRACE_SIZE], transfer[FACET_SIZE];
        clear((vec *)rows, STATE_SIZE), clear(none, TRACE_SIZE);
        find_jump(x, jump);
        if (whole_form) add_flux_law(cells, &k->c, at, x, jump, rows->q), add_flux(geometry, x->q, rows->u, rows->trace);
        add_transport(k, geometry, at, x->u, jump, rows->u, rows->trace);
        for (int s = cells->side_start[cell]; s < cells->side_start[cell + 1]; s++) {
            const int facet = cells->side[s] % FACETS;
            clear(transfer, FACET_SIZE);
            add_transfer(&k->transfer, (At){s, cells->side_zone[s], v, vectors}, x->trace + facet * FACET_SIZE, transfer);
            FOR(m, FACET_SIZE) rows->trace[facet * FACET_SIZE + m] += geometry->area[facet] * transfer[m];
        }
        finish_rows(cells, cell, whole_form ? x->trace : none, rows);
    }
}

/* Set `result` to the right side of the sources and the boundary data. */
static void gather_loads(const Cells *cells, int vectors, const Loads *loads, double *result, int first, int last) {
    for (long cell = first; cell < last; cell++) FOR(v, vectors) {
        State *rows = (State *)result + cell * vectors + v;
        vec data[TRACE_SIZE];
        clear((vec *)rows, STATE_SIZE), clear(data, TRACE_SIZE);
        add_sources(loads, (At){cell, cells->zone[cell], v, vectors}, rows->u);
        for (int s = cells->side_start[cell]; s < cells->side_start[cell + 1]; s++)
            add_load(&loads->side_data, (At){s, cells->side_zone[s], v, vectors}, FACET_SIZE,
                     data + cells->side[s] % FACETS * FACET_SIZE);
        FOR(m, TRACE_SIZE) rows->trace[m] = geometry_of(cells, cell)->area[m / FACET_SIZE] * data[m];
        finish_rows(cells, cell, data, rows);
    }
}

/* Replace a right side's rows of r by the q that they make while u and û are 0, and take that q's share off the other
   rows. Those are left divided by the cell's volume, as the shapes of Loads are. */
static void eliminate_flux(const Cells *cells, int vectors, const Coefficients *own, double *right_side, int first,
                           int last) {
    for (long cell = first; cell < last; cell++) FOR(v, vectors) {
        const Geometry *geometry = geometry_of(cells, cell);
        State *rows = (State *)right_side + cell * vectors + v;
        SummedCoefficients k;
        vec minus_q[Q_SIZE];
        FOR(i, STATE_SIZE) ((vec *)rows)[i] /= geometry->volume;
        invert_own_c(cells, &own->c, (At){cell, cells->zone[cell], v, vectors}, &k);
        if (cells->holds_diffusion) FOR(i, Q_SIZE) minus_q[i] = -rows->q[i];
        else if (k.c_block == 1) FOR(i, Q_SIZE) minus_q[i] = -*k.c_inverse * rows->q[i];
        else solve_varying_flux_law(k.c_block, k.c_inverse, rows->q, minus_q);
        add_flux(geometry, minus_q, rows->u, rows->trace);
        FOR(i, Q_SIZE) rows->q[i] = -minus_q[i];
    }
}
