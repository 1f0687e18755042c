/* This file takes time steps with a matrix for each member. Nothing is lagged, so q is needed only where it is read. */
#pragma once
#include "own_condense.h"
#include "read.h"
#include "team.h"

/* A Pass is one sweep of one vector of members, which finishes a solve, begins the next, or does both. */
typedef struct {
    const Span *span;
    const Solve *finished, *begun;
    int vector;
    stored *locals;
    vec *recent[MOST_EARLIER];
    State *state;
} Pass;

INLINE OwnLocal *local_of(const Pass *pass, int triangles, long cell) {
    return (OwnLocal *)(pass->locals + cell * local_size(triangles));
}

/* Condense a cell's matrix for the trace solver, as its ElementMatrix. */
static void own_element(const void *context, int cell, double *matrix) {
    const Pass *pass = context;
    const Span *span = pass->span;
    const At at = {cell, span->cells->zone[cell], pass->vector, span->vectors};
    const int triangles = span->trace.triangles;
    condense_own_matrix(span->cells, pass->begun->own, triangles, at, local_of(pass, triangles, cell), (vec *)matrix);
}

INLINE void gather_trace(const Span *span, long cell, vec *trace) {
    UNROLLED(f, FACETS) UNROLLED(m, FACET_SIZE)
        trace[f * FACET_SIZE + m] = ((const vec *)span->trace.trace)[span->cells->gather[cell * FACETS + f] + m];
}

/* Read the outputs of the finished solve on some cells, and store their states, where either is asked for. */
OUTLINE void read_and_store_cells(const Pass *pass, int first, int last) {
    const Span *span = pass->span;
    const Cells *cells = span->cells;
    const Solve *solve = pass->finished;
    for (long cell = first; cell < last; cell++) {
        const At at = {cell, cells->zone[cell], pass->vector, span->vectors};
        if (!pass->state && !is_read(solve->reading, cell)) continue;
        State x;
        SummedCoefficients k;
        vec jump[TRACE_SIZE];
        FOR(i, CELL_SIZE) x.u[i] = pass->recent[0][cell * CELL_SIZE + i];
        gather_trace(span, cell, x.trace);
        find_jump(&x, jump);
        if (pass->state || reads_flux(cells, span->reader, cell)) {
            invert_own_c(cells, &solve->own->c, at, &k);
            solve_flux_law(geometry_of(cells, cell), k.c_block, k.c_inverse, jump, &x);
        }
        if (pass->state) pass->state[cell * at.vectors + at.vector] = x;
        if (is_read(solve->reading, cell)) read_cell(cells, span->reader, solve->own, solve->reading, at, &x, jump);
    }
}

/* Recover u on some cells from the solved û, and add to its integral and its norm. */
INLINE void recover_cells(const Pass *pass, int first, int last, vec *sums) {
    const Span *span = pass->span;
    const long stride = local_size(span->trace.triangles);
    vec sum = splat(0), square = splat(0);
    for (long cell = first; cell < last; cell++) {
        const OwnLocal *local = (const OwnLocal *)(pass->locals + cell * stride);
        const double volume = geometry_of(span->cells, cell)->volume;
        vec trace[TRACE_SIZE], u[CELL_SIZE];
        if (CELL_SIZE <= 3) prefetch(local, AHEAD / 2, local_size(1) * sizeof(stored));
        gather_trace(span, cell, trace);
        FOR(i, CELL_SIZE) u[i] = ((const vec *)span->pending)[cell * CELL_SIZE + i];
        ADD_STORED_PRODUCT(FULL, CELL_SIZE, TRACE_SIZE, local->recover, trace, u)
        FOR(i, CELL_SIZE) pass->recent[0][cell * CELL_SIZE + i] = u[i];
        sum += volume * u[0], square += volume * sum_of_squares(u, CELL_SIZE);
    }
    sums[U_SUM] += sum, sums[U_NORM] += square;
}

/* Add some cells' condensed right sides to that of the trace system. */
INLINE void condense_right_sides(const Pass *pass, const int triangles, int first, int last) {
    const Span *span = pass->span;
    const Cells *cells = span->cells;
    const Solve *solve = pass->begun;
    for (long cell = first; cell < last; cell++) {
        const At at = {cell, cells->zone[cell], pass->vector, span->vectors};
        const OwnLocal *local = local_of(pass, triangles, cell);
        const double volume = geometry_of(cells, cell)->volume;
        vec past[CELL_SIZE], side[CELL_SIZE], u[CELL_SIZE], facet[TRACE_SIZE];
        FOR(i, CELL_SIZE) past[i] = solve->in_past[0] * pass->recent[0][cell * CELL_SIZE + i];
        for (int n = 1; n < solve->past_count; n++)
            FOR(i, CELL_SIZE) past[i] += solve->in_past[n] * pass->recent[n][cell * CELL_SIZE + i];
        clear(side, CELL_SIZE), clear(u, CELL_SIZE);
        add_loads(solve->loads, cells, span->reader, solve->reading, at, past, side);
        ADD_STORED_PRODUCT(FULL, CELL_SIZE, CELL_SIZE, local->solve, side, u)
        FOR(i, CELL_SIZE) ((vec *)span->pending)[cell * CELL_SIZE + i] = u[i];
        condense_own(local, triangles, side, facet);
        add_load(&solve->loads->on_facets, at, TRACE_SIZE, facet);
        UNROLLED(f, FACETS) {
            vec *rows = (vec *)span->trace.rhs + cells->scatter[cell * FACETS + f];
            UNROLLED(m, FACET_SIZE) rows[m] += volume * facet[f * FACET_SIZE + m];
        }
    }
}

/* Put the condition of side s into the right side of the trace system. */
OUTLINE void add_own_conditions(const Pass *pass, int s) {
    const Cells *cells = pass->span->cells;
    const int side = cells->side[s];
    const Geometry *geometry = geometry_of(cells, side / FACETS);
    const double scale = cells->side_has_value[s] ? VALUE_PENALTY : geometry->volume * geometry->area[side % FACETS];
    vec data[FACET_SIZE], *rhs = (vec *)pass->span->trace.rhs + cells->scatter[side];
    const At at = {s, cells->side_zone[s], pass->vector, pass->span->vectors};
    sum_own_terms(&pass->begun->loads->side_data, at, FACET_SIZE, data);
    FOR(m, FACET_SIZE) rhs[m] = scale * data[m] + (cells->side_has_value[s] ? splat(0) : rhs[m]);
}

/* Do a pass's work on some cells, as the trace solver's CellPass. */
static void own_cells(const void *context, int first, int last, double *sums) {
    const Pass *pass = context;
    const Cells *cells = pass->span->cells;
    if (pass->finished) {
        recover_cells(pass, first, last, (vec *)sums);
        if (pass->state || pass->finished->reading) read_and_store_cells(pass, first, last);
    }
    if (!pass->begun) return;
    if (pass->span->trace.triangles == 1) condense_right_sides(pass, 1, first, last);
    else condense_right_sides(pass, 2, first, last);
    for (int s = cells->side_start[first]; s < cells->side_start[last]; s++) add_own_conditions(pass, s);
}

/* Sweep over the mesh once, together with the team's other threads. */
static void take_pass(Pass *pass, LaneSweep *sweep, Team *team) {
    const Span *span = pass->span;
    if (pass->finished) { /* the oldest u makes room for the new one */
        vec *oldest = pass->recent[span->depth - 1];
        for (int n = span->depth - 1; n > 0; n--) pass->recent[n] = pass->recent[n - 1];
        pass->recent[0] = oldest;
    }
    sweep->backward = pass->finished != NULL, sweep->forward = pass->begun != NULL;
    sweep->element = pass->begun && pass->begun->refactors ? own_element : NULL;
    const long solve = (long)team->thread * span->count + ((pass->finished ? pass->finished : pass->begun) - span->solves);
    span->sweep(sweep, span->schedule, span->sums + (solve * span->vectors + pass->vector) * SUM_COUNT * LANES);
    end_walk(team);
}

/* Take each vector of members through all solves of a span. Every thread of the span calls this. */
static void run_span(const Span *span, int thread) {
    const long cells = span->cells->count, triangles = span->trace.triangles;
    Team team = {span->schedule, span->arrivals, span->threads, thread, 0};
    FOR(v, span->vectors) if (span->only_vector < 0 || v == span->only_vector) {
        const long room = span->keeps_factors ? v : 0;
        Pass pass = {.span = span, .vector = v};
        pass.locals = (stored *)span->locals + room * cells * local_size(triangles);
        LaneSweep sweep = span->trace;
        sweep.cells = own_cells, sweep.context = &pass;
        sweep.factors = (double *)((stored *)sweep.factors + room * triangles * sweep.tree->half_total[0]);
        FOR(n, span->depth) pass.recent[n] = (vec *)span->recent[n] + v * cells * CELL_SIZE;
        for (const Solve *solve = span->solves; solve < span->solves + span->count; solve++) {
            pass.finished = solve > span->solves && !solve->refactors ? solve - 1 : NULL, pass.begun = solve;
            if (span->only_pass != 1) take_pass(&pass, &sweep, &team);
            const int is_last = solve + 1 == span->solves + span->count;
            if (!is_last && !solve[1].refactors) continue;
            pass.finished = solve, pass.begun = NULL, pass.state = is_last ? (State *)span->state : NULL;
            if (span->only_pass != 0) take_pass(&pass, &sweep, &team);
        }
    }
}
