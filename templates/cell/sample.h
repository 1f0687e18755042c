/* This file gives Python the values of a datum at chosen points. */
#pragma once
#include "refine.h"

/* Set `values`, [listed item][vector][point][component][lane], to the datum. Returns 0 if memory ran out.

   Where the datum is rough on a cell, every point gets its mean, plus a share of that mean's error bound, which stands
   for what is too thin to be seen. */
static int sample(const Sampler *sampler, const int *items, const double *points, int count, double *values, int first,
                  int last) {
    const int components = sampler->components;
    NEW_EVALUATOR(evaluator);
    Refiner refiner = {&evaluator, MEAN, components, 0, NULL, NULL};
    int has_memory = 1;
    for (long i = first; i < last; i++) {
        vec *found = (vec *)values + i * sampler->vectors * count * components;
        aim_at_item(&evaluator, sampler, items[i], points, count);
        FOR(v, sampler->vectors) evaluate(&evaluator, v, found + v * count * components);
        if (evaluator.enclosure && !sampler->on_sides) FOR(v, sampler->vectors) {
            vec mean[MOST_COMPONENTS], error_bound = splat(0), *own = found + v * count * components;
            FOR(c, components) mean[c] = splat(NAN);
            refiner.vector = v;
            has_memory &= refine(&refiner, mean, &error_bound);
            for (int c = 0; c < components; c += DIM + 1) mean[c] += error_bound / BOUND_OVER_ERROR;
            FOR(p, count * components) own[p] = choose((mask)(mean[0] == mean[0]), mean[p % components], own[p]);
        }
    }
    free_refiner(&refiner);
    return has_memory;
}

/* Set `result`, [item][vector][component][lane], to the largest value of each component over the points. */
static void largest(const Sampler *sampler, const double *points, int count, double *result, int first, int last) {
    const int components = sampler->components;
    NEW_EVALUATOR(evaluator);
    vec values[POINTS * MOST_COMPONENTS];
    for (long item = first; item < last; item++) {
        aim_at_item(&evaluator, sampler, item, points, count);
        FOR(v, sampler->vectors) {
            evaluate(&evaluator, v, values);
            FOR(i, components) {
                vec top = values[i];
                for (int p = 1; p < count; p++) top = vec_max(top, values[p * components + i]);
                ((vec *)result)[(item * sampler->vectors + v) * components + i] = top;
            }
        }
    }
}
