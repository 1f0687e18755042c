/* This file integrates formulas against the basis on all cells or sides, which gives the shapes of Terms. */
#pragma once
#include "refine.h"

/* Integrate a datum on some items, and return the first on which a value is not finite.

   Returns -1 if there is none, or -2 if memory ran out. Data that may be rough adds to `totals`, [vector][SEEN or
   ERROR_BOUND][lane], the size of its integral and a bound on that integral's error. */
static int integrate(const Sampler *sampler, int kind, int size, int per_member, double *shapes, double *totals,
                     int first, int last) {
    const int on_sides = sampler->on_sides;
    const int count = on_sides ? FACET_POINTS : kind == CELLWISE ? 1 : kind == CONVECTION ? POINTS : CELL_POINTS;
    const double *basis = on_sides ? (const double *)facet_basis : (const double *)cell_basis;
    vec values[POINTS * MOST_COMPONENTS], *one_shape = aligned_alloc(sizeof(vec), size * sizeof(vec));
    NEW_EVALUATOR(evaluator);
    Refiner refiner = {&evaluator, kind, size, 0, NULL, NULL};
    int fault = one_shape ? -1 : -2;
    for (long item = first; item < last && fault == -1; item++) {
        const int vectors = per_member ? sampler->vectors : 1;
        aim_at_item(&evaluator, sampler, item, rule_point[on_sides ? CELL_POINTS : 0], count);
        const Geometry *geometry = geometry_of(sampler->cells, evaluator.cell);
        vec *found = per_member ? (vec *)shapes + item * vectors * size : one_shape;
        FOR(v, vectors) {
            evaluate(&evaluator, v, values);
            if (!all_finite(values, count * sampler->components)) fault = item;
            find_shape(kind, geometry, basis, values, found + v * size);
        }
        if (sampler->enclosures) FOR(v, vectors) {
            const double measure = geometry->volume * (on_sides ? geometry->area[evaluator.facet] : 1);
            vec error_bound = splat(0), *shape = found + v * size, *sums = (vec *)totals + v * TOTAL_COUNT;
            refiner.vector = v;
            if (evaluator.enclosure && !refine(&refiner, shape, &error_bound)) fault = -2;
            else if (!all_finite(shape, 1)) fault = item;
            sums[SEEN] += measure * vec_max(shape[0], -shape[0]);
            sums[ERROR_BOUND] += measure * error_bound;
        }
        if (!per_member) FOR(i, size) shapes[item * size + i] = one_shape[i][0];
    }
    free_refiner(&refiner), free(one_shape);
    return fault;
}

/* Add to sums[item] a coefficient's terms, summed over all members. */
static void sum_members(const Terms *terms, const int *zone, int vectors, double *sums, int first, int last) {
    for (long item = first; item < last; item++) FOR(i, terms->size) {
        vec sum = splat(0);
        FOR(v, vectors) EACH_TERM(terms, ((At){item, zone[item], v, vectors}), terms->size, sum += weight * shape[i])
        sums[item * terms->size + i] += lane_sum(sum);
    }
}
