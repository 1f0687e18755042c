/* The values of a problem's formulas at points of the cells and of the sides. */
#pragma once
#include "geometry.h"

enum { MOST_COMPONENTS = DIM * DIM + 1 };

typedef struct {
    const Sampler *sampler;
    Formula formula, enclosure;
    long cell;
    int facet;
    Places places;
    double x[POINTS * DIM], normal[DIM];
    vec fields[MOST_FIELDS][FACETS];
} Probe;

/* To up to POINTS points of the same cell. */
INLINE void move(Probe *probe, const double *points, int count) {
    const Sampler *sampler = probe->sampler;
    const double *corners = sampler->cells->corners + probe->cell * FACETS * DIM;
    FOR(p, count) place_point(corners, points + p * FACETS, sampler->inset, probe->x + p * DIM);
    probe->places = (Places){count, probe->x, points, probe->normal, sampler->shared, NULL, (double *)probe->fields,
                             NULL};
}

/* Aim at points of an item. On a side, `points` holds `count` of them for each facet in turn. */
OUTLINE void aim(Probe *probe, const Sampler *sampler, int item, const double *points, int count) {
    const Cells *cells = sampler->cells;
    const int zone = (sampler->on_sides ? cells->side_zone : cells->zone)[item];
    probe->sampler = sampler;
    probe->cell = sampler->on_sides ? cells->side[item] / FACETS : item;
    probe->facet = sampler->on_sides ? cells->side[item] % FACETS : 0;
    probe->formula = sampler->formulas[zone];
    probe->enclosure = sampler->enclosures ? sampler->enclosures[zone] : NULL;
    if (sampler->on_sides) {
        const Geometry *geometry = geometry_of(cells, probe->cell);
        scaled_normal(geometry, probe->facet, probe->normal);
        FOR(i, DIM) probe->normal[i] /= geometry->area[probe->facet];
    }
    move(probe, points + probe->facet * count * FACETS, count);
}

OUTLINE void apply(Probe *probe, Formula formula, int vector, vec *values) {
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
    formula(&probe->places, (double *)values);
}

INLINE void evaluate(Probe *probe, int vector, vec *values) { apply(probe, probe->formula, vector, values); }
