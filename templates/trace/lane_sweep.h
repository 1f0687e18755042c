/* This file does the triangular solves with a different matrix in each lane, in the same single pass as sweep.h.

   A pass that factors does so on its way up, and solves forward while each front is still in the cache. */
#pragma once
#include "lane_factor.h"
#include "walk.h"

typedef struct {
    const LaneSweep *sweep;
    vec *sums;
} LaneWalker;

enum { ROWS_AT_ONCE = 4, FEW_PIVOTS = 8 };

/* Subtract Uᵀ's rows times the border's traces from y, for pivots that are few enough to stay in registers. */
INLINE void subtract_border(const int pivots, const stored *u, const vec *trace, const int *rows, int count, vec *y) {
    vec sum[FEW_PIVOTS];
    UNROLLED(k, pivots) sum[k] = y[k];
    FOR(i, count) {
        prefetch(u + i * pivots, AHEAD / 2, pivots * sizeof(stored));
        UNROLLED(k, pivots) sum[k] -= load(u[i * pivots + k]) * trace[rows[i]];
    }
    UNROLLED(k, pivots) y[k] = sum[k];
}

INLINE void subtract_rows(const int height, long pivots, const stored *u, const vec *trace, const int *rows, vec *y) {
    vec x[ROWS_AT_ONCE];
    UNROLLED(i, height) x[i] = trace[rows[i]];
    for (long k = 0; k < pivots; k++) {
        prefetch(u + k * height, AHEAD / 2 + height * pivots * sizeof(stored), height * sizeof(stored));
        UNROLLED(i, height) y[k] -= load(u[i * pivots + k]) * x[i];
    }
}

/* Run `few` with the number of pivots as a constant if that is small, and else `many`. */
#define BY_PIVOTS(pivots, few, many)                                                               \
    switch (pivots) {                                                                              \
    case 1: few(1); break; case 2: few(2); break; case 3: few(3); break; case 4: few(4); break;    \
    case 5: few(5); break; case 6: few(6); break; case 7: few(7); break; case 8: few(8); break;    \
    default: many;                                                                                 \
    }

/* Set x to the solution of the pivots' upper triangle for y, and clear y. */
INLINE void finish_backward(long pivots, const stored *u, vec *restrict y, vec *restrict x) {
    for (long i = pivots - 1; i >= 0; i--) {
        const stored *row = u + triangle(i);
        const vec solved = x[i] = y[i] * load(row[i]);
        y[i] = splat(0);
        for (long k = i - 1; k >= 0; k--) y[k] -= load(row[k]) * solved;
    }
}

static void solve_lanes_backward(void *context, const Node *node) {
    const LaneSweep *sweep = ((const LaneWalker *)context)->sweep;
    const int pivots = node->pivots, count = node->size - pivots, *rows = sweep->tree->front_gather + node->front + pivots;
    const stored *u = lane_factor_of(sweep, node, 0), *border = u + triangle(pivots);
    vec *y = (vec *)sweep->rhs + node->first_row, *trace = (vec *)sweep->trace;
    int i = 0;
#define FEW(n) subtract_border(n, border, trace, rows, count, y), finish_backward(n, u, y, trace + node->first_row)
    BY_PIVOTS(pivots, FEW,
        for (; i + ROWS_AT_ONCE <= count; i += ROWS_AT_ONCE)
            subtract_rows(ROWS_AT_ONCE, pivots, border + (long)i * pivots, trace, rows + i, y);
        for (; i < count; i++) subtract_rows(1, pivots, border + (long)i * pivots, trace, rows + i, y);
        finish_backward(pivots, u, y, trace + node->first_row))
#undef FEW
}

/* Replace y by the solution of the pivots' lower triangle, two rows at a time. */
INLINE void start_forward(long pivots, const stored *l, vec *restrict y) {
    long i = 0;
    for (; i + 1 < pivots; i += 2) {
        const stored *row = l + triangle(i), *next = row + i + 1;
        vec sum[2][2] = {{y[i], splat(0)}, {y[i + 1], splat(0)}};
        for (long k = 0; k < i; k += 2)
            UNROLLED(j, 2) sum[0][j] -= load(row[k + j]) * y[k + j], sum[1][j] -= load(next[k + j]) * y[k + j];
        y[i] = (sum[0][0] + sum[0][1]) * load(row[i]);
        y[i + 1] = (sum[1][0] + sum[1][1] - load(next[i]) * y[i]) * load(next[i + 1]);
    }
    if (i < pivots) {
        const stored *row = l + triangle(i);
        for (long k = 0; k < i; k++) y[i] -= load(row[k]) * y[k];
        y[i] *= load(row[i]);
    }
}

/* Subtract L's border rows times y from the right side, for pivots that are few enough to stay in registers. */
INLINE void push_border(const int pivots, const stored *l, const vec *y, const int *rows, int count, vec *rhs) {
    vec known[FEW_PIVOTS];
    UNROLLED(k, pivots) known[k] = y[k];
    FOR(i, count) {
        vec sum = rhs[rows[i]];
        UNROLLED(k, pivots) sum -= load(l[i * pivots + k]) * known[k];
        rhs[rows[i]] = sum;
    }
}

INLINE void push_rows(const int height, long pivots, const stored *l, const vec *y, const int *rows, vec *rhs) {
    vec sum[ROWS_AT_ONCE];
    UNROLLED(i, height) sum[i] = rhs[rows[i]];
    for (long k = 0; k < pivots; k++) {
        prefetch(l + k * height, AHEAD / 2 + height * pivots * sizeof(stored), height * sizeof(stored));
        UNROLLED(i, height) sum[i] -= load(l[i * pivots + k]) * y[k];
    }
    UNROLLED(i, height) rhs[rows[i]] = sum[i];
}

INLINE void solve_lanes_forward(const LaneSweep *sweep, const Node *node) {
    const int pivots = node->pivots, count = node->size - pivots, *rows = sweep->tree->front_scatter + node->front + pivots;
    const stored *l = lane_factor_of(sweep, node, sweep->triangles - 1), *border = l + triangle(pivots);
    vec *rhs = (vec *)sweep->rhs, *y = rhs + node->first_row;
    if (node->first_ghost >= 0) FOR(i, pivots) y[i] += rhs[node->first_ghost + i], rhs[node->first_ghost + i] = splat(0);
    int i = 0;
#define FEW(n) start_forward(n, l, y), push_border(n, border, y, rows, count, rhs)
    BY_PIVOTS(pivots, FEW,
        start_forward(pivots, l, y);
        for (; i + ROWS_AT_ONCE <= count; i += ROWS_AT_ONCE)
            push_rows(ROWS_AT_ONCE, pivots, border + (long)i * pivots, y, rows + i, rhs);
        for (; i < count; i++) push_rows(1, pivots, border + (long)i * pivots, y, rows + i, rhs))
#undef FEW
}

static void leave_lane_node(void *context, const Node *node) {
    const LaneWalker *self = context;
    const LaneSweep *sweep = self->sweep;
    if (sweep->element) factor_lane_node(sweep, node, self->sums);
    if (!node->right) sweep->cells(sweep->context, node->first_cell, node->last_cell, (double *)self->sums);
    if (sweep->forward) solve_lanes_forward(sweep, node);
}

/* Take a LaneSweep's pass over the tree. Each thread brings its own `sums`, [SUM_COUNT][lane]. */
static void run_lane_sweep(const LaneSweep *sweep, const Schedule *schedule, double *sums) {
    LaneWalker self = {sweep, (vec *)sums};
    walk(sweep->tree, schedule, sweep->backward ? solve_lanes_backward : NULL, leave_lane_node, &self);
}
