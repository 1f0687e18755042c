/* This file evaluates a problem's formulas at points of the cells and of the sides. */
#pragma once
#include "basis.h"
#include "forms.h"

enum { MOST_COMPONENTS = DIM * DIM + RATE_COUNT, FEW_POINTS = 12 };

/* An Evaluator is aimed at some points of one cell or side, and holds what the formulas read there. */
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
} Evaluator;

#define NEW_EVALUATOR(name) Evaluator name; name.tabulated = 0

/* Move the evaluator to other points of the same cell, of which there may be POINTS. */
INLINE void move_to_points(Evaluator *self, const double *points, int count) {
    const Sampler *sampler = self->sampler;
    const double *corners = sampler->cells->corners + self->cell * FACETS * DIM;
    if (!sampler->is_placeless)
        FOR(p, count) place_point(corners, points + p * FACETS, sampler->inset, self->x + p * DIM);
    self->places = (Places){count, self->x, points, self->normal, sampler->shared, NULL, (double *)self->fields,
                             NULL, NULL};
}

/* Aim the evaluator at points of a cell or a side. For a side, `points` holds `count` for each facet in turn. */
OUTLINE void aim_at_item(Evaluator *self, const Sampler *sampler, int item, const double *points, int count) {
    const Cells *cells = sampler->cells;
    const int zone = (sampler->on_sides ? cells->side_zone : cells->zone)[item];
    self->sampler = sampler;
    self->cell = sampler->on_sides ? cells->side[item] / FACETS : item;
    self->facet = sampler->on_sides ? cells->side[item] % FACETS : 0;
    self->formula = sampler->formulas[zone];
    self->enclosure = sampler->enclosures ? sampler->enclosures[zone] : NULL;
    if (sampler->on_sides) {
        const Geometry *geometry = geometry_of(cells, self->cell);
        scaled_normal(geometry, self->facet, self->normal);
        FOR(i, DIM) self->normal[i] /= geometry->area[self->facet];
    }
    move_to_points(self, points + self->facet * count * FACETS, count);
}

/* Call a formula for one vector of members. `solved` holds the values of the solutions that it reads. */
OUTLINE void call_formula(Evaluator *self, Formula formula, int vector, const vec *solved, vec *values) {
    const Sampler *sampler = self->sampler;
    FOR(n, sampler->field_count) {
        const Field *field = sampler->fields + n;
        FOR(vertex, field->on_points ? FACETS : 1) {
            const long index = field->on_points ? sampler->cells->vertices[self->cell * FACETS + vertex]
                                                : sampler->cells->number[self->cell];
            self->fields[n][vertex] =
                field->per_member ? ((const vec *)field->values)[index * sampler->vectors + vector]
                                  : splat(field->values[index]);
        }
    }
    self->places.member = sampler->members + (long)vector * sampler->parameters * LANES;
    self->places.solved = (const double *)solved;
    formula(&self->places, (double *)values);
}

/* Return where a solution's coefficients on a cell start. */
INLINE const vec *solved_on(const Solved *solved, long cell, int vector, int vectors) {
    return (const vec *)solved->values + (solved->per_member ? cell * vectors + vector : cell) * solved->stride;
}

/* Return whether a pointer leads into the table of quadrature points. */
INLINE int is_on_rule(const double *points) {
    return (uintptr_t)points - (uintptr_t)rule_point < sizeof rule_point;
}

/* Return the cell's basis at the evaluator's points. It is put in `room` unless a table has it. */
INLINE const double *basis_at(Evaluator *self, double *room) {
    const double *points = self->places.barycentric;
    const int count = self->places.count;
    if (is_on_rule(points)) return cell_basis[(points - rule_point[0]) / FACETS];
    if (count <= FEW_POINTS) {
        if (self->tabulated == count && !memcmp(self->points, points, count * sizeof *rule_point)) return self->basis;
        memcpy(self->points, points, count * sizeof *rule_point);
        self->tabulated = count, room = self->basis;
    }
    tabulate(DIM, FINE_SIZE, cell_index, count, points, FACETS, room, FINE_SIZE);
    return room;
}

/* Return the facet's basis at the evaluator's points. It is put in `room` unless a table has it. */
INLINE const double *facet_basis_at(const Evaluator *self, double *room) {
    const double *points = self->places.barycentric;
    if (is_on_rule(points)) return facet_basis[0];
    double on_facet[self->places.count][DIM];
    FOR(p, self->places.count) FOR(i, DIM) on_facet[p][i] = points[p * FACETS + i + (i >= self->facet)];
    tabulate(DIM - 1, FACET_SIZE, facet_index, self->places.count, on_facet[0], DIM, room, FACET_SIZE);
    return room;
}

/* Evaluate the solutions that a formula reads at the points, and then the formula. */
OUTLINE void evaluate_with_solutions(Evaluator *self, Formula formula, int vector, vec *values) {
    const Sampler *sampler = self->sampler;
    const int count = self->places.count;
    double room[count * FINE_SIZE], facet_room[count * FACET_SIZE];
    const double *basis = basis_at(self, room), *on_side = sampler->on_sides ? facet_basis_at(self, facet_room) : NULL;
    vec at_points[sampler->solved_count][count];
    FOR(n, sampler->solved_count) if (sampler->solved[n]) {
        const Solved *solved = sampler->solved[n];
        const vec *all = solved_on(solved, self->cell, vector, sampler->vectors), *own = all + solved->first;
        const vec *trace = all + solved->trace + self->facet * FACET_SIZE;
        if (on_side && solved->trace) FOR(p, count) at_points[n][p] = value_at(on_side + p * FACET_SIZE, trace, FACET_SIZE);
        else if (solved->size == CELL_SIZE) FOR(p, count) at_points[n][p] = value_at(basis + p * FINE_SIZE, own, CELL_SIZE);
        else if (solved->size == FINE_SIZE) FOR(p, count) at_points[n][p] = value_at(basis + p * FINE_SIZE, own, FINE_SIZE);
        else FOR(p, count) at_points[n][p] = own[0];
    }
    call_formula(self, formula, vector, at_points[0], values);
}

/* Set `values` to those of any formula at the evaluator's points. */
INLINE void evaluate_formula(Evaluator *self, Formula formula, int vector, vec *values) {
    if (self->sampler->solved_count) evaluate_with_solutions(self, formula, vector, values);
    else call_formula(self, formula, vector, NULL, values);
}

/* Set `values` to those of the datum at the evaluator's points. */
INLINE void evaluate(Evaluator *self, int vector, vec *values) {
    evaluate_formula(self, self->formula, vector, values);
}
