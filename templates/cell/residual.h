/* This file finds the residual of one equation on one cell, for Newton's method.

   Terms that depend on the unknowns are taken at the points of the rule, which is exact enough to keep the order of
   u*. */
#pragma once
#include "own_condense.h"
#include "read.h"
#include "shape.h"

/* An Iterate holds what Newton's method remembers on a cell. Its rows are u and then û. */
typedef struct {
    vec base[REDUCED_SIZE], direction[REDUCED_SIZE]; /* the iterate is the base plus a share of the direction */
    vec correction[REDUCED_SIZE], anchor[REDUCED_SIZE], past[CELL_SIZE];
} Iterate;

INLINE State *state_of(const Unknown *unknown, At at) { return (State *)unknown->state + at.item * at.vectors + at.vector; }
INLINE long index_of(const Unknown *unknown, At at) { return (long)at.vector * unknown->cells->count + at.item; }
INLINE Iterate *iterate_of(const Unknown *unknown, At at) { return (Iterate *)unknown->iterates + index_of(unknown, at); }

INLINE vec *own_c_inverse(const Unknown *unknown, At at) {
    const int block = c_block_of(&unknown->own->c);
    return (vec *)unknown->c_inverse + index_of(unknown, at) * block * block;
}

/* Set `values` to those of a law at the points of the rule, on a cell or a side. */
OUTLINE void sample_law(const Sampler *sampler, At at, vec *values) {
    NEW_EVALUATOR(evaluator);
    aim_at_item(&evaluator, sampler, at.item, rule_point[sampler->on_sides ? CELL_POINTS : 0],
        sampler->on_sides ? FACET_POINTS : CELL_POINTS);
    evaluate(&evaluator, at.vector, values);
}

/* Set `means` to a diffusion at the cell's midpoint, with the unknowns at their means on each facet and on the cell.

   A tensor gives the mean of its diagonal. */
OUTLINE void sample_means(const Sampler *sampler, At at, vec *means) {
    NEW_EVALUATOR(evaluator);
    const int components = sampler->components;
    double midpoints[FACETS + 1][FACETS];
    vec given[sampler->solved_count + 1][FACETS + 1], values[(FACETS + 1) * MOST_COMPONENTS];
    FOR(p, FACETS + 1) FOR(vertex, FACETS) midpoints[p][vertex] = 1.0 / FACETS;
    FOR(n, sampler->solved_count) if (sampler->solved[n]) FOR(p, FACETS + 1) {
        const Solved *solved = sampler->solved[n];
        const int mean = solved->trace && p < FACETS ? solved->trace + p * FACET_SIZE : solved->first;
        given[n][p] = solved_on(solved, at.item, at.vector, at.vectors)[mean];
    }
    aim_at_item(&evaluator, sampler, at.item, midpoints[0], FACETS + 1);
    call_formula(&evaluator, evaluator.formula, at.vector, given[0], values);
    FOR(p, FACETS + 1) {
        means[p] = splat(0);
        for (int c = 0; c < components; c += DIM + 1) means[p] += values[p * components + c] / (components > 1 ? DIM : 1.0);
    }
}

/* Set `rate` to that of a point source, in the lanes for which the cell holds it, and to 0 in the others.

   `load` is what a unit of it adds to the cell's rows, and `basis` gets the basis at its place. */
OUTLINE void sample_point(const Sampler *sampler, At at, int source, const vec *load, vec *basis, vec *rate) {
    NEW_EVALUATOR(evaluator);
    const mask is_here = (mask)(load[0] != splat(0));
    vec given[sampler->solved_count + 1];
    FOR(i, CELL_SIZE) basis[i] = choose(is_here, load[i] / load[0], splat(0));
    FOR(n, sampler->solved_count) if (sampler->solved[n]) {
        const vec *own = solved_on(sampler->solved[n], at.item, at.vector, at.vectors) + sampler->solved[n]->first;
        given[n] = splat(0);
        FOR(i, CELL_SIZE) given[n] += basis[i] * own[i];
    }
    evaluator.sampler = sampler, evaluator.cell = at.item;
    move_to_points(&evaluator, rule_point[0], 1);
    call_formula(&evaluator, sampler->formulas[source], at.vector, given, rate);
    *rate = choose(is_here, *rate, splat(0));
}

INLINE const vec *load_of_point(const Loads *loads, long entry, At at) {
    return (const vec *)loads->point_sources.shapes[0] + (entry * at.vectors + at.vector) * CELL_SIZE;
}

/* Set `flux` to -κ times a gradient at the points of the rule, for one κ or a tensor at each. */
OUTLINE void find_flux_at_points(const vec *kappa, int components, const vec *gradient, vec *flux) {
    FOR(p, CELL_POINTS) {
        vec g[DIM];
        FOR(i, DIM) g[i] = value_at(cell_basis[p], gradient + i * CELL_SIZE, CELL_SIZE);
        FOR(i, DIM) {
            flux[p * DIM + i] = components == 1 ? -kappa[p] * g[i] : splat(0);
            if (components > 1) FOR(j, DIM) flux[p * DIM + i] -= kappa[(p * DIM + i) * DIM + j] * g[j];
        }
    }
}

/* Set q to the projection of a flux that is given at the points of the rule. */
OUTLINE void project_flux(const vec *flux, vec *q) {
    FOR(i, DIM) find_moments(CELL_RULE, CELL_SIZE, flux + i, DIM, q + i * CELL_SIZE);
}

/* Return what τ gains so that a front can enter a cell whose own κ is tiny.

   That is Σ (κ̂ - κ)² / (κ̂ + κ) / h over the facets: about κ̂/h at a front, and of the order h where u is smooth. */
INLINE vec front_tau(const Geometry *geometry, const vec *kappa) {
    vec tau = splat(0);
    FOR(f, FACETS) {
        const vec gap = kappa[f] - kappa[FACETS];
        tau += geometry->area[f] * gap * (gap / (kappa[f] + kappa[FACETS]));
    }
    return tau;
}

INLINE vec added_diffusion(const Unknown *unknown, At at) { return ((const vec *)unknown->added_diffusion)[at.vector]; }

/* Set κ at the points of the rule. A κ below 0 counts as 0, since u strays beyond its true range at single points. */
INLINE void sample_diffusion(const Unknown *unknown, At at, vec *kappa) {
    const Sampler *law = unknown->diffusion.value;
    const vec added = added_diffusion(unknown, at);
    sample_law(law, at, kappa);
    if (law->components == 1) FOR(p, CELL_POINTS) kappa[p] = vec_max(kappa[p], splat(0)) + added;
    else FOR(p, CELL_POINTS) FOR(i, DIM) kappa[(p * DIM + i) * DIM + i] += added;
}

INLINE void sample_mean_diffusion(const Unknown *unknown, At at, vec *means) {
    sample_means(unknown->diffusion.value, at, means);
    FOR(f, FACETS) means[f] = vec_max(means[f], splat(0));
    FOR(f, FACETS + 1) means[f] += added_diffusion(unknown, at);
}

/* Set q, and τ too if it follows κ, for a κ that depends on u. q is NaN unless κ is positive at the cell's mean. */
INLINE void follow_diffusion(const Unknown *unknown, At at, const vec *jump, State *x) {
    const Sampler *law = unknown->diffusion.value;
    vec gradient[Q_SIZE], kappa[CELL_POINTS * DIM * DIM], flux[CELL_POINTS * DIM], means[FACETS + 1];
    find_gradient(geometry_of(unknown->cells, at.item), x->u, jump, gradient);
    sample_diffusion(unknown, at, kappa), sample_mean_diffusion(unknown, at, means);
    find_flux_at_points(kappa, law->components, gradient, flux);
    project_flux(flux, x->q);
    x->q[0] = choose((mask)(means[FACETS] > splat(0)), x->q[0], splat(NAN));
    if (!unknown->tau) return;
    ((vec *)unknown->tau)[at.item * at.vectors + at.vector] = front_tau(geometry_of(unknown->cells, at.item), means);
    ((vec *)unknown->pin)[at.item * at.vectors + at.vector] = means[FACETS];
}

/* Add the laws of the cell and of its point sources to the right side, and set `rates` to their means. */
INLINE void add_laws(const Unknown *unknown, At at, vec *cell, vec *rates) {
    const Loads *loads = unknown->loads;
    clear(rates, RATE_COUNT);
    if (unknown->in_cell.value) {
        vec values[CELL_POINTS][RATE_COUNT], net[CELL_POINTS], moments[CELL_SIZE];
        sample_law(unknown->in_cell.value, at, values[0]);
        FOR(p, CELL_POINTS) {
            net[p] = values[p][MADE] - values[p][REACTED] - values[p][STORED];
            FOR(r, RATE_COUNT) rates[r] += cell_weight[p] * values[p][r];
        }
        find_moments(CELL_RULE, CELL_SIZE, net, 1, moments);
        FOR(i, CELL_SIZE) cell[i] += moments[i];
    }
    if (unknown->at_point.value) for (int p = loads->point_start[at.item]; p < loads->point_start[at.item + 1]; p++) {
        const vec *load = load_of_point(loads, p, at);
        vec basis[CELL_SIZE], rate;
        sample_point(unknown->at_point.value, at, loads->point_source[p], load, basis, &rate);
        FOR(i, CELL_SIZE) cell[i] += rate * load[i];
        rates[MADE] += rate * load[0];
    }
}

/* Set `rows` to the right side less the left, over the volume and without the conditions. This also updates q. */
OUTLINE void find_residual(const Unknown *unknown, const Reading *reading, At at, vec *rows, vec *rates) {
    const Cells *cells = unknown->cells;
    const Geometry *geometry = geometry_of(cells, at.item);
    State *x = state_of(unknown, at);
    vec jump[TRACE_SIZE], left[REDUCED_SIZE];
    find_jump(x, jump);
    if (unknown->diffusion.value) follow_diffusion(unknown, at, jump, x);
    else solve_flux_law(geometry, c_block_of(&unknown->own->c), own_c_inverse(unknown, at), jump, x);
    apply_balance(unknown->own, geometry, at, x, jump, left);
    clear(rows, REDUCED_SIZE);
    add_loads(unknown->loads, cells, unknown->reader, reading, at, iterate_of(unknown, at)->past, rows);
    add_laws(unknown, at, rows, rates);
    FOR(i, REDUCED_SIZE) rows[i] -= left[i];
}

/* Set `rows` to the residual of a side's condition, over its area. For a value, that is the value less û. */
OUTLINE void find_side_residual(const Unknown *unknown, At side, const vec *trace, vec *rows) {
    vec left[FACET_SIZE], flux[FACET_POINTS];
    sum_own_terms(&unknown->loads->side_data, side, FACET_SIZE, rows);
    FOR(m, FACET_SIZE) left[m] = unknown->cells->side_has_value[side.item] ? trace[m] : splat(0);
    if (!unknown->cells->side_has_value[side.item]) {
        if (unknown->on_side.value) {
            sample_law(unknown->on_side.value, side, flux);
            find_moments(facet_rule(facet_basis[0]), FACET_SIZE, flux, 1, left);
        }
        add_transfer(&unknown->own->transfer, side, trace, left);
    }
    FOR(m, FACET_SIZE) rows[m] -= left[m];
}
