/* This file integrates data that the quadrature misses on a whole cell or side: a jump, or a peak between its points.

   Bounds of the formula say where it is rough, and those pieces are halved along their longest edge, level by level.
   Each member has its own pieces, and stops once a level holds more of them than its budget. */
#pragma once
#include "basis.h"
#include "evaluator.h"
#include "shape.h"

enum { DEEPEST = 45, MOST_PIECES = 2 * LANES * MOST_BUDGET, LARGEST_SHAPE = Q_SIZE * Q_SIZE + DIM * DIM + FINE_SIZE };
enum { ROUGHNESS, SPREAD, MAGNITUDE, ENCLOSURE_SIZE };

/* A Piece is a simplex within a cell or a side, with what the formula's bounds say of it. */
typedef struct {
    mask is_rough, is_zero;
    vec error_bound;               /* how far the rule's mean may be off, at worst */
    double corner[FACETS][FACETS]; /* barycentric; on a side, the last repeats the first */
} Piece;

/* A Refiner holds the kind of integral that is wanted, and the room for the pieces. */
typedef struct {
    Evaluator *evaluator;
    int kind, size, vector;
    Piece *pieces;                 /* two levels, made when first needed */
    vec *part;
} Refiner;

/* Bound the formula on a piece, and note for each member whether it is rough or 0 there. */
static void enclose(const Refiner *self, Piece *piece) {
    const double limit = 1 + DEGREE / 2.0;
    vec bounds[ENCLOSURE_SIZE];
    move_to_points(self->evaluator, piece->corner[0], FACETS);
    evaluate_formula(self->evaluator, self->evaluator->enclosure, self->vector, bounds);
    const vec excess = vec_min(bounds[ROUGHNESS] / (4 * limit), splat(1));
    piece->is_rough = (mask)(bounds[ROUGHNESS] > splat(limit));
    piece->is_zero = (mask)(bounds[MAGNITUDE] == splat(0));
    piece->error_bound = bounds[SPREAD] * excess * excess;
}

/* Cut a piece in two across its longest edge. A skew direction decides between equal edges, not the numbering. */
static void halve(const Evaluator *evaluator, const Piece *piece, Piece *halves) {
    static const double skew[3] = {0.7548776662, 0.5698402910, 0.3247179572};
    const int on_side = evaluator->sampler->on_sides;
    const double *corners = evaluator->sampler->cells->corners + evaluator->cell * FACETS * DIM;
    double longest = -1;
    int ends[2] = {0, 1};
    FOR(a, FACETS - on_side) FOR(b, a) {
        double square = 0, along = 0;
        FOR(i, DIM) {
            double edge = 0;
            FOR(vertex, FACETS)
                edge += (piece->corner[a][vertex] - piece->corner[b][vertex]) * (corners[vertex * DIM + i] - corners[i]);
            square += edge * edge, along += skew[i] * edge;
        }
        if (square + 1e-3 * along * along > longest) longest = square + 1e-3 * along * along, ends[0] = a, ends[1] = b;
    }
    FOR(half, 2) {
        halves[half] = *piece;
        FOR(vertex, FACETS)
            halves[half].corner[ends[half]][vertex] = (piece->corner[ends[0]][vertex] + piece->corner[ends[1]][vertex]) / 2;
        if (on_side) FOR(vertex, FACETS) halves[half].corner[DIM][vertex] = halves[half].corner[0][vertex];
    }
}

/* Add the quadrature on a piece, which is this share of the whole, to the shape in some lanes. */
static void add_piece(const Refiner *self, const Piece *piece, mask lanes, double share, vec *shape) {
    if (!any(lanes & ~piece->is_zero)) return;
    Evaluator *evaluator = self->evaluator;
    const int on_side = evaluator->sampler->on_sides, count = on_side ? FACET_POINTS : CELL_POINTS;
    double points[CELL_POINTS][FACETS] = {{0}}, on_facet[CELL_POINTS][DIM] = {{0}}, basis[CELL_POINTS * FINE_SIZE];
    vec values[CELL_POINTS * MOST_COMPONENTS];
    FOR(p, count) {
        const double *own = on_side ? rule_point[CELL_POINTS + p] + 1 : rule_point[p];
        FOR(a, FACETS - on_side) FOR(vertex, FACETS) points[p][vertex] += own[a] * piece->corner[a][vertex];
        if (on_side) FOR(i, DIM) on_facet[p][i] = points[p][i + (i >= evaluator->facet)];
    }
    const int size = self->kind == FINE_LOAD ? FINE_SIZE : CELL_SIZE;
    if (on_side) tabulate(DIM - 1, FACET_SIZE, facet_index, count, on_facet[0], DIM, basis, FACET_SIZE);
    else if (self->kind != MEAN) tabulate(DIM, size, cell_index, count, points[0], FACETS, basis, FINE_SIZE);
    move_to_points(evaluator, points[0], count);
    evaluate(evaluator, self->vector, values);
    if (self->kind == MEAN) FOR(i, self->size) find_moments(CELL_RULE, 1, values + i, self->size, self->part + i);
    else find_shape(self->kind, NULL, basis, values, self->part);
    FOR(i, self->size) shape[i] += choose(lanes, share * self->part[i], splat(0));
}

/* Integrate the shape again, piece by piece, for the members whose data is rough, and add to `error_bound`.

   The evaluator must be aimed at the item, and is moved. Returns 0 if memory ran out. */
OUTLINE int refine(Refiner *self, vec *shape, vec *error_bound) {
    const Evaluator *evaluator = self->evaluator;
    const int on_side = evaluator->sampler->on_sides;
    Piece whole = {.corner = {{0}}};
    FOR(a, FACETS) whole.corner[a][on_side ? a % DIM + (a % DIM >= evaluator->facet) : a] = 1;
    enclose(self, &whole);
    if (!any(whole.is_rough)) return 1;
    if (!self->pieces) self->pieces = aligned_alloc(sizeof(vec), 2 * MOST_PIECES * sizeof(Piece));
    if (!self->part) self->part = aligned_alloc(sizeof(vec), LARGEST_SHAPE * sizeof(vec));
    if (!self->pieces || !self->part) return 0;

    const vec budget = ((const vec *)evaluator->sampler->budget)[self->vector];
    FOR(i, self->size) shape[i] = choose(whole.is_rough, splat(0), shape[i]);
    self->pieces[0] = whole;
    double share = 1;
    for (int depth = 0, count = 1; count; depth++, share /= 2) {
        const Piece *level = self->pieces + depth % 2 * MOST_PIECES;
        Piece *next = self->pieces + (depth + 1) % 2 * MOST_PIECES, halves[2];
        vec rough = splat(0);
        FOR(i, count) rough += choose(level[i].is_rough, splat(1), splat(0));
        const mask goes_on = (mask)(rough <= budget) & (mask)(splat(depth) < splat(DEEPEST));
        int found = 0;
        FOR(i, count) {
            const mask stays = level[i].is_rough & ~goes_on, is_halved = level[i].is_rough & goes_on;
            add_piece(self, level + i, stays, share, shape);
            *error_bound += choose(stays, share * level[i].error_bound, splat(0));
            if (!any(is_halved)) continue;
            halve(evaluator, level + i, halves);
            FOR(half, 2) {
                enclose(self, halves + half);
                add_piece(self, halves + half, is_halved & ~halves[half].is_rough, share / 2, shape);
                halves[half].is_rough &= is_halved;
                if (any(halves[half].is_rough)) next[found++] = halves[half];
            }
        }
        count = found;
    }
    return 1;
}

INLINE void free_refiner(Refiner *self) { free(self->pieces), free(self->part); }
