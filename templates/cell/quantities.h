/* This file reads the user's quantities on one cell. On a side, u is the trace. */
#pragma once
#include "climb.h"
#include "forms.h"
#include "evaluator.h"

/* A Points lists where a quantity is taken, with the basis there. An extreme has no weights. */
typedef struct {
    int count, stride, size;
    const double *places, *basis, *weights;
} Points;

/* A Patch is a cell or one of its sides, with the polynomial that u is there. */
typedef struct {
    const Quantity *quantity;
    At at;
    int facet; /* FACETS for the cell itself */
    const vec *coefficients;
    vec offset;
} Patch;

/* Set `values` to a quantity's formula at some points of a patch. */
OUTLINE void sample_patch(const Patch *patch, Points points, vec *values) {
    FOR(p, points.count) values[p] = patch->offset + value_at(points.basis + p * points.stride, patch->coefficients, points.size);
    if (!patch->quantity->formula) return;
    NEW_EVALUATOR(evaluator);
    vec u[POINTS];
    aim_at_item(&evaluator, patch->quantity->formula, patch->at.item, points.places, 0);
    for (int first = 0; first < points.count; first += POINTS) {
        const int count = points.count - first < POINTS ? points.count - first : POINTS;
        FOR(p, count) u[p] = values[first + p];
        move_to_points(&evaluator, points.places + first * FACETS, count);
        evaluator.places.u = (const double *)u;
        evaluate(&evaluator, patch->at.vector, values + first);
    }
}

/* Set `values` to a quantity's formula at points that are barycentric in the patch itself. */
INLINE void sample_anywhere(const Patch *patch, int count, double (*samples)[MOST_CORNERS], vec *values) {
    const int facet = patch->facet, size = facet < FACETS ? FACET_SIZE : CELL_SIZE;
    double places[MOST_SAMPLES][FACETS], basis[MOST_SAMPLES * CELL_SIZE];
    FOR(p, count) FOR(i, FACETS) places[p][i] = i == facet ? 0 : samples[p][i - (i > facet)];
    tabulate(DIM - (facet < FACETS), size, facet < FACETS ? facet_index : cell_index, count, samples[0], MOST_CORNERS, basis, size);
    sample_patch(patch, (Points){count, size, size, places[0], basis, NULL}, values);
}

/* Take each lane's climb of `sign` times the formula to its end. Lanes that want the same samples share them. */
OUTLINE void climb_patch(const Patch *patch, double sign, Climb *climbs) {
    const int corners = FACETS - (patch->facet < FACETS);
    FOR(round, MOST_CLIMBS) {
        int is_served[LANES] = {0};
        FOR(first, LANES) if (climbs[first].scale > 0 && !is_served[first]) {
            const Climb leader = climbs[first];
            double samples[MOST_SAMPLES][MOST_CORNERS] = {{0}}, own[MOST_SAMPLES];
            vec values[MOST_SAMPLES];
            const int count = place_samples(&leader, corners, samples);
            sample_anywhere(patch, count, samples, values);
            FOR(lane, LANES) if (!is_served[lane] && !memcmp(climbs + lane, &leader, offsetof(Climb, best))) {
                FOR(p, count) own[p] = sign * values[p][lane];
                advance_climb(climbs + lane, corners, samples, own);
                is_served[lane] = 1;
            }
        }
    }
}

/* Fold the extreme of a quantity's formula on a patch into `result`.

   A lane climbs from its best point if the patch may beat the result, that is, by rising half its range above that
   point. No climb counts beyond that ceiling, so the result does not depend on the order of the patches. */
OUTLINE void find_extreme(const Patch *patch, Points lattice, Points rule, vec *result) {
    const double sign = patch->quantity->kind == GREATEST ? 1 : -1;
    const int is_side = patch->facet < FACETS, has_inside = DIM > is_side && (DEGREE > 1 || patch->quantity->formula);
    const int count = lattice.count + (has_inside && DEGREE <= 1 ? rule.count : 0); /* that lattice is the corners */
    vec values[count], high = splat(-INFINITY), low = splat(INFINITY);
    sample_patch(patch, lattice, values);
    if (count > lattice.count) sample_patch(patch, rule, values + lattice.count);
    FOR(p, count) high = vec_max(high, sign * values[p]), low = vec_min(low, sign * values[p]);
    const vec range = high - low, ceiling = high + range / 2;
    const mask may_win = (mask)(ceiling > sign * *result) & (mask)(range > 1e-9 * vec_max(high, -high));
    if (has_inside && any(may_win)) {
        Climb climbs[LANES] = {0};
        FOR(lane, LANES) if (may_win[lane]) {
            Climb *climb = climbs + lane;
            int p = 0;
            while (sign * values[p][lane] < high[lane]) p++;
            const double *place = p < lattice.count ? lattice.places + p * FACETS : rule.places + (p - lattice.count) * FACETS;
            FOR(i, FACETS - is_side) climb->centre[i] = climb->best[i] = place[i + (i >= patch->facet)];
            climb->scale = 0.5, climb->height = high[lane];
            climb->tolerance = 1e-10 * range[lane] + 1e-14 * fabs(high[lane]);
        }
        climb_patch(patch, sign, climbs);
        FOR(lane, LANES) if (may_win[lane]) high[lane] = fmin(climbs[lane].height, ceiling[lane]);
    }
    *result = sign * vec_max(sign * *result, high);
}

/* Fold a quantity on a patch into `result`. */
INLINE void read_patch(const Patch *patch, Points lattice, Points rule, double measure, vec *result) {
    if (patch->quantity->kind != INTEGRAL) {
        find_extreme(patch, lattice, rule, result);
        return;
    }
    vec values[POINTS];
    sample_patch(patch, rule, values);
    FOR(p, rule.count) *result += measure * rule.weights[p] * values[p];
}

/* Fold a quantity on those sides of a cell that it covers into `result`. */
OUTLINE void read_on_sides(const Cells *cells, const Reader *reader, const Quantity *quantity, At at, const State *x,
                           vec offset, vec *result) {
    const Geometry *geometry = geometry_of(cells, at.item);
    for (int s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) if (quantity->counts[s]) {
        const int facet = cells->side[s] % FACETS, count = reader->side_points;
        const double *on_rule = rule_point[CELL_POINTS + facet * FACET_POINTS], *places = reader->side_places + facet * count * FACETS;
        const Points rule = {FACET_POINTS, FACET_SIZE, FACET_SIZE, on_rule, facet_basis[0], facet_weight};
        const Points lattice = {count, FACET_SIZE, FACET_SIZE, places, reader->side_lattice, NULL};
        const Patch side = {quantity, {s, 0, at.vector, at.vectors}, facet, x->trace + facet * FACET_SIZE, offset};
        read_patch(&side, lattice, rule, geometry->volume * geometry->area[facet], result);
    }
}

/* Fold one cell's share of each quantity into `results`. */
OUTLINE void read_quantities(const Cells *cells, const Reader *reader, const Reading *reading, At at, const State *x,
                             vec *results) {
    const vec offset = ((const vec *)reading->offset)[at.vector];
    const double volume = geometry_of(cells, at.item)->volume;
    FOR(n, reading->count) {
        const Quantity *quantity = reading->quantities + n;
        if (!quantity->counts) {
            continue;
        } else if (quantity->on_sides) {
            if (cells->side_start[at.item] < cells->side_start[at.item + 1])
                read_on_sides(cells, reader, quantity, at, x, offset, results + n);
        } else if (!quantity->counts[at.item]) {
            continue;
        } else if (quantity->factor.count) {
            EACH_TERM(&quantity->factor, at, CELL_SIZE,
                vec sum = shape[0] * offset;
                FOR(i, CELL_SIZE) sum += shape[i] * x->u[i];
                results[n] += volume * weight * sum)
        } else {
            const Points rule = {CELL_POINTS, FINE_SIZE, CELL_SIZE, rule_point[0], cell_basis[0], cell_weight};
            const Points lattice = {reader->lattice_points, CELL_SIZE, CELL_SIZE, reader->lattice_places, reader->lattice, NULL};
            read_patch(&(Patch){quantity, at, FACETS, x->u, offset}, lattice, rule, volume, results + n);
        }
    }
}
