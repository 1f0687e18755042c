/* Numbers read off a state. Each kernel adds to an array [vector][quantity][lane]. */
#pragma once
#include "postprocess.h"
#include "probe.h"
#include "step.h"

INLINE vec value_at(const double *basis, const vec *coefficients, const int size) {
    vec value = splat(0);
    FOR(i, size) value += basis[i] * coefficients[i];
    return value;
}

/* The extremes are taken over the `count` points at which `basis` is given. */
static void summarise(const Cells *cells, int vectors, const double *state, const double *basis, int count,
                      double *summary, int first, int last) {
    for (long cell = first; cell < last; cell++) FOR(v, vectors) {
        const double volume = geometry_of(cells, cell)->volume;
        const vec *u = ((const State *)state)[cell * vectors + v].u;
        vec *sums = (vec *)summary + v * SUMMARY_COUNT;
        sums[INTEGRAL] += volume * u[0];
        sums[SQUARE] += volume * sum_of_squares(u, CELL_SIZE);
        FOR(p, count) {
            const vec value = value_at(basis + p * CELL_SIZE, u, CELL_SIZE);
            sums[LEAST] = vec_min(sums[LEAST], value);
            sums[GREATEST] = vec_max(sums[GREATEST], value);
        }
    }
}

INLINE vec mean_square_error(const vec *exact, const vec *coefficients, const int size) {
    vec sum = splat(0);
    FOR(p, CELL_POINTS) {
        const vec error = exact[p * (1 + DIM)] - value_at(cell_basis[p], coefficients, size);
        sum += cell_weight[p] * error * error;
    }
    return sum;
}

/* Squared L² errors. The formula gives u and then q. */
static void errors(const Sampler *exact, const Terms *c, const double *state, double *squares, int first, int last) {
    Probe probe;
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
            find_u_star(geometry, inverse, c, (At){cell, exact->cells->zone[cell], v, exact->vectors}, x, star);
            sums[U_ERROR] += geometry->volume * mean_square_error(values, x->u, CELL_SIZE);
            sums[U_STAR_ERROR] += geometry->volume * mean_square_error(values, star, FINE_SIZE);
            FOR(i, DIM)
                sums[Q_ERROR] += geometry->volume * mean_square_error(values + 1 + i, x->q + i * CELL_SIZE, CELL_SIZE);
        }
    }
}

INLINE vec mean_product(const Terms *coefficient, At at, const vec *u) {
    vec rows[CELL_SIZE];
    clear(rows, CELL_SIZE);
    add_mass(coefficient, at, u, rows);
    return rows[0];
}

/* What leaves by a side is q·n + τ(u - û) + β·n u. `by_jump` holds -β·n (u - û). `carried_out` gains β·n û. */
OUTLINE void find_flows(const Cells *cells, const Coefficients *own, At at, const State *x, const vec *jump,
                        const vec *by_jump, vec *flows, vec *carried_out) {
    const Geometry *geometry = geometry_of(cells, at.item);
    vec ignored[CELL_SIZE], diffusive[TRACE_SIZE], by_trace[2][TRACE_SIZE], trace[2][TRACE_SIZE];
    FOR(m, TRACE_SIZE) trace[0][m] = x->trace[m], trace[1][m] = splat(m % FACET_SIZE == 0);
    clear(ignored, CELL_SIZE), clear(diffusive, TRACE_SIZE);
    clear(by_trace[0], TRACE_SIZE), clear(by_trace[1], TRACE_SIZE);
    add_flux(geometry, x->q, ignored, diffusive);
    add_stabilisation(own, geometry, at, jump, ignored, diffusive);
    FOR(i, 2) add_convection(&own->velocity, at, x->u, trace[i], ignored, by_trace[i]);
    for (long s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) {
        const int mean = cells->side[s] % FACETS * FACET_SIZE, is_outer = cells->across[cells->side[s]] < 0;
        const vec carried = is_outer ? -by_trace[0][mean] : splat(0);
        vec *flow = flows + (s * at.vectors + at.vector) * 2;
        flow[0] = geometry->volume * (carried - by_jump[mean] - diffusive[mean]);
        flow[1] = is_outer ? -geometry->volume * by_trace[1][mean] : splat(0);
        *carried_out += carried;
    }
}

/* The equations tested with 1, each term on its own. DIVERGENCE is what the velocity makes: (u ∇·β, 1), and its jumps
   between cells. After the rates comes the reaction of u = 1. */
static void balance_cell(const Step *step, const Coefficients *own, At at, vec *rates, vec *flows) {
    const Cells *cells = step->shared->cells;
    const Geometry *geometry = geometry_of(cells, at.item);
    const long index = at.item * at.vectors + at.vector;
    const State *x = (const State *)step->state + index;
    vec jump[TRACE_SIZE], source[CELL_SIZE], transport[CELL_SIZE], by_jump[TRACE_SIZE], one[CELL_SIZE];
    FOR(i, CELL_SIZE) one[i] = splat(i == 0);
    prefetch(x, AHEAD, sizeof(State));
    clear(source, CELL_SIZE), clear(transport, CELL_SIZE), clear(by_jump, TRACE_SIZE);
    find_jump(x, jump);
    add_sources(step, at, source);
    add_convection(&own->velocity, at, x->u, jump, transport, by_jump);

    vec made = -transport[0];
    FOR(f, FACETS) made -= by_jump[f * FACET_SIZE];
    if (cells->side_start[at.item] < cells->side_start[at.item + 1])
        find_flows(cells, own, at, x, jump, by_jump, flows, &made);
    const vec *past = (const vec *)step->past + index * CELL_SIZE;
    rates[STORAGE] +=
        geometry->volume * (mean_product(&own->capacity, at, x->u) - mean_product(&step->capacity, at, past));
    rates[REACTION] += geometry->volume * mean_product(&own->reaction, at, x->u);
    rates[SOURCE] += geometry->volume * source[0];
    rates[DIVERGENCE] += geometry->volume * made;
    rates[BALANCE_COUNT] += geometry->volume * mean_product(&own->reaction, at, one);
}

/* flows: [side][vector][2][lane], of u and then of u = 1 */
static void balance(const Step *step, const Coefficients *own, double *rates, double *flows, int first, int last) {
    for (long cell = first; cell < last; cell++) FOR(v, step->vectors) {
        const At at = {cell, step->shared->cells->zone[cell], v, step->vectors};
        balance_cell(step, own, at, (vec *)rates + v * (BALANCE_COUNT + 1), (vec *)flows);
    }
}
