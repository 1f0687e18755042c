/* This file reads the user's quantities on one cell. On a side, u is the trace. */
#pragma once
#include "forms.h"
#include "evaluator.h"

/* A Points lists where a quantity is taken, with the basis there. An extreme has no weights. */
typedef struct {
    int count, stride, size;
    const double *places, *basis, *weights;
} Points;

/* Fold a value into a sum, a minimum or a maximum. */
INLINE void gather_value(int kind, vec value, vec *result) {
    *result = kind == LEAST ? vec_min(*result, value) : kind == GREATEST ? vec_max(*result, value) : *result + value;
}

/* Fold a quantity's formula, at some points of a cell or a side, into `result`. */
OUTLINE void read_formula(const Quantity *quantity, At at, int facet, Points points, const vec *coefficients, vec offset,
                          double measure, vec *result) {
    NEW_EVALUATOR(evaluator);
    vec u[POINTS], values[POINTS];
    aim_at_item(&evaluator, quantity->formula, at.item, points.places, 0);
    for (int first = 0; first < points.count; first += POINTS) {
        const int count = points.count - first < POINTS ? points.count - first : POINTS;
        FOR(p, count) u[p] = offset + value_at(points.basis + (first + p) * points.stride, coefficients, points.size);
        move_to_points(&evaluator, points.places + (facet * points.count + first) * FACETS, count);
        evaluator.places.u = (const double *)u;
        evaluate(&evaluator, at.vector, values);
        FOR(p, count)
            gather_value(quantity->kind, points.weights ? measure * points.weights[first + p] * values[p] : values[p], result);
    }
}

/* Fold a quantity on those sides of a cell that it covers into `result`. */
OUTLINE void read_on_sides(const Cells *cells, const Reader *reader, const Quantity *quantity, At at, const State *x,
                           vec offset, vec *result) {
    const Geometry *geometry = geometry_of(cells, at.item);
    const Points rule = {FACET_POINTS, FACET_SIZE, FACET_SIZE, rule_point[CELL_POINTS], facet_basis[0], facet_weight};
    const Points lattice = {reader->side_points, FACET_SIZE, FACET_SIZE, reader->side_places, reader->side_lattice, NULL};
    for (int s = cells->side_start[at.item]; s < cells->side_start[at.item + 1]; s++) {
        const int facet = cells->side[s] % FACETS;
        if (quantity->counts[s])
            read_formula(quantity, (At){s, 0, at.vector, at.vectors}, facet, quantity->kind == INTEGRAL ? rule : lattice,
                         x->trace + facet * FACET_SIZE, offset, geometry->volume * geometry->area[facet], result);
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
        } else if (quantity->formula) {
            const Points rule = {CELL_POINTS, FINE_SIZE, CELL_SIZE, rule_point[0], cell_basis[0], cell_weight};
            const Points lattice = {reader->lattice_points, CELL_SIZE, CELL_SIZE, reader->lattice_places, reader->lattice, NULL};
            read_formula(quantity, at, 0, quantity->kind == INTEGRAL ? rule : lattice, x->u, offset, volume, results + n);
        } else FOR(p, reader->lattice_points) {
            gather_value(quantity->kind, offset + value_at(reader->lattice + p * CELL_SIZE, x->u, CELL_SIZE), results + n);
        }
    }
}
