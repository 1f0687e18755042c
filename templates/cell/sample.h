/* The values of a datum, for the driver. */
#pragma once
#include "refine.h"

/* values: [listed item][vector][point][component][lane]. Where the datum is rough on a cell, every point gets its mean,
   and a share of the doubt, which stands for what is too thin to be seen. Returns 0 if memory ran out. */
static int sample(const Sampler *sampler, const int *items, const double *points, int count, double *values, int first,
                  int last) {
    const int components = sampler->components;
    NEW_PROBE(probe);
    Refiner refiner = {&probe, MEAN, components, 0, NULL, NULL};
    int has_memory = 1;
    for (long i = first; i < last; i++) {
        vec *found = (vec *)values + i * sampler->vectors * count * components;
        aim(&probe, sampler, items[i], points, count);
        FOR(v, sampler->vectors) evaluate(&probe, v, found + v * count * components);
        if (probe.enclosure && !sampler->on_sides) FOR(v, sampler->vectors) {
            vec mean[MOST_COMPONENTS], doubt = splat(0), *own = found + v * count * components;
            FOR(c, components) mean[c] = splat(NAN);
            refiner.vector = v;
            has_memory &= refine(&refiner, mean, &doubt);
            for (int c = 0; c < components; c += DIM + 1) mean[c] += doubt / DOUBT_OVER_ERROR;
            FOR(p, count * components) own[p] = choose((mask)(mean[0] == mean[0]), mean[p % components], own[p]);
        }
    }
    release(&refiner);
    return has_memory;
}

/* The largest value of each component over the points: [item][vector][component][lane]. */
static void largest(const Sampler *sampler, const double *points, int count, double *result, int first, int last) {
    const int components = sampler->components;
    NEW_PROBE(probe);
    vec values[POINTS * MOST_COMPONENTS];
    for (long item = first; item < last; item++) {
        aim(&probe, sampler, item, points, count);
        FOR(v, sampler->vectors) {
            evaluate(&probe, v, values);
            FOR(i, components) {
                vec top = values[i];
                for (int p = 1; p < count; p++) top = vec_max(top, values[p * components + i]);
                ((vec *)result)[(item * sampler->vectors + v) * components + i] = top;
            }
        }
    }
}
