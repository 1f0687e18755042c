/* The triangular solves, with the members along the lanes.

   The backward solve of one step runs on the way down the tree, the cells at the leaves, and the forward solve of
   the next step on the way up. A subtree's rows are then still in the cache when they are needed again. */
#pragma once
#include "fronts.h"
#include "multiply.h"
#include "walk.h"

typedef struct {
    const Sweep *sweep;
    vec *sums, *scratch;
} Sweeper;

/* Move solved rows to the trace, note how far it moved, and clear them for the next right-hand side. */
INLINE void accept_rows(const Sweeper *self, int first, int count) {
    const Sweep *sweep = self->sweep;
    const long vectors = sweep->vectors;
    const double *volume = sweep->factors->tree->row_volume + first;
    vec *solved = (vec *)sweep->rhs + first * vectors, *trace = (vec *)sweep->trace + first * vectors;
    FOR(v, vectors) {
        const mask updated = ((const mask *)sweep->updated)[v];
        vec change = splat(0);
        FOR(i, count) {
            const vec now = solved[i * vectors + v], before = trace[i * vectors + v];
            change += volume[i] * (now - before) * (now - before);
            trace[i * vectors + v] = choose(updated, now, before);
            solved[i * vectors + v] = splat(0);
        }
        self->sums[v * SUM_COUNT + TRACE_CHANGE] += change;
    }
}

static void solve_backward(void *context, const Node *node) {
    const Sweep *sweep = ((const Sweeper *)context)->sweep;
    if (!node->pivots) return;
    const int *rows = sweep->factors->tree->front_gather + node->front;
    const double *upper = sweep->factors->upper + node->upper + upper_size(node);
    for (int done = (node->pivots - 1) / PANEL * PANEL; done >= 0; done -= PANEL) {
        const int n = panel_size(node, done), rest = node->size - done - n;
        const Rows known = {(vec *)sweep->trace, sweep->vectors, rows + done + n};
        const Rows unknown = {(vec *)sweep->rhs, sweep->vectors, rows + done};
        upper -= (long)n * rest;
        multiply(n, rest, sweep->vectors, upper, &known, &unknown, SUBTRACT);
        accept_rows(context, node->first_row + done, n);
    }
}

static void solve_forward(const Sweeper *self, const Node *node) {
    const Sweep *sweep = self->sweep;
    const Tree *tree = sweep->factors->tree;
    const long vectors = sweep->vectors;
    vec *rhs = (vec *)sweep->rhs, *own = rhs + node->first_row * vectors;
    if (node->first_ghost >= 0) {
        vec *ghost = rhs + node->first_ghost * vectors;
        for (long i = 0; i < node->pivots * vectors; i++) own[i] += ghost[i], ghost[i] = splat(0);
    }
    const int *rows = tree->front_scatter + node->front;
    const double *lower = sweep->factors->lower + node->lower;
    for (int done = 0; done < node->pivots; done += PANEL) {
        const int n = panel_size(node, done), rest = node->size - done - n;
        const Rows pivots = {rhs, vectors, rows + done}, others = {rhs, vectors, rows + done + n};
        const Rows solved = {self->scratch, vectors, tree->counting};
        multiply(n, n, vectors, lower, &pivots, &solved, ASSIGN);
        multiply(rest, n, vectors, lower + n * n, &solved, &others, SUBTRACT);
        memcpy(own + done * vectors, self->scratch, n * vectors * sizeof(vec));
        lower += (long)n * (n + rest);
    }
}

static void leave_node(void *context, const Node *node) {
    const Sweeper *self = context;
    const Sweep *sweep = self->sweep;
    if (!node->right && sweep->cells)
        sweep->cells(sweep->context, node->first_cell, node->last_cell, (double *)self->sums);
    if (sweep->forward) solve_forward(self, node);
}

/* Each thread brings its own `sums`, [vector][SUM_COUNT][lane], and `scratch`, [PANEL][vector][lane]. */
static void run_sweep(const Sweep *sweep, const Schedule *schedule, double *sums, double *scratch) {
    Sweeper self = {sweep, (vec *)sums, (vec *)scratch};
    walk(sweep->factors->tree, schedule, sweep->backward ? solve_backward : NULL, leave_node, &self);
}
