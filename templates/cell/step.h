/* This file does a time step's work on the cells of the shared matrix: it lags, condenses, and recovers q and u.

   Between condensation and recovery a cell keeps only what it would hold if û were 0. The modes:
     BEGIN    condense, lagging a guess made of earlier states
     ADVANCE  recover, and condense the next Euler step at once, so that the state never goes to memory
     REPEAT   recover, and condense the same step again with the result as the guess
     FINISH   recover, and store the state */
#pragma once
#include "condense.h"
#include "read.h"

/* A Pending holds the -q and u that a cell would have if û were 0. */
typedef struct {
    vec minus_q[Q_SIZE], u[CELL_SIZE];
} Pending;

/* Return a row of the trace or of the right side, for one vector of members. */
INLINE vec *trace_row(double *rows, long row, At at) { return (vec *)rows + row * at.vectors + at.vector; }

/* Set a state's û from the solved trace, and then its u and the jump. */
INLINE void recover_u(const Step *step, At at, const Pending *pending, State *x, vec *jump) {
    const Local *local = (const Local *)step->shared->local + at.item;
    UNROLLED(f, FACETS) {
        const vec *rows = trace_row(step->trace, step->shared->cells->gather[at.item * FACETS + f], at);
        UNROLLED(m, FACET_SIZE) x->trace[f * FACET_SIZE + m] = rows[m * (long)at.vectors];
    }
    UNROLLED(i, CELL_SIZE) x->u[i] = pending->u[i];
    ADD_PRODUCT(CELL_SIZE, TRACE_SIZE, 1.0, local->recover, x->trace, x->u)
    find_jump(x, jump);
}

/* Set a state's q from its u and the jump, by the flux law. */
INLINE void recover_q(const Step *step, At at, const Pending *pending, State *x, const vec *jump) {
    vec gradient[Q_SIZE];
    find_gradient(geometry_of(step->shared->cells, at.item), x->u, jump, gradient);
    UNROLLED(i, Q_SIZE) x->q[i] = -pending->minus_q[i];
    subtract_c_inverse(step->shared, at.item, gradient, x->q);
}

/* Set the guess, and the past u of the time difference, from the earlier states.

   The trace is set to the guess too: the transfer's lag reads it there, and the solve measures its change from it. */
INLINE void extrapolate(const Step *step, At at, State *guess, vec *jump, vec *past) {
    const Cells *cells = step->shared->cells;
    clear(guess->q, Q_SIZE), clear(guess->u, CELL_SIZE), clear(guess->trace, TRACE_SIZE), clear(past, CELL_SIZE);
    FOR(n, step->earlier_count) {
        const State *earlier = (const State *)step->earlier[n] + at.item * at.vectors + at.vector;
        prefetch(earlier, AHEAD, sizeof(State));
        FOR(i, Q_SIZE) guess->q[i] += step->in_guess[n] * earlier->q[i];
        FOR(i, CELL_SIZE) guess->u[i] += step->in_guess[n] * earlier->u[i], past[i] += step->in_past[n] * earlier->u[i];
        FOR(m, TRACE_SIZE) guess->trace[m] += step->in_guess[n] * earlier->trace[m];
    }
    UNROLLED(f, FACETS) {
        const long side = at.item * FACETS + f, row = cells->gather[side];
        if (cells->across[side] < 0 || cells->across[side] > side)
            FOR(m, FACET_SIZE) *trace_row(step->trace, row + m, at) = guess->trace[f * FACET_SIZE + m];
    }
    find_jump(guess, jump);
}

/* A RightSide holds the rows of v and v̂ of (s u⁻/Δt + f, v) + V(mean - own; guess). */
typedef struct {
    vec cell[CELL_SIZE], facet[TRACE_SIZE], unlagged_mean;
} RightSide;

/* Set the right side to the loads and the lagged terms in u and û. */
INLINE void start_right_side(const Step *step, At at, const vec *u, const vec *jump, const vec *past, RightSide *side) {
    clear(side->cell, CELL_SIZE), clear(side->facet, TRACE_SIZE);
    add_loads(&step->loads, step->shared->cells, step->reader, step->begun, at, past, side->cell);
    add_load(&step->loads.on_facets, at, TRACE_SIZE, side->facet);
    side->unlagged_mean = side->cell[0];
    add_transport(&step->lag, geometry_of(step->shared->cells, at.item), at, u, jump, side->cell, side->facet);
}

/* Eliminate the rows of r from the right side. They hold only the lagged term ((mean c - own c) q, r). */
INLINE void condense_q(const Step *step, At at, const vec *q, RightSide *side, Pending *pending) {
    vec *minus_q = pending->minus_q;
    if (step->lag.c.size == 1) {
        const vec share = -step->shared->c_inverse[at.item] * cellwise_value(&step->lag.c, at);
        UNROLLED(i, Q_SIZE) minus_q[i] = share * q[i];
    } else {
        vec lagged[Q_SIZE];
        clear(lagged, Q_SIZE), clear(minus_q, Q_SIZE);
        add_resistance(&step->lag.c, at, q, lagged);
        subtract_c_inverse(step->shared, at.item, lagged, minus_q);
    }
    add_flux(geometry_of(step->shared->cells, at.item), minus_q, side->cell, side->facet);
}

/* Eliminate the rows of v from the right side, and add what is left to that of the trace system. */
INLINE void condense_u(const Step *step, At at, RightSide *side, Pending *pending) {
    const Cells *cells = step->shared->cells;
    const Local *local = (const Local *)step->shared->local + at.item;
    const double volume = geometry_of(cells, at.item)->volume;
    vec u[CELL_SIZE];
    clear(u, CELL_SIZE);
    ADD_PRODUCT(CELL_SIZE, CELL_SIZE, 1.0, local->solve, side->cell, u)
    UNROLLED(i, CELL_SIZE) pending->u[i] = u[i];
    ADD_PRODUCT(TRACE_SIZE, CELL_SIZE, 1.0, local->condense, u, side->facet)
    UNROLLED(f, FACETS) {
        vec *rows = trace_row(step->rhs, cells->scatter[at.item * FACETS + f], at);
        UNROLLED(m, FACET_SIZE) rows[m * (long)at.vectors] += volume * side->facet[f * FACET_SIZE + m];
    }
}

/* Take the new iterate where the member is active, and add to the norms of its change.

   The change of q counts as the change of u that it makes across the cell. */
INLINE void accept_iterate(const Step *step, At at, const Pending *next, Pending *pending, vec *sums) {
    const Geometry *geometry = geometry_of(step->shared->cells, at.item);
    const mask active = ((const mask *)step->active)[at.vector];
    const double conductance = *c_inverse_of(step->shared, at.item) * geometry->area[0];
    Pending change;
    FOR(i, Q_SIZE) {
        change.minus_q[i] = (next->minus_q[i] - pending->minus_q[i]) * (1 / conductance);
        pending->minus_q[i] = choose(active, next->minus_q[i], pending->minus_q[i]);
    }
    FOR(i, CELL_SIZE) {
        change.u[i] = next->u[i] - pending->u[i];
        pending->u[i] = choose(active, next->u[i], pending->u[i]);
    }
    sums[U_CHANGE] += geometry->volume * sum_of_squares(change.u, CELL_SIZE);
    sums[Q_CHANGE] += geometry->volume * sum_of_squares(change.minus_q, Q_SIZE);
}

/* Add to the norm of how far the lagged term has moved, which is what a lagged step misses of the own equations.

   A repeat shows that for the open step, and any other sweep for the step before. */
INLINE void measure_defect(const Step *step, At at, const RightSide *side, vec *sums) {
    vec *kept = (vec *)step->lagged + (at.item * at.vectors + at.vector) * step->lag_order;
    const vec lagged = side->cell[0] - side->unlagged_mean, moved = lagged - kept[0];
    vec defect = moved;
    prefetch(kept, AHEAD / 4, sizeof(vec));
    if (step->mode != REPEAT) {
        kept[0] = lagged;
        if (step->lag_order > 1) defect -= kept[1], kept[1] = moved;
    }
    sums[DEFECT] += geometry_of(step->shared->cells, at.item)->volume * defect * defect;
}

/* Prefetch what the coming cells will read. */
INLINE void fetch_ahead(const Step *step, At at, const Pending *pending) {
    enum { CELLS_AHEAD = 8 };
    const long index = at.item * at.vectors + at.vector;
    prefetch(pending, AHEAD, sizeof(Pending));
    if (step->past) prefetch((vec *)step->past + index * CELL_SIZE, AHEAD, CELL_SIZE * sizeof(vec));
    if (step->mode == FINISH) prefetch((State *)step->state + index, AHEAD, sizeof(State));
    if (at.item + CELLS_AHEAD < step->shared->cells->count) UNROLLED(f, FACETS) {
        const long row = step->shared->cells->gather[(at.item + CELLS_AHEAD) * FACETS + f];
        const long share = row * at.vectors + at.vector * FACET_SIZE; /* the vectors take turns along the rows */
        prefetch((vec *)step->trace + share, 0, FACET_SIZE * sizeof(vec));
        prefetch((vec *)step->rhs + share, 0, FACET_SIZE * sizeof(vec));
    }
    if (at.vector == 0) {
        prefetch((const Local *)step->shared->local + at.item, AHEAD / 4 + sizeof(Local), sizeof(Local));
        prefetch(geometry_of(step->shared->cells, at.item), AHEAD / 4, sizeof(Geometry));
    }
}

/* Do the mode's work on one cell. q fills the registers, so it is recovered late, and only if something reads it. */
INLINE void step_cell(const Step *step, At at, vec *sums) {
    const long index = at.item * at.vectors + at.vector;
    Pending *pending = (Pending *)step->pending + index, iterate, *next = step->mode == REPEAT ? &iterate : pending;
    State x;
    RightSide side;
    vec jump[TRACE_SIZE], past[CELL_SIZE];
    fetch_ahead(step, at, pending);
    if (step->mode == BEGIN) {
        extrapolate(step, at, &x, jump, past);
    } else {
        recover_u(step, at, pending, &x, jump);
        sums[U_SUM] += geometry_of(step->shared->cells, at.item)->volume * x.u[0];
        sums[U_NORM] += geometry_of(step->shared->cells, at.item)->volume * sum_of_squares(x.u, CELL_SIZE);
        UNROLLED(i, CELL_SIZE) past[i] = x.u[i];
    }
    if (step->mode == FINISH) {
        recover_q(step, at, pending, &x, jump);
        ((State *)step->state)[index] = x;
        return;
    }
    if (step->mode == REPEAT) FOR(i, CELL_SIZE) past[i] = ((const vec *)step->past)[index * CELL_SIZE + i];
    else if (step->past) FOR(i, CELL_SIZE) ((vec *)step->past)[index * CELL_SIZE + i] = past[i];
    start_right_side(step, at, x.u, jump, past, &side);
    if (step->lag.c.count) {
        if (step->mode != BEGIN) recover_q(step, at, pending, &x, jump);
        condense_q(step, at, x.q, &side, next);
    } else if (step->mode != ADVANCE) {
        clear(next->minus_q, Q_SIZE); /* and it stays 0 from step to step */
    }
    if (step->lagged) measure_defect(step, at, &side, sums);
    condense_u(step, at, &side, next);
    if (step->mode == REPEAT) accept_iterate(step, at, next, pending, sums);
}

/* Put the condition of side s into the right side of the trace system.

   A value is the right side of its rows. Otherwise they gain <h ambient - flux + (mean h - own h) û, v̂>. */
static void add_conditions(const Step *step, int s) {
    const Cells *cells = step->shared->cells;
    const int side = cells->side[s];
    const Geometry *geometry = geometry_of(cells, side / FACETS);
    const long vectors = step->vectors;
    FOR(v, vectors) {
        const At at = {s, cells->side_zone[s], v, step->vectors};
        vec data[FACET_SIZE], trace[FACET_SIZE], *rhs = (vec *)step->rhs + cells->scatter[side] * vectors + v;
        clear(data, FACET_SIZE);
        add_load(&step->loads.side_data, at, FACET_SIZE, data);
        if (cells->side_has_value[s]) {
            FOR(m, FACET_SIZE) rhs[m * vectors] = data[m];
        } else {
            if (cells->across[side] < 0) {
                FOR(m, FACET_SIZE) trace[m] = *trace_row(step->trace, cells->gather[side] + m, at);
                add_transfer(&step->lag.transfer, at, trace, data);
            }
            FOR(m, FACET_SIZE) rhs[m * vectors] += geometry->volume * geometry->area[side % FACETS] * data[m];
        }
    }
}

/* Return whether this is the commonest step: Euler's, with a diffusion and a capacity that are constant on each cell.

   It has a loop of its own, since on a small cell a fifth of the time would go to asking which terms there are. */
INLINE int is_common(const Step *step) {
    return CELL_SIZE <= 6 && step->mode == ADVANCE && step->shared->mean.c.size == 1 &&
           step->loads.capacity.size == 1 && !step->lag.reaction.count && !step->lag.capacity.count &&
           !step->loads.on_facets.count;
}

INLINE void step_range(Step step, const int known_common, int first, int last, vec *sums) {
    Operator shared = *step.shared; /* copies, which no store can reach */
    const Cells cells = *shared.cells;
    step.shared = &shared, shared.cells = &cells;
    if (known_common) {
        step.mode = ADVANCE;
        shared.mean.c.size = step.lag.c.size = step.loads.capacity.size = 1;
        step.lag.reaction.count = step.lag.capacity.count = step.loads.on_facets.count = 0;
    }
    for (int cell = first; cell < last; cell++)
        FOR(v, step.vectors) step_cell(&step, (At){cell, cells.zone[cell], v, step.vectors}, sums + v * SUM_COUNT);
}

/* Read the outputs of the solve that ends, on some cells. */
OUTLINE void read_range(const Step *step, int first, int last) {
    const Cells *cells = step->shared->cells;
    for (long cell = first; cell < last; cell++) FOR(v, is_read(step->finished, cell) ? step->vectors : 0) {
        const At at = {cell, cells->zone[cell], v, step->vectors};
        const Pending *pending = (const Pending *)step->pending + cell * step->vectors + v;
        State x;
        vec jump[TRACE_SIZE];
        prefetch(pending, AHEAD, sizeof(Pending));
        recover_u(step, at, pending, &x, jump);
        if (reads_flux(cells, step->reader, cell)) recover_q(step, at, pending, &x, jump);
        read_cell(cells, step->reader, step->own, step->finished, at, &x, jump);
    }
}

/* Do a step's work on some cells, as the trace solver's CellPass. */
static void step_cells(const void *context, int first, int last, double *sums) {
    const Step *step = context;
    const Cells *cells = step->shared->cells;
    if (step->finished) read_range(step, first, last);
    if (is_common(step)) step_range(*step, 1, first, last, (vec *)sums);
    else step_range(*step, 0, first, last, (vec *)sums);
    if (step->mode != FINISH)
        for (int s = cells->side_start[first]; s < cells->side_start[last]; s++) add_conditions(step, s);
}
