/* This file does the triangular solves on the shared factors, with the members along the lanes.

   The backward solve of one step runs on the way down the tree, the cells at the leaves, and the forward solve of
   the next step on the way up. A subtree's rows are then still in the cache when they are needed again. */
#pragma once
#include "fronts.h"
#include "multiply.h"
#include "walk.h"

typedef struct {
    const Sweep *sweep;
    vec *sums, *solved[PANEL], **rows;
} Sweeper;

/* Move solved rows to the trace, note how far it moved, and clear their right sides for the next step. */
INLINE void accept_rows(const Sweeper *self, int first, int count) {
    const Sweep *sweep = self->sweep;
    const long vectors = sweep->vectors;
    const double *volume = sweep->factors->tree->row_volume + first;
    const vec *solved = self->solved[0];
    vec *rhs = (vec *)sweep->rhs + first * vectors, *trace = (vec *)sweep->trace + first * vectors;
    FOR(v, vectors) {
        const mask updated = ((const mask *)sweep->updated)[v];
        vec change = splat(0);
        FOR(i, count) {
            const vec now = solved[i * vectors + v], before = trace[i * vectors + v];
            change += volume[i] * (now - before) * (now - before);
            trace[i * vectors + v] = choose(updated, now, before);
            rhs[i * vectors + v] = splat(0);
        }
        self->sums[v * SUM_COUNT + TRACE_CHANGE] += change;
    }
}

INLINE void list_rows(double *array, long vectors, const int *numbers, int first, int last, vec **rows) {
    for (int i = first; i < last; i++) rows[i] = (vec *)array + numbers[i] * vectors;
}

static void solve_backward(void *context, const Node *node) {
    const Sweeper *self = context;
    const Sweep *sweep = self->sweep;
    if (!node->pivots) return;
    const int *numbers = sweep->factors->tree->front_gather + node->front;
    const double *upper = sweep->factors->upper + node->upper + upper_size(node);
    list_rows(sweep->rhs, sweep->vectors, numbers, 0, node->pivots, self->rows);
    list_rows(sweep->trace, sweep->vectors, numbers, node->pivots, node->size, self->rows);
    for (int done = (node->pivots - 1) / PANEL * PANEL; done >= 0; done -= PANEL) {
        const int n = panel_size(node, done);
        upper -= (long)n * (node->size - done);
        multiply(n, node->size - done, upper, self->rows + done, self->solved, 0, sweep->vectors, ASSIGN);
        accept_rows(self, node->first_row + done, n);
        if (done) list_rows(sweep->trace, sweep->vectors, numbers, done, done + n, self->rows);
    }
}

static void solve_forward(const Sweeper *self, const Node *node) {
    const Sweep *sweep = self->sweep;
    const long vectors = sweep->vectors;
    if (node->first_ghost >= 0) {
        vec *rhs = (vec *)sweep->rhs, *own = rhs + node->first_row * vectors, *ghost = rhs + node->first_ghost * vectors;
        for (long i = 0; i < node->pivots * vectors; i++) own[i] += ghost[i], ghost[i] = splat(0);
    }
    list_rows(sweep->rhs, vectors, sweep->factors->tree->front_scatter + node->front, 0, node->size, self->rows);
    const double *lower = sweep->factors->lower + node->lower;
    for (int done = 0; done < node->pivots; done += PANEL) {
        const int n = panel_size(node, done), rest = node->size - done - n;
        multiply(rest, n, lower, self->rows + done, self->rows + done + n, 0, vectors, ADD);
        lower += (long)n * rest;
    }
}

static void leave_node(void *context, const Node *node) {
    const Sweeper *self = context;
    const Sweep *sweep = self->sweep;
    if (!node->right && sweep->cells)
        sweep->cells(sweep->context, node->first_cell, node->last_cell, (double *)self->sums);
    if (sweep->forward) solve_forward(self, node);
}

/* Take a Sweep's pass over the tree.

   Each thread brings its own `sums`, [vector][SUM_COUNT][lane], and `scratch`: [PANEL][vector][lane], and then room for
   a pointer to each row of the largest front. */
static void run_sweep(const Sweep *sweep, const Schedule *schedule, double *sums, double *scratch) {
    Sweeper self = {sweep, (vec *)sums, .rows = (vec **)((vec *)scratch + PANEL * sweep->vectors)};
    FOR(i, PANEL) self.solved[i] = (vec *)scratch + i * sweep->vectors;
    walk(sweep->factors->tree, schedule, sweep->backward ? solve_backward : NULL, leave_node, &self);
}
