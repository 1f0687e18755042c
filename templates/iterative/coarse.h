/* This file corrects by continuous linear functions, with a V-cycle on each member's multigrid, which PyAMG sets up. */
#pragma once
#include "trace_matrix.h"

INLINE double row_times(const Sparse *matrix, int row, const double *x) {
    double sum = 0;
    for (int k = matrix->start[row]; k < matrix->start[row + 1]; k++) sum += matrix->value[k] * x[matrix->column[k]];
    return sum;
}

/* Update one unknown of a grid by the Gauss-Seidel rule. */
INLINE void relax(const Grid *grid, int row) {
    grid->x[row] += grid->inverse_diagonal[row] * (grid->b[row] - row_times(&grid->matrix, row, grid->x));
}

/* Solve roughly for a grid's x by a V-cycle over it and the coarser grids, of which `left` remain with it. */
static void cycle(const Grid *grid, int left) {
    const int rows = grid->matrix.rows;
    const Sparse *up = &grid->prolongation;
    if (left == 1) {
        FOR(row, rows) grid->x[row] = row_times(&grid->matrix, row, grid->b);
        return;
    }
    memset(grid->x, 0, rows * sizeof(double));
    memset(grid[1].b, 0, grid[1].matrix.rows * sizeof(double));
    FOR(row, rows) relax(grid, row);
    FOR(row, rows) {
        const double residual = grid->b[row] - row_times(&grid->matrix, row, grid->x);
        for (int k = up->start[row]; k < up->start[row + 1]; k++) grid[1].b[up->column[k]] += up->value[k] * residual;
    }
    cycle(grid + 1, left - 1);
    FOR(row, rows) grid->x[row] += row_times(up, row, grid[1].x);
    for (int row = rows - 1; row >= 0; row--) relax(grid, row);
}

/* Set x to P B Pᵀ y in the active lanes, where P takes values at the vertices to û, and B is the V-cycle. */
OUTLINE void correct_coarsely(const Krylov *self, mask active, const vec *y, vec *x) {
    enum { LINEAR = FACET_SIZE < DIM ? FACET_SIZE : DIM };
    vec *coarse = (vec *)self->on_vertices;
    memset(coarse, 0, self->coarse.rows * sizeof(vec));
    for (long facet = 0; facet < self->facets; facet++) UNROLLED(i, DIM) UNROLLED(m, LINEAR)
        coarse[self->vertices[facet * DIM + i]] += self->hats[i * FACET_SIZE + m] * y[facet * FACET_SIZE + m];
    FOR(lane, LANES) {
        const Multigrid *own = self->multigrids + lane;
        const int is_used = active[lane] && own->count;
        FOR(row, is_used ? self->coarse.rows : 0) own->grids->b[row] = coarse[row][lane];
        if (is_used) cycle(own->grids, own->count);
        FOR(row, self->coarse.rows) coarse[row][lane] = is_used ? own->grids->x[row] : 0;
    }
    for (long facet = 0; facet < self->facets; facet++) FOR(m, FACET_SIZE) {
        vec sum = splat(0);
        if (m < LINEAR && !self->has_value[facet])
            UNROLLED(i, DIM) sum += self->hats[i * FACET_SIZE + m] * coarse[self->vertices[facet * DIM + i]];
        x[facet * FACET_SIZE + m] = sum;
    }
}
