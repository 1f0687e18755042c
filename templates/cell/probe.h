/* The values of a problem's formulas at points of the cells and of the sides. */
#pragma once
#include "basis.h"
#include "forms.h"

enum { MOST_COMPONENTS = DIM * DIM + RATE_COUNT, FEW_POINTS = 12 };

typedef struct {
    const Sampler *sampler;
    Formula formula, enclosure;
    long cell;
    int facet;
    Places places;
    double x[POINTS * DIM], normal[DIM];
    vec fields[MOST_FIELDS][FACETS];
    int tabulated;                 /* how many points, off the rule, the basis was last found at */
    double points[FEW_POINTS * FACETS], basis[FEW_POINTS * FINE_SIZE];
} Probe;

#define NEW_PROBE(name) Probe name; name.tabulated = 0

/* To up to POINTS points of the same cell. */
INLINE void move(Probe *probe, const double *points, int count) {
    const Sampler *sampler = probe->sampler;
    const double *corners = sampler->cells->corners + probe->cell * FACETS * DIM;
    if (!sampler->is_placeless)
        FOR(p, count) place_point(corners, points + p * FACETS, sampler->inset, probe->x + p * DIM);
    probe->places = (Places){count, probe->x, points, probe->normal, sampler->shared, NULL, (double *)probe->fields,
                             NULL, NULL};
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

/* `solved` holds the values of those at the points. */
OUTLINE void apply_to(Probe *probe, Formula formula, int vector, const vec *solved, vec *values) {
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
    probe->places.solved = (const double *)solved;
    formula(&probe->places, (double *)values);
}

INLINE const vec *solved_on(const Solved *solved, long cell, int vector, int vectors) {
    return (const vec *)solved->values + (solved->per_member ? cell * vectors + vector : cell) * solved->stride;
}

INLINE int is_on_rule(const double *points) {
    return (uintptr_t)points - (uintptr_t)rule_point < sizeof rule_point;
}

/* The cell's basis at the probe's points, in `room` unless it is at hand. */
INLINE const double *basis_at(Probe *probe, double *room) {
    const double *points = probe->places.barycentric;
    const int count = probe->places.count;
    if (is_on_rule(points)) return cell_basis[(points - rule_point[0]) / FACETS];
    if (count <= FEW_POINTS) {
        if (probe->tabulated == count && !memcmp(probe->points, points, count * sizeof *rule_point)) return probe->basis;
        memcpy(probe->points, points, count * sizeof *rule_point);
        probe->tabulated = count, room = probe->basis;
    }
    tabulate(DIM, FINE_SIZE, cell_index, count, points, FACETS, room, FINE_SIZE);
    return room;
}

INLINE const double *facet_basis_at(const Probe *probe, double *room) {
    const double *points = probe->places.barycentric;
    if (is_on_rule(points)) return facet_basis[0];
    double on_facet[probe->places.count][DIM];
    FOR(p, probe->places.count) FOR(i, DIM) on_facet[p][i] = points[p * FACETS + i + (i >= probe->facet)];
    tabulate(DIM - 1, FACET_SIZE, facet_index, probe->places.count, on_facet[0], DIM, room, FACET_SIZE);
    return room;
}

OUTLINE void apply_solved(Probe *probe, Formula formula, int vector, vec *values) {
    const Sampler *sampler = probe->sampler;
    const int count = probe->places.count;
    double room[count * FINE_SIZE], facet_room[count * FACET_SIZE];
    const double *basis = basis_at(probe, room), *on_side = sampler->on_sides ? facet_basis_at(probe, facet_room) : NULL;
    vec at_points[sampler->solved_count][count];
    FOR(n, sampler->solved_count) if (sampler->solved[n]) {
        const Solved *solved = sampler->solved[n];
        const vec *all = solved_on(solved, probe->cell, vector, sampler->vectors), *own = all + solved->first;
        const vec *trace = all + solved->trace + probe->facet * FACET_SIZE;
        if (on_side && solved->trace) FOR(p, count) at_points[n][p] = value_at(on_side + p * FACET_SIZE, trace, FACET_SIZE);
        else if (solved->size == CELL_SIZE) FOR(p, count) at_points[n][p] = value_at(basis + p * FINE_SIZE, own, CELL_SIZE);
        else if (solved->size == FINE_SIZE) FOR(p, count) at_points[n][p] = value_at(basis + p * FINE_SIZE, own, FINE_SIZE);
        else FOR(p, count) at_points[n][p] = own[0];
    }
    apply_to(probe, formula, vector, at_points[0], values);
}

INLINE void apply(Probe *probe, Formula formula, int vector, vec *values) {
    if (probe->sampler->solved_count) apply_solved(probe, formula, vector, values);
    else apply_to(probe, formula, vector, NULL, values);
}

INLINE void evaluate(Probe *probe, int vector, vec *values) { apply(probe, probe->formula, vector, values); }
