/* This file stores the trace system as blocks: one for each facet, and one or two for each pair of facets of a cell.

   Its entries are vecs, or with ONE_MATRIX doubles that serve every lane. As in lane_factor.h, triangle 0 of a pair (a, b)
   is the block in the rows of a, and triangle 1 is the transpose of that in the rows of b. Symmetry makes them one. */
#pragma once
#include "iterative_types.h"
#include "walk.h"

#ifdef ONE_MATRIX
typedef double entry;
INLINE entry as_entry(vec value) { return value[0]; }
INLINE vec as_vec(entry value) { return splat(value); }
#else
typedef vec entry;
INLINE entry as_entry(vec value) { return value; }
INLINE vec as_vec(entry value) { return value; }
#endif

enum { BLOCK = FACET_SIZE * FACET_SIZE, PAIRS = FACETS * DIM / 2, ELEMENT = FACETS * FACET_SIZE };

INLINE vec magnitude(vec value) { return (vec)((mask)value & INT64_MAX); }
INLINE long facet_of(const Krylov *self, long side) { return self->tree->gather[side] / FACET_SIZE; }

/* Return the block in the rows of a cell's facet a and the columns of its facet b. It is stored transposed if a < b. */
INLINE entry *link_of(const Krylov *self, long cell, int a, int b) {
    const int high = a > b ? a : b, low = a + b - high;
    return (entry *)self->links + ((cell * PAIRS + high * (high - 1) / 2 + low) * self->triangles + (a < b) * (self->triangles - 1)) * BLOCK;
}

INLINE void add_block(double sign, const entry *block, const vec *x, vec *y) {
    FOR(m, FACET_SIZE) UNROLLED(n, FACET_SIZE) y[m] += sign * block[m * FACET_SIZE + n] * x[n];
}

INLINE void add_transposed(double sign, const entry *block, const vec *x, vec *y) {
    FOR(n, FACET_SIZE) UNROLLED(m, FACET_SIZE) y[m] += sign * block[n * FACET_SIZE + m] * x[n];
}

/* Add a cell's share of Pᵀ A P to the coarse matrix. P takes values at the vertices to the facets that have no value. */
INLINE void add_coarse_element(const Krylov *self, long cell, const vec *matrix) {
    entry coarse[FACETS][FACETS];
    int row[FACETS];
    memset(coarse, 0, sizeof coarse);
    FOR(a, FACETS) FOR(i, DIM) row[i + (i >= a)] = self->vertices[facet_of(self, cell * FACETS + a) * DIM + i];
    FOR(a, FACETS) FOR(b, FACETS) {
        enum { LINEAR = FACET_SIZE < DIM ? FACET_SIZE : DIM };
        if (self->has_value[facet_of(self, cell * FACETS + a)] || self->has_value[facet_of(self, cell * FACETS + b)]) continue;
        FOR(m, LINEAR) FOR(j, DIM) {
            vec sum = splat(0);
            FOR(n, LINEAR) sum += matrix[(a * FACET_SIZE + m) * ELEMENT + b * FACET_SIZE + n] * self->hats[j * FACET_SIZE + n];
            FOR(i, DIM) coarse[i + (i >= a)][j + (j >= b)] += self->hats[i * FACET_SIZE + m] * as_entry(sum);
        }
    }
    FOR(i, FACETS) FOR(j, FACETS) {
        int place = self->coarse.start[row[i]];
        while (self->coarse.column[place] != row[j]) place++;
        ((entry *)self->coarse.value)[place] += coarse[i][j];
    }
}

/* Add a cell's matrix to the blocks, and to the coarse matrix. */
OUTLINE void store_element(const Krylov *self, long cell, const vec *matrix) {
    FOR(a, FACETS) FOR(b, a + 1) FOR(m, FACET_SIZE) FOR(n, FACET_SIZE) {
        const int row = a * FACET_SIZE + m, column = b * FACET_SIZE + n, place = m * FACET_SIZE + n;
        if (a == b) {
            ((entry *)self->diagonal)[facet_of(self, cell * FACETS + a) * BLOCK + place] += as_entry(matrix[row * ELEMENT + column]);
        } else {
            link_of(self, cell, b, a)[place] = as_entry(matrix[column * ELEMENT + row]);
            link_of(self, cell, a, b)[place] = as_entry(matrix[row * ELEMENT + column]);
        }
    }
    add_coarse_element(self, cell, matrix);
}

/* Do a LaneSweeper's work on the cells, and store the matrix where the direct solver would factor it. */
static void pass_cells(const LaneSweep *sweep, const Schedule *schedule, double *sums) {
    enum { AT_ONCE = 16 };
    const Krylov *self = sweep->krylov;
    const uint64_t callers_mode = float_mode();
    const int cells = self->tree->cells;
    (void)schedule;
    set_float_mode(callers_mode | FLUSH_SUBNORMALS);
    if (sweep->element && self->assembles) {
        memset(self->diagonal, 0, (long)self->facets * BLOCK * sizeof(entry));
        memset(self->coarse.value, 0, self->coarse.start[self->coarse.rows] * sizeof(entry));
    }
    for (int first = 0; first < cells && !__atomic_load_n(self->halt, __ATOMIC_RELAXED); first += AT_ONCE) {
        const int last = first + AT_ONCE < cells ? first + AT_ONCE : cells;
        for (int cell = first; cell < last && sweep->element; cell++) {
            vec matrix[ELEMENT * ELEMENT];
            sweep->element(sweep->context, cell, (double *)matrix);
            if (self->assembles) store_element(self, cell, matrix);
        }
        sweep->cells(sweep->context, first, last, sums);
    }
    set_float_mode(callers_mode);
}

/* Set y to given + sign A x, or without `given` to the product, and to 0 on the facets that have a value. */
INLINE void multiply_triangles(const Krylov *self, const int triangles, const vec *given, double sign, const vec *x, vec *y) {
    const int *gather = self->tree->gather;
    for (long facet = 0; facet < self->facets; facet++) {
        vec sum[FACET_SIZE];
        FOR(m, FACET_SIZE) sum[m] = given ? given[facet * FACET_SIZE + m] : splat(0);
        add_block(sign, (const entry *)self->diagonal + facet * BLOCK, x + facet * FACET_SIZE, sum);
        FOR(m, FACET_SIZE) y[facet * FACET_SIZE + m] = sum[m];
    }
    for (long cell = 0; cell < self->tree->cells; cell++) {
        const entry *link = (const entry *)self->links + cell * PAIRS * triangles * BLOCK;
        vec own[ELEMENT], sum[ELEMENT];
        prefetch(link, AHEAD, PAIRS * triangles * BLOCK * sizeof(entry));
        UNROLLED(f, FACETS) FOR(m, FACET_SIZE) own[f * FACET_SIZE + m] = x[gather[cell * FACETS + f] + m];
        clear(sum, ELEMENT);
        UNROLLED(a, FACETS) UNROLLED(b, a) {
            add_block(1, link, own + b * FACET_SIZE, sum + a * FACET_SIZE);
            add_transposed(1, link + (triangles - 1) * BLOCK, own + a * FACET_SIZE, sum + b * FACET_SIZE);
            link += triangles * BLOCK;
        }
        UNROLLED(f, FACETS) FOR(m, FACET_SIZE) y[gather[cell * FACETS + f] + m] += sign * sum[f * FACET_SIZE + m];
    }
    for (const int *cell = self->cells_with_value; *cell >= 0; cell++) FOR(f, FACETS)
        if (self->has_value[facet_of(self, *cell * FACETS + f)]) FOR(m, FACET_SIZE) y[gather[*cell * FACETS + f] + m] = splat(0);
}

OUTLINE void multiply(const Krylov *self, const vec *given, double sign, const vec *x, vec *y) {
    if (self->triangles == 1) multiply_triangles(self, 1, given, sign, x, y);
    else multiply_triangles(self, 2, given, sign, x, y);
}
