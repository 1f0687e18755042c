/* This file turns a formula's values at the quadrature points into a shape: its means against the basis. */
#pragma once
#include "forms.h"

/* A Rule holds the weights of a quadrature, and a basis at its points. */
typedef struct {
    int points, stride;
    const double *weight, *basis;
} Rule;

INLINE Rule cell_rule(const double *basis) { return (Rule){CELL_POINTS, FINE_SIZE, cell_weight, basis}; }
INLINE Rule facet_rule(const double *basis) { return (Rule){FACET_POINTS, FACET_SIZE, facet_weight, basis}; }
#define CELL_RULE cell_rule((const double *)cell_basis)

/* Set `moments` to mean(f ψ_i), with every `step`-th of the values as f. */
INLINE void find_moments(Rule rule, const int size, const vec *values, int step, vec *moments) {
    clear(moments, size);
    FOR(p, rule.points) {
        const vec weighted = rule.weight[p] * values[p * step];
        FOR(i, size) moments[i] += rule.basis[p * rule.stride + i] * weighted;
    }
}

/* Set `triangle` to the lower triangle of mean(f ψ_i ψ_j). */
INLINE void find_mass(Rule rule, const int size, const vec *values, int step, vec *triangle) {
    FOR(i, size) {
        vec product[CELL_POINTS], row[CELL_SIZE];
        FOR(p, rule.points) product[p] = rule.basis[p * rule.stride + i] * values[p * step];
        find_moments(rule, size, product, 1, row);
        FOR(j, i + 1) *triangle++ = row[j];
    }
}

OUTLINE void find_cell_mass(const double *basis, const vec *values, int step, vec *triangle) {
    find_mass(cell_rule(basis), CELL_SIZE, values, step, triangle);
}

OUTLINE void find_facet_mass(const double *basis, const vec *values, vec *triangle) {
    find_mass(facet_rule(basis), FACET_SIZE, values, 1, triangle);
}

/* Set `matrix` to (c r_j, r_i) over the volume, for a tensor c. */
OUTLINE void find_tensor_mass(const double *basis, const vec *values, vec *matrix) {
    vec triangle[MASS_SIZE];
    FOR(a, DIM) FOR(b, DIM) {
        find_cell_mass(basis, values + a * DIM + b, DIM * DIM, triangle);
        FOR(i, CELL_SIZE) FOR(j, CELL_SIZE)
            matrix[(a * CELL_SIZE + i) * Q_SIZE + b * CELL_SIZE + j] = triangle[triangle_index[i][j]];
    }
}

/* Set `shape` to the integrals of a velocity, which is given at the cell's points and then at each facet's. */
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
        find_facet_mass((const double *)facet_basis, values, shape + TRANSPORT_SIZE + f * FACET_MASS_SIZE);
    }
}

/* Set `shape` to the integrals of one kind. `basis` is the cell's or the facet's, at the points of the values. */
OUTLINE void find_shape(int kind, const Geometry *geometry, const double *basis, const vec *values, vec *shape) {
    switch (kind) {
    case CELLWISE: shape[0] = values[0]; break;
    case LOAD: find_moments(cell_rule(basis), CELL_SIZE, values, 1, shape); break;
    case FINE_LOAD: find_moments(cell_rule(basis), FINE_SIZE, values, 1, shape); break;
    case MASS: find_cell_mass(basis, values, 1, shape); break;
    case TENSOR: find_tensor_mass(basis, values, shape); break;
    case CONVECTION: if (geometry) find_convection(geometry, values, shape); break;
    case SIDE_LOAD: find_moments(facet_rule(basis), FACET_SIZE, values, 1, shape); break;
    default: find_facet_mass(basis, values, shape);
    }
}
