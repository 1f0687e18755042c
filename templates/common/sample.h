/* The values of a problem's formulas at points of the cells and of the sides. */
#pragma once
#include "geometry.h"

enum { MOST_COMPONENTS = DIM * DIM + 1 };

typedef struct {
    const Sampler *sampler;
    Formula formula;
    long cell;
    Places places;
    double x[POINTS * DIM], normal[DIM];
    vec fields[MOST_FIELDS][FACETS];
} Probe;

/* Aim at up to POINTS points of an item. On a side, `points` holds `count` of them for each facet in turn. */
static void aim(Probe *probe, const Sampler *sampler, int item, const double *points, int count) {
    const Cells *cells = sampler->cells;
    probe->sampler = sampler;
    probe->cell = sampler->on_sides ? cells->side[item] / FACETS : item;
    probe->formula = sampler->formulas[(sampler->on_sides ? cells->side_zone : cells->zone)[item]];
    if (sampler->on_sides) {
        const int facet = cells->side[item] % FACETS;
        const Geometry *geometry = geometry_of(cells, probe->cell);
        points += facet * count * FACETS;
        scaled_normal(geometry, facet, probe->normal);
        FOR(i, DIM) probe->normal[i] /= geometry->area[facet];
    }
    const double *corners = cells->corners + probe->cell * FACETS * DIM;
    FOR(p, count) place_point(corners, points + p * FACETS, sampler->inset, probe->x + p * DIM);
    probe->places = (Places){count, probe->x, points, probe->normal, sampler->shared, NULL, (double *)probe->fields};
}

static void evaluate(Probe *probe, int vector, vec *values) {
    const Sampler *sampler = probe->sampler;
    FOR(n, sampler->field_count) {
        const Field *field = sampler->fields + n;
        FOR(vertex, field->on_points ? FACETS : 1) {
            const long index = field->on_points ? sampler->cells->vertices[probe->cell * FACETS + vertex]
                                                : sampler->cells->number[probe->cell];
            probe->fields[n][vertex] =
                field->per_member ? ((const vec *)field->values)[index * sampler->vectors + vector]
                                  : splat(field->values[index]);
        }
    }
    probe->places.member = sampler->members + (long)vector * sampler->parameters * LANES;
    probe->formula(&probe->places, (double *)values);
}

INLINE int all_finite(const vec *values, int count) {
    mask bad = {0};
    FOR(i, count) bad |= (mask)(values[i] * 0 != splat(0));
    return !any(bad);
}

/* values: [listed item][vector][point][component][lane] */
static void sample(const Sampler *sampler, const int *items, const double *points, int count, double *values, int first,
                   int last) {
    Probe probe;
    for (long i = first; i < last; i++) {
        aim(&probe, sampler, items[i], points, count);
        FOR(v, sampler->vectors)
            evaluate(&probe, v, (vec *)values + (i * sampler->vectors + v) * count * sampler->components);
    }
}

/* The largest value of each component over the points: [item][vector][component][lane]. */
static void largest(const Sampler *sampler, const double *points, int count, double *result, int first, int last) {
    const int components = sampler->components;
    Probe probe;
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
