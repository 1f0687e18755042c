/* What an iterate misses of one equation on one cell. Terms that depend on the unknowns are taken at the points of the
   rule, which is exact enough to keep the order of u*. */
#pragma once
#include "own_condense.h"
#include "read.h"
#include "shape.h"

/* The rows of these are u and then û. */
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

/* At the points of the rule on a cell or a side. */
OUTLINE void sample_law(const Sampler *sampler, At at, vec *values) {
    NEW_PROBE(probe);
    aim(&probe, sampler, at.item, rule_point[sampler->on_sides ? CELL_POINTS : 0],
        sampler->on_sides ? FACET_POINTS : CELL_POINTS);
    evaluate(&probe, at.vector, values);
}

/* The mean of the diagonal at the cell's midpoint: for the mean of each unknown on each facet, and then on the cell. */
OUTLINE void sample_means(const Sampler *sampler, At at, vec *means) {
    NEW_PROBE(probe);
    const int components = sampler->components;
    double midpoints[FACETS + 1][FACETS];
    vec given[sampler->solved_count + 1][FACETS + 1], values[(FACETS + 1) * MOST_COMPONENTS];
    FOR(p, FACETS + 1) FOR(vertex, FACETS) midpoints[p][vertex] = 1.0 / FACETS;
    FOR(n, sampler->solved_count) if (sampler->solved[n]) FOR(p, FACETS + 1) {
        const Solved *solved = sampler->solved[n];
        const int mean = solved->trace && p < FACETS ? solved->trace + p * FACET_SIZE : solved->first;
        given[n][p] = solved_on(solved, at.item, at.vector, at.vectors)[mean];
    }
    aim(&probe, sampler, at.item, midpoints[0], FACETS + 1);
    apply_to(&probe, probe.formula, at.vector, given[0], values);
    FOR(p, FACETS + 1) {
        means[p] = splat(0);
        for (int c = 0; c < components; c += DIM + 1) means[p] += values[p * components + c] / (components > 1 ? DIM : 1.0);
    }
}

/* The rate of a point source that the cell holds for some lanes. `load` is what a unit of it adds to the cell's rows,
   and `basis` gets the basis at its place. */
OUTLINE void sample_point(const Sampler *sampler, At at, int source, const vec *load, vec *basis, vec *rate) {
    NEW_PROBE(probe);
    const mask is_here = (mask)(load[0] != splat(0));
    vec given[sampler->solved_count + 1];
    FOR(i, CELL_SIZE) basis[i] = choose(is_here, load[i] / load[0], splat(0));
    FOR(n, sampler->solved_count) if (sampler->solved[n]) {
        const vec *own = solved_on(sampler->solved[n], at.item, at.vector, at.vectors) + sampler->solved[n]->first;
        given[n] = splat(0);
        FOR(i, CELL_SIZE) given[n] += basis[i] * own[i];
    }
    probe.sampler = sampler, probe.cell = at.item;
    move(&probe, rule_point[0], 1);
    apply_to(&probe, sampler->formulas[source], at.vector, given, rate);
    *rate = choose(is_here, *rate, splat(0));
}

INLINE const vec *load_of_point(const Loads *loads, long entry, At at) {
    return (const vec *)loads->point_sources.shapes[0] + (entry * at.vectors + at.vector) * CELL_SIZE;
}

/* -κ g at the points of the rule, for one κ or a tensor at each. */
OUTLINE void conduct(const vec *kappa, int components, const vec *gradient, vec *flux) {
    FOR(p, CELL_POINTS) {
        vec g[DIM];
        FOR(i, DIM) g[i] = value_at(cell_basis[p], gradient + i * CELL_SIZE, CELL_SIZE);
        FOR(i, DIM) {
            flux[p * DIM + i] = components == 1 ? -kappa[p] * g[i] : splat(0);
            if (components > 1) FOR(j, DIM) flux[p * DIM + i] -= kappa[(p * DIM + i) * DIM + j] * g[j];
        }
    }
}

OUTLINE void project_flux(const vec *flux, vec *q) {
    FOR(i, DIM) find_moments(CELL_RULE, CELL_SIZE, flux + i, DIM, q + i * CELL_SIZE);
}

/* A front would never enter a cell whose own κ is tiny. So τ gains Σ (κ̂ - κ)² / (κ̂ + κ) / h over the facets: about
   κ̂/h at a front, and of the order h where u is smooth. */
INLINE vec front_tau(const Geometry *geometry, const vec *kappa) {
    vec tau = splat(0);
    FOR(f, FACETS) {
        const vec gap = kappa[f] - kappa[FACETS];
        tau += geometry->area[f] * gap * (gap / (kappa[f] + kappa[FACETS]));
    }
    return tau;
}

/* u strays beyond its true range at single points, where a κ below 0 counts as 0. */
INLINE void sample_diffusion(const Sampler *law, At at, vec *kappa) {
    sample_law(law, at, kappa);
    if (law->components == 1) FOR(p, CELL_POINTS) kappa[p] = vec_max(kappa[p], splat(0));
}

INLINE void sample_mean_diffusion(const Sampler *law, At at, vec *means) {
    sample_means(law, at, means);
    FOR(f, FACETS) means[f] = vec_max(means[f], splat(0));
}

/* q, and τ where it follows the diffusion. They are NaN unless κ is positive at the cell's mean. */
INLINE void follow_diffusion(const Unknown *unknown, At at, const vec *jump, State *x) {
    const Sampler *law = unknown->diffusion.value;
    vec gradient[Q_SIZE], kappa[CELL_POINTS * DIM * DIM], flux[CELL_POINTS * DIM], means[FACETS + 1];
    find_gradient(geometry_of(unknown->cells, at.item), x->u, jump, gradient);
    sample_diffusion(law, at, kappa), sample_mean_diffusion(law, at, means);
    conduct(kappa, law->components, gradient, flux);
    project_flux(flux, x->q);
    x->q[0] = choose((mask)(means[FACETS] > splat(0)), x->q[0], splat(NAN));
    if (!unknown->tau) return;
    ((vec *)unknown->tau)[at.item * at.vectors + at.vector] = front_tau(geometry_of(unknown->cells, at.item), means);
    ((vec *)unknown->pin)[at.item * at.vectors + at.vector] = means[FACETS];
}

/* The laws of the cell and of its point sources, on the right side. `rates` gets their means. */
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

/* The right side less the left, over the volume and without the conditions. It also brings q up to the iterate. */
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

/* The same for the condition of a side, over its area. A value gives what the trace lacks of it. */
OUTLINE void find_side_residual(const Unknown *unknown, At side, const vec *trace, vec *rows) {
    vec taken[FACET_SIZE], flux[FACET_POINTS];
    sum_own_terms(&unknown->loads->side_data, side, FACET_SIZE, rows);
    FOR(m, FACET_SIZE) taken[m] = unknown->cells->side_has_value[side.item] ? trace[m] : splat(0);
    if (!unknown->cells->side_has_value[side.item]) {
        if (unknown->on_side.value) {
            sample_law(unknown->on_side.value, side, flux);
            find_moments(facet_rule(facet_basis[0]), FACET_SIZE, flux, 1, taken);
        }
        add_transfer(&unknown->own->transfer, side, trace, taken);
    }
    FOR(m, FACET_SIZE) rows[m] -= taken[m];
}
