/* This file finds the derivative of a block's equations on one cell.

   The rows and columns are u of each unknown in turn, and then facet by facet û of each. An entry is the derivative of
   the equation `of` by the unknown `by`. */
#pragma once
#include "residual.h"

/* A Jacobian is a cell's square matrix for `count` unknowns, stored by columns. */
typedef struct {
    vec *entries;
    int count, width;
} Jacobian;

/* Return the Jacobian's row or column for one of the entries of an unknown's u and û. */
INLINE int place_of(int count, int unknown, int row) {
    if (row < CELL_SIZE) return unknown * CELL_SIZE + row;
    const int facet = (row - CELL_SIZE) / FACET_SIZE, mode = (row - CELL_SIZE) % FACET_SIZE;
    return count * CELL_SIZE + (facet * count + unknown) * FACET_SIZE + mode;
}

INLINE vec *entry_of(Jacobian matrix, int of, int row, int by, int column) {
    return matrix.entries + place_of(matrix.count, by, column) * matrix.width + place_of(matrix.count, of, row);
}

/* Add `factor` times `rows` to one column of one equation's derivative. */
OUTLINE void add_column(Jacobian matrix, int of, int by, int column, vec factor, const vec *rows) {
    FOR(i, REDUCED_SIZE) *entry_of(matrix, of, i, by, column) += factor * rows[i];
}

/* Add `factor` times a symmetric matrix to the rows and columns from `first` of one equation's derivative. */
OUTLINE void add_triangle(Jacobian matrix, int of, int by, int first, int size, double factor, const vec *triangle) {
    FOR(i, size) FOR(j, size) *entry_of(matrix, of, first + i, by, first + j) += factor * triangle[triangle_index[i][j]];
}

/* Return 0 in the place of what is not finite. Newton's method can do without the derivative of a root at 0. */
INLINE vec finite_or_zero(vec value) { return choose((mask)(value * 0 == splat(0)), value, splat(0)); }

/* Set `values` to a law's derivative at the points of the rule. */
OUTLINE void sample_slope(const Sampler *slope, At at, vec *values) {
    sample_law(slope, at, values);
    FOR(i, (slope->on_sides ? FACET_POINTS : CELL_POINTS) * slope->components) values[i] = finite_or_zero(values[i]);
}

/* Set `k` to the coefficients at the iterate. A C⁻¹ that does not depend on it is also stored, for the residuals. */
INLINE void freeze_coefficients(const Unknown *unknown, At at, SummedCoefficients *k) {
    const Sampler *law = unknown->diffusion.value;
    if (law) {
        vec kappa[CELL_POINTS * DIM * DIM], triangle[MASS_SIZE], rows[REDUCED_SIZE], rates[RATE_COUNT];
        find_residual(unknown, NULL, at, rows, rates);
        sample_diffusion(unknown, at, kappa);
        k->c_block = law->components > 1 ? Q_SIZE : CELL_SIZE;
        if (law->components > 1) {
            find_tensor_mass(cell_basis[0], kappa, k->c_inverse);
        } else {
            find_cell_mass(cell_basis[0], kappa, 1, triangle);
            FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) k->c_inverse[i * CELL_SIZE + j] = triangle[triangle_index[i][j]];
        }
    } else {
        invert_own_c(unknown->cells, &unknown->own->c, at, k);
        memcpy(own_c_inverse(unknown, at), k->c_inverse, k->c_block * k->c_block * sizeof(vec));
    }
    sum_coefficients(unknown->own, unknown->own->velocity.count, at, k);
}

/* Add the matrix of an equation's own form, with its coefficients fixed at the iterate. */
OUTLINE void add_frozen_form(const Unknown *unknown, int of, At at, vec inertia, Jacobian matrix) {
    const Cells *cells = unknown->cells;
    const Geometry *geometry = geometry_of(cells, at.item);
    SummedCoefficients k;
    vec form[REDUCED_SIZE * REDUCED_SIZE], transfer[FACET_MASS_SIZE];
    freeze_coefficients(unknown, at, &k);
    FOR(i, CELL_SIZE) k.mass[triangle_index[i][i]] += inertia;
    find_reduced_matrix(geometry, &k, unknown->own->velocity.count, form);
    FOR(j, REDUCED_SIZE) add_column(matrix, of, of, j, splat(1), form + j * REDUCED_SIZE);
    for (int s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) {
        const int facet = cells->side[s] % FACETS;
        sum_own_terms(&unknown->own->transfer, (At){s, cells->side_zone[s], at.vector, at.vectors}, FACET_MASS_SIZE, transfer);
        add_triangle(matrix, of, of, CELL_SIZE + facet * FACET_SIZE, FACET_SIZE, geometry->area[facet], transfer);
    }
}

/* Add the derivative that comes from τ and the pin, which follow the means of the unknown `by`. */
INLINE void add_tau_slope(const Unknown *unknown, int of, int by, At at, const vec *jump, Jacobian matrix) {
    const Geometry *geometry = geometry_of(unknown->cells, at.item);
    vec kappa[FACETS + 1], slope[FACETS + 1], of_tau[REDUCED_SIZE], of_pin[REDUCED_SIZE], by_cell = splat(0);
    sample_mean_diffusion(unknown, at, kappa), sample_means(unknown->diffusion.slopes[by], at, slope);
    FOR(f, FACETS) slope[f] = choose((mask)(kappa[f] > added_diffusion(unknown, at)), slope[f], splat(0));
    clear(of_tau, REDUCED_SIZE), clear(of_pin, REDUCED_SIZE);
    add_penalty(splat(1), splat(0), geometry, jump, of_tau, of_tau + CELL_SIZE);
    add_penalty(splat(0), splat(1), geometry, jump, of_pin, of_pin + CELL_SIZE);
    FOR(f, FACETS) {
        const vec ratio = (kappa[f] - kappa[FACETS]) / (kappa[f] + kappa[FACETS]);
        const vec by_facet = geometry->area[f] * ratio * (2 - ratio) * finite_or_zero(slope[f]);
        add_column(matrix, of, by, CELL_SIZE + f * FACET_SIZE, by_facet, of_tau);
        by_cell -= geometry->area[f] * ratio * (2 + ratio);
    }
    add_column(matrix, of, by, 0, by_cell * finite_or_zero(slope[FACETS]), of_tau);
    add_column(matrix, of, by, 0, finite_or_zero(slope[FACETS]), of_pin);
}

/* Add the derivative that comes from a diffusion that depends on the unknown `by`. */
OUTLINE void add_diffusion_slope(const Unknown *unknown, int of, int by, At at, Jacobian matrix) {
    const Geometry *geometry = geometry_of(unknown->cells, at.item);
    const State *x = state_of(unknown, at);
    vec jump[TRACE_SIZE], gradient[Q_SIZE], slope[CELL_POINTS * DIM * DIM], flux[CELL_POINTS * DIM];
    find_jump(x, jump), find_gradient(geometry, x->u, jump, gradient);
    sample_slope(unknown->diffusion.slopes[by], at, slope);
    if (unknown->diffusion.value->components == 1) {
        sample_diffusion(unknown, at, flux);
        FOR(p, CELL_POINTS) slope[p] = choose((mask)(flux[p] > added_diffusion(unknown, at)), slope[p], splat(0));
    }
    find_flux_at_points(slope, unknown->diffusion.value->components, gradient, flux);
    _Pragma("GCC unroll 1") FOR(j, CELL_SIZE) {
        vec changed[CELL_POINTS * DIM], q[Q_SIZE], rows[REDUCED_SIZE];
        FOR(p, CELL_POINTS) FOR(i, DIM) changed[p * DIM + i] = cell_basis[p][j] * flux[p * DIM + i];
        project_flux(changed, q);
        clear(rows, REDUCED_SIZE);
        add_flux(geometry, q, rows, rows + CELL_SIZE);
        add_column(matrix, of, by, j, splat(1), rows);
    }
    if (unknown->tau) add_tau_slope(unknown, of, by, at, jump, matrix);
}

INLINE const Sampler *slope_of(Law law, int by) { return law.value ? law.slopes[by] : NULL; }

/* Add the derivatives of all laws of an equation by one unknown. */
OUTLINE void add_slopes(const Unknown *unknown, int of, int by, At at, Jacobian matrix) {
    const Cells *cells = unknown->cells;
    const Loads *loads = unknown->loads;
    vec values[CELL_POINTS], triangle[MASS_SIZE], basis[CELL_SIZE];
    if (slope_of(unknown->diffusion, by)) add_diffusion_slope(unknown, of, by, at, matrix);
    if (slope_of(unknown->in_cell, by)) {
        sample_slope(unknown->in_cell.slopes[by], at, values);
        find_cell_mass(cell_basis[0], values, 1, triangle);
        add_triangle(matrix, of, by, 0, CELL_SIZE, 1, triangle);
    }
    if (slope_of(unknown->on_side, by)) for (int s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) {
        const int facet = cells->side[s] % FACETS;
        sample_slope(unknown->on_side.slopes[by], (At){s, 0, at.vector, at.vectors}, values);
        find_facet_mass(facet_basis[0], values, triangle);
        add_triangle(matrix, of, by, CELL_SIZE + facet * FACET_SIZE, FACET_SIZE, geometry_of(cells, at.item)->area[facet],
                     triangle);
    }
    if (slope_of(unknown->at_point, by)) for (int p = loads->point_start[at.item]; p < loads->point_start[at.item + 1]; p++) {
        const vec *load = load_of_point(loads, p, at);
        vec rate;
        sample_point(unknown->at_point.slopes[by], at, loads->point_source[p], load, basis, &rate);
        FOR(i, CELL_SIZE) FOR(j, CELL_SIZE) *entry_of(matrix, of, i, by, j) -= finite_or_zero(rate) * load[i] * basis[j];
    }
}
