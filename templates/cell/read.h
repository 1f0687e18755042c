/* This file reads the outputs and the mass balance of a solve off each cell, while a sweep has it at hand.

   The balance is the equations tested with 1, each term on its own. */
#pragma once
#include "postprocess.h"
#include "quantities.h"

/* Return the sums of a reading to which a cell adds. */
INLINE vec *reading_at(const Reader *reader, const Reading *reading, At at) {
    return (vec *)reading->sums + ((long)reader->part[at.item] * at.vectors + at.vector) * reader->size;
}

/* Add (s u⁻/Δt + f, v) to `cell`, and its share to the balance if the solve is to be read. */
INLINE void add_loads(const Loads *loads, const Cells *cells, const Reader *reader, const Reading *reading, At at,
                      const vec *past, vec *cell) {
    add_sources(loads, at, cell);
    const vec source = cell[0];
    cell[0] = splat(-0.0);
    add_mass(&loads->capacity, at, past, cell);
    if (reading && !reading->only) {
        vec *sums = reading_at(reader, reading, at);
        sums[SOURCE] += geometry_of(cells, at.item)->volume * source;
        sums[STORAGE] -= geometry_of(cells, at.item)->volume * cell[0];
    }
    cell[0] += source;
}

INLINE int has_sides(const Cells *cells, long cell) { return cells->side_start[cell] < cells->side_start[cell + 1]; }

/* Return the mean of σ u on a cell, and set `mean` to that of the coefficient σ. */
INLINE vec mean_product(const Terms *coefficient, At at, const vec *u, vec *mean) {
    vec sum = splat(0);
    *mean = splat(0);
    if (coefficient->size == 1) return (*mean = cellwise_value(coefficient, at)) * u[0];
    EACH_TERM(coefficient, at, MASS_SIZE,
        *mean += weight * shape[0];
        FOR(i, CELL_SIZE) sum += shape[triangle_index[i][0]] * (weight * u[i]))
    return sum;
}

/* Return the u that the velocity makes: (u ∇·β, 1) and its jumps between cells, less what crosses the boundary. */
INLINE vec made_by_flow(const Terms *velocity, At at, const vec *u, const vec *jump) {
    vec made = splat(0);
    EACH_TERM(velocity, at, CONVECTION_SIZE,
        vec inside = splat(0), across = splat(0);
        UNROLLED(j, CELL_SIZE - 1) inside += shape[j] * u[j + 1];
        UNROLLED(m, FACET_SIZE) UNROLLED(f, FACETS)
            across += shape[TRANSPORT_SIZE + f * FACET_MASS_SIZE + m * (m + 1) / 2] * jump[f * FACET_SIZE + m];
        made += weight * (across - inside))
    return made;
}

/* Add what leaves by each of a cell's sides with a condition, q·n + τ(u - û) + β·n u, to its boundary's flow. */
OUTLINE void read_flows(const Cells *cells, const Reader *reader, const Coefficients *own, At at, const State *x,
                        const vec *jump, vec *sums) {
    const Geometry *geometry = geometry_of(cells, at.item);
    enum { TRACE, ONE, JUMP };
    vec ignored[CELL_SIZE], diffusive[TRACE_SIZE], carried[3][TRACE_SIZE], inward[3][TRACE_SIZE];
    FOR(m, TRACE_SIZE)
        carried[TRACE][m] = x->trace[m], carried[ONE][m] = splat(m % FACET_SIZE == 0), carried[JUMP][m] = jump[m];
    clear(ignored, CELL_SIZE), clear(diffusive, TRACE_SIZE);
    add_flux(geometry, x->q, ignored, diffusive);
    add_stabilisation(own, geometry, at, jump, ignored, diffusive);
    FOR(i, 3) clear(inward[i], TRACE_SIZE), add_convection(&own->velocity, at, x->u, carried[i], ignored, inward[i]);
    for (long s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) {
        const int mean = cells->side[s] % FACETS * FACET_SIZE;
        const double outer = cells->across[cells->side[s]] < 0 ? geometry->volume : 0;
        vec *flow = sums + reader->first_flow + 2 * reader->boundary[s];
        flow[0] -= outer * inward[TRACE][mean] + geometry->volume * (inward[JUMP][mean] + diffusive[mean]);
        flow[1] -= outer * inward[ONE][mean];
        sums[DIVERGENCE] -= outer * inward[TRACE][mean];
    }
}

INLINE int has_probes(const Reader *reader, long cell) {
    return reader->probe_start[cell] < reader->probe_start[cell + 1];
}

/* Add u, or u*, to the sums of the probes that lie in a cell. */
OUTLINE void read_probes(const Cells *cells, const Reader *reader, const Terms *c, At at, const State *x, vec *sums) {
    const int size = reader->of_star ? FINE_SIZE : CELL_SIZE;
    vec star[FINE_SIZE];
    if (reader->of_star) {
        double inverse[SLOPES * SLOPES];
        invert_stiffness(geometry_of(cells, at.item), inverse);
        find_u_star(geometry_of(cells, at.item), inverse, resistance_of(cells, c), at, x, star);
    }
    for (long p = reader->probe_start[at.item]; p < reader->probe_start[at.item + 1]; p++)
        sums[FIRST_PROBE + reader->probe[p]] +=
            value_at(reader->probe_basis + p * size, reader->of_star ? star : x->u, size);
}

/* Add a cell's integral and squared norm, weighted by the 2πx of an axisymmetric problem. */
OUTLINE void read_ring_norms(const Reader *reader, At at, double volume, const vec *u, vec *sums) {
    vec weighted[CELL_SIZE];
    clear(weighted, CELL_SIZE);
    add_mass(&reader->ring, at, u, weighted);
    sums[INTEGRAL] += volume * weighted[0];
    FOR(i, CELL_SIZE) sums[SQUARE] += volume * weighted[i] * u[i];
}

INLINE int reads_flux(const Cells *cells, const Reader *reader, long cell) {
    return has_sides(cells, cell) || has_probes(reader, cell);
}

INLINE int is_read(const Reading *reading, long cell) { return reading && (!reading->only || reading->only[cell]); }

/* Fold a cell's integral, squared norm and extremes of u into `sums`. */
INLINE void read_norms(const Reader *reader, At at, double volume, const State *x, vec *sums) {
    vec least = sums[LEAST], greatest = sums[GREATEST];
    if (reader->ring.count) read_ring_norms(reader, (At){at.item, at.zone, 0, 1}, volume, x->u, sums);
    else sums[INTEGRAL] += volume * x->u[0], sums[SQUARE] += volume * sum_of_squares(x->u, CELL_SIZE);
    FOR(p, DEGREE > 1 ? reader->lattice_points : DEGREE ? FACETS : 1) { /* a NaN shows in the norm */
        const vec value = value_at(reader->lattice + p * CELL_SIZE, x->u, CELL_SIZE);
        least = choose((mask)(value < least), value, least);
        greatest = choose((mask)(value > greatest), value, greatest);
    }
    sums[LEAST] = least, sums[GREATEST] = greatest;
}

/* Add all of a cell's outputs to a reading. The state needs its q only where `reads_flux` says so. */
INLINE void read_cell(const Cells *cells, const Reader *reader, const Coefficients *own, const Reading *reading, At at,
                      const State *x, const vec *jump) {
    const double volume = geometry_of(cells, at.item)->volume;
    vec *sums = reading_at(reader, reading, at), mean;
    if (!reading->skips_norms) read_norms(reader, at, volume, x, sums);
    if (has_sides(cells, at.item)) read_flows(cells, reader, own, at, x, jump, sums);
    if (has_probes(reader, at.item)) read_probes(cells, reader, &own->c, at, x, sums);
    if (reading->count) read_quantities(cells, reader, reading, at, x, sums + reader->first_quantity);
    if (reading->only) return;
    sums[STORAGE] += volume * mean_product(&own->capacity, at, x->u, &mean);
    if (own->reaction.count) {
        sums[REACTION] += volume * mean_product(&own->reaction, at, x->u, &mean);
        sums[UNIT_REACTION] += volume * mean;
    }
    if (own->velocity.count) sums[DIVERGENCE] += volume * made_by_flow(&own->velocity, at, x->u, jump);
}

/* Read the outputs of stored states on all cells. */
OUTLINE void read_states(const Cells *cells, const Reader *reader, const Coefficients *own, int vectors,
                         const double *state, const Reading *reading) {
    for (long cell = 0; cell < cells->count; cell++) FOR(v, vectors) {
        const State *x = (const State *)state + cell * vectors + v;
        vec jump[TRACE_SIZE];
        find_jump(x, jump);
        read_cell(cells, reader, own, reading, (At){cell, cells->zone[cell], v, vectors}, x, jump);
    }
}
