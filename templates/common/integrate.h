/* The shapes of Terms: means of a formula against the basis, by quadrature. */
#pragma once
#include "forms.h"
#include "sample.h"

/* A basis at the points of a rule. */
typedef struct {
    int points, stride;
    const double *weight, *basis;
} Rule;

#define CELL_RULE ((Rule){CELL_POINTS, FINE_SIZE, cell_weight, (const double *)cell_basis})
#define FACET_RULE ((Rule){FACET_POINTS, FACET_SIZE, facet_weight, (const double *)facet_basis})

/* mean(f ψ_i), with every `step`-th of the values as f. */
INLINE void find_moments(Rule rule, const int size, const vec *values, int step, vec *moments) {
    clear(moments, size);
    FOR(p, rule.points) {
        const vec weighted = rule.weight[p] * values[p * step];
        FOR(i, size) moments[i] += rule.basis[p * rule.stride + i] * weighted;
    }
}

/* mean(f ψ_i ψ_j), as a lower triangle. */
INLINE void find_mass(Rule rule, const int size, const vec *values, int step, vec *triangle) {
    FOR(i, size) {
        vec product[CELL_POINTS], row[CELL_SIZE];
        FOR(p, rule.points) product[p] = rule.basis[p * rule.stride + i] * values[p * step];
        find_moments(rule, size, product, 1, row);
        FOR(j, i + 1) *triangle++ = row[j];
    }
}

OUTLINE void find_cell_mass(const vec *values, int step, vec *triangle) {
    find_mass(CELL_RULE, CELL_SIZE, values, step, triangle);
}

OUTLINE void find_facet_mass(const vec *values, vec *triangle) {
    find_mass(FACET_RULE, FACET_SIZE, values, 1, triangle);
}

OUTLINE void find_tensor_mass(const vec *values, vec *matrix) {
    vec triangle[MASS_SIZE];
    FOR(a, DIM) FOR(b, DIM) {
        find_cell_mass(values + a * DIM + b, DIM * DIM, triangle);
        FOR(i, CELL_SIZE) FOR(j, CELL_SIZE)
            matrix[(a * CELL_SIZE + i) * Q_SIZE + b * CELL_SIZE + j] = triangle[triangle_index[i][j]];
    }
}

/* `velocity` holds β at the cell's points, then at each facet's. */
OUTLINE void find_convection(const Geometry *geometry, const vec *velocity, vec *shape) {
    vec along[CELL_POINTS][DIM], values[CELL_POINTS], column[CELL_SIZE];
    FOR(p, CELL_POINTS) FOR(a, DIM) {
        along[p][a] = splat(0);
        FOR(i, DIM) along[p][a] += geometry->gradient[a][i] * velocity[p * DIM + i];
    }
    for (int j = 1; j < CELL_SIZE; j++) {
        clear(values, CELL_POINTS);
        FOR(p, CELL_POINTS) FOR(a, DIM) values[p] += cell_slope[p][a][j] * along[p][a];
        find_moments(CELL_RULE, CELL_SIZE, values, 1, column);
        FOR(i, CELL_SIZE) shape[i * (CELL_SIZE - 1) + j - 1] = column[i];
    }
    FOR(f, FACETS) {
        double normal[DIM];
        scaled_normal(geometry, f, normal);
        clear(values, FACET_POINTS);
        FOR(p, FACET_POINTS) FOR(i, DIM)
            values[p] += normal[i] * velocity[(CELL_POINTS + f * FACET_POINTS + p) * DIM + i];
        find_facet_mass(values, shape + TRANSPORT_SIZE + f * FACET_MASS_SIZE);
    }
}

static void find_shape(int kind, const Geometry *geometry, const vec *values, vec *shape) {
    switch (kind) {
    case CELLWISE: shape[0] = values[0]; break;
    case LOAD: find_moments(CELL_RULE, CELL_SIZE, values, 1, shape); break;
    case MASS: find_cell_mass(values, 1, shape); break;
    case TENSOR: find_tensor_mass(values, shape); break;
    case CONVECTION: find_convection(geometry, values, shape); break;
    case SIDE_LOAD: find_moments(FACET_RULE, FACET_SIZE, values, 1, shape); break;
    default: find_facet_mass(values, shape);
    }
}

/* Returns the first item on which a value is not finite, -1 if there is none, or -2 if memory ran out. */
static int integrate(const Sampler *sampler, int kind, int size, int per_member, double *shapes, int first, int last) {
    const int count =
        sampler->on_sides ? FACET_POINTS : kind == CELLWISE ? 1 : kind == CONVECTION ? POINTS : CELL_POINTS;
    vec values[POINTS * MOST_COMPONENTS], *one_shape = aligned_alloc(sizeof(vec), size * sizeof(vec));
    Probe probe;
    int fault = one_shape ? -1 : -2;
    for (long item = first; item < last && fault == -1; item++) {
        aim(&probe, sampler, item, rule_point[sampler->on_sides ? CELL_POINTS : 0], count);
        FOR(v, per_member ? sampler->vectors : 1) {
            evaluate(&probe, v, values);
            if (!all_finite(values, count * sampler->components)) fault = item;
            vec *shape = per_member ? (vec *)shapes + (item * sampler->vectors + v) * size : one_shape;
            find_shape(kind, geometry_of(sampler->cells, probe.cell), values, shape);
        }
        if (!per_member) FOR(i, size) shapes[item * size + i] = one_shape[i][0];
    }
    free(one_shape);
    return fault;
}

/* sums[item] += the terms, summed over the members. */
static void sum_members(const Terms *terms, const int *zone, int vectors, double *sums, int first, int last) {
    for (long item = first; item < last; item++) FOR(i, terms->size) {
        vec sum = splat(0);
        FOR(v, vectors) EACH_TERM(terms, ((At){item, zone[item], v, vectors}), terms->size, sum += weight * shape[i])
        sums[item * terms->size + i] += lane_sum(sum);
    }
}
