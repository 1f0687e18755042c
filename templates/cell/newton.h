/* This file finds Newton's corrections for a block of unknowns, with each member's own matrix in its lane.

   A correction is the residual solved with factors that may be those of an earlier iterate. So old factors cost
   iterations, but never accuracy. Python decides, lane by lane, what becomes of each correction. */
#pragma once
#include "invert.h"
#include "jacobian.h"
#include "team.h"

/* A Pass is one thread's work on one vector of members. */
typedef struct {
    const Block *block;
    int vector;
    vec *scratch, *sums;
} Pass;

INLINE At at_cell(const Block *block, int unknown, long cell, int vector) {
    return (At){cell, block->unknowns[unknown].cells->zone[cell], vector, block->vectors};
}

/* Return a cell's S⁻¹, -S⁻¹R and -Z S⁻¹, as `eliminate_u` has stored them. */
INLINE vec *local_of(const Pass *pass, const int count, long cell) {
    const long index = (long)pass->vector * pass->block->unknowns->cells->count + cell;
    return (vec *)pass->block->locals + index * count * count * local_size(2);
}

/* Store a cell's local operators for the Jacobian, and set `element` to its share of the trace system. */
INLINE void condense_block(const Pass *pass, const int count, int cell, vec *element) {
    const Block *block = pass->block;
    const int size = count * TRACE_SIZE, width = count * REDUCED_SIZE;
    const Jacobian matrix = {pass->scratch, count, width};
    const double volume = geometry_of(block->unknowns->cells, cell)->volume;
    memset(matrix.entries, 0, (long)width * width * sizeof(vec));
    FOR(of, count) {
        const At at = at_cell(block, of, cell, pass->vector);
        add_frozen_form(block->unknowns + of, of, at, ((const vec *)block->inertia)[at.vector], matrix);
        FOR(by, count) add_slopes(block->unknowns + of, of, by, at, matrix);
    }
    pass->sums[NEGATIVE_PIVOTS] += eliminate_u(count, 2, 1, volume, matrix.entries, local_of(pass, count, cell), element);
    FOR(of, count) {
        const Cells *cells = block->unknowns[of].cells;
        for (int s = cells->side_start[cell]; s < cells->side_start[cell + 1]; s++) FOR(m, FACET_SIZE) {
            const int row = (cells->side[s] % FACETS * count + of) * FACET_SIZE + m;
            if (cells->side_has_value[s]) element[row * (size + 1)] = splat(VALUE_PENALTY);
        }
    }
}

/* Add a cell's condensed residual to the right side, and store the correction that u would get if û got none. */
INLINE void condense_residual(const Pass *pass, const int count, long cell) {
    const Block *block = pass->block;
    const int pivots = count * CELL_SIZE, *scatter = block->trace.tree->scatter + cell * FACETS;
    const Geometry *geometry = geometry_of(block->unknowns->cells, cell);
    const vec *local = local_of(pass, count, cell);
    vec residual[count][REDUCED_SIZE], rates[RATE_COUNT], side_rows[FACET_SIZE];
    FOR(of, count) {
        const Unknown *unknown = block->unknowns + of;
        const At at = at_cell(block, of, cell, pass->vector);
        const vec inertia = ((const vec *)block->inertia)[at.vector];
        vec *norms = pass->sums + SUM_COUNT + of * NORM_COUNT;
        find_residual(unknown, NULL, at, residual[of], rates);
        FOR(i, CELL_SIZE) residual[of][i] += inertia * (iterate_of(unknown, at)->anchor[i] - state_of(unknown, at)->u[i]);
        norms[STORED_SIZE] += geometry->volume * vec_max(rates[STORED], -rates[STORED]);
        norms[STORED_ERROR_SIZE] += geometry->volume * vec_max(rates[STORED_ERROR], -rates[STORED_ERROR]);
    }
    FOR(of, count) {
        const Unknown *unknown = block->unknowns + of;
        const Cells *cells = unknown->cells;
        const At at = at_cell(block, of, cell, pass->vector);
        UNROLLED(row, REDUCED_SIZE) {
            const vec *shares = local + (place_of(count, of, row) + (row < CELL_SIZE ? 0 : count * TRACE_SIZE)) * pivots;
            vec sum = row < CELL_SIZE ? splat(0) : residual[of][row];
            FOR(by, count) FOR(j, CELL_SIZE) sum += shares[by * CELL_SIZE + j] * residual[by][j];
            if (row < CELL_SIZE) iterate_of(unknown, at)->correction[row] = sum;
            else ((vec *)block->trace.rhs)[scatter[(row - CELL_SIZE) / FACET_SIZE] + of * FACET_SIZE +
                                           (row - CELL_SIZE) % FACET_SIZE] += geometry->volume * sum;
        }
        for (int s = cells->side_start[cell]; s < cells->side_start[cell + 1]; s++) {
            const int facet = cells->side[s] % FACETS;
            vec *rhs = (vec *)block->trace.rhs + scatter[facet] + of * FACET_SIZE;
            const At side = {s, cells->side_zone[s], at.vector, at.vectors};
            find_side_residual(unknown, side, state_of(unknown, at)->trace + facet * FACET_SIZE, side_rows);
            FOR(m, FACET_SIZE) rhs[m] = cells->side_has_value[s] ? VALUE_PENALTY * side_rows[m]
                                                                 : rhs[m] + geometry->volume * geometry->area[facet] * side_rows[m];
        }
    }
}

/* Complete a cell's correction from the solved one of û, and add to the norms. */
INLINE void recover_correction(const Pass *pass, const int count, long cell) {
    const Block *block = pass->block;
    const int size = count * TRACE_SIZE, *gather = block->trace.tree->gather + cell * FACETS;
    const double volume = geometry_of(block->unknowns->cells, cell)->volume;
    const vec *recover = local_of(pass, count, cell) + count * CELL_SIZE * count * CELL_SIZE;
    vec trace[size];
    FOR(f, FACETS) FOR(m, count * FACET_SIZE) trace[f * count * FACET_SIZE + m] = ((const vec *)block->trace.trace)[gather[f] + m];
    FOR(of, count) {
        const At at = at_cell(block, of, cell, pass->vector);
        const vec *u = state_of(block->unknowns + of, at)->u;
        vec *correction = iterate_of(block->unknowns + of, at)->correction, *norms = pass->sums + SUM_COUNT + of * NORM_COUNT;
        FOR(i, CELL_SIZE) {
            vec sum = correction[i];
            FOR(n, size) sum += recover[(of * CELL_SIZE + i) * size + n] * trace[n];
            correction[i] = sum;
        }
        FOR(f, FACETS) FOR(m, FACET_SIZE) correction[CELL_SIZE + f * FACET_SIZE + m] = trace[(f * count + of) * FACET_SIZE + m];
        norms[OF_CORRECTION] += volume * (sum_of_squares(correction, CELL_SIZE) +
                                          sum_of_squares(correction + CELL_SIZE, TRACE_SIZE) / (double)FACETS);
        FOR(i, CELL_SIZE) norms[OF_ITERATE] += volume * (u[i] + correction[i]) * (u[i] + correction[i]);
        norms[ITERATE_SUM] += volume * (u[0] + correction[0]);
    }
}

/* Call a function with the number of unknowns, as a constant if it is 1, so that the compiler knows the loops' lengths. */
#define BY_COUNT(pass, function, ...) \
    ((pass)->block->count == 1 ? function(pass, 1, __VA_ARGS__) : function(pass, (pass)->block->count, __VA_ARGS__))

static void block_element(const void *context, int cell, double *matrix) {
    BY_COUNT((const Pass *)context, condense_block, cell, (vec *)matrix);
}

static void block_residuals(const void *context, int first, int last, double *sums) {
    (void)sums;
    for (long cell = first; cell < last; cell++) BY_COUNT((const Pass *)context, condense_residual, cell);
}

static void block_corrections(const void *context, int first, int last, double *sums) {
    (void)sums;
    for (long cell = first; cell < last; cell++) BY_COUNT((const Pass *)context, recover_correction, cell);
}

/* Find the correction of each vector that has work. Every thread of the block calls this. */
static void correct(const Block *block, int thread) {
    const long width = block->count * REDUCED_SIZE, sums = SUM_COUNT + block->count * NORM_COUNT;
    Team team = {block->schedule, block->arrivals, block->threads, thread, 0};
    FOR(v, block->vectors) if (block->work[v] != SKIP) {
        const Pass pass = {block, v, (vec *)block->scratch + thread * width * width,
                           (vec *)block->sums + ((long)thread * block->vectors + v) * sums};
        LaneSweep sweep = block->trace;
        sweep.factors = (double *)((vec *)sweep.factors + 2 * v * sweep.tree->half_total[0]), sweep.context = &pass;
        FOR(is_back, 2) if (block->only_pass != !is_back) {
            sweep.forward = !is_back, sweep.backward = is_back, sweep.cells = is_back ? block_corrections : block_residuals;
            sweep.element = !is_back && block->work[v] == REFACTOR ? block_element : NULL;
            block->sweep(&sweep, block->schedule, (double *)pass.sums);
            end_walk(&team);
        }
    }
}

INLINE const vec *u_and_trace(const double *states, At at) {
    return (const vec *)states + (at.item * at.vectors + at.vector) * STATE_SIZE + Q_SIZE;
}

/* Set the iterate to a guess from the earlier states, and its anchor to the latest of them. */
INLINE void make_guess(const Unknown *unknown, At at, vec *x, Iterate *iterate) {
    clear(x, REDUCED_SIZE), clear(iterate->past, CELL_SIZE);
    FOR(n, unknown->earlier_count) {
        const vec *earlier = u_and_trace(unknown->earlier[n], at);
        FOR(i, REDUCED_SIZE) x[i] += unknown->in_guess[n] * earlier[i];
        FOR(i, CELL_SIZE) iterate->past[i] += unknown->in_past[n] * earlier[i];
    }
    FOR(i, REDUCED_SIZE) iterate->anchor[i] = u_and_trace(unknown->earlier[0], at)[i];
}

/* Make each lane's move on some cells.

   ACCEPT goes along the last correction, and RETRY along the one before. ANCHOR sets the anchor, and RETURN goes to
   it. */
static void move_iterates(const Block *block, int first, int last) {
    FOR(v, block->vectors) {
        const vec move = ((const vec *)block->move)[v], damping = ((const vec *)block->damping)[v];
        const mask accepts = (mask)(move == splat(ACCEPT)), steps = accepts | (mask)(move == splat(RETRY));
        const mask anchors = (mask)(move == splat(ANCHOR)), returns = (mask)(move == splat(RETURN));
        const int is_stepping = any(steps), is_anchoring = any(anchors | returns);
        FOR(of, any((mask)(move != splat(STAY))) ? block->count : 0) for (long cell = first; cell < last; cell++) {
            const At at = {cell, 0, v, block->vectors};
            Iterate *it = iterate_of(block->unknowns + of, at);
            vec *x = (vec *)u_and_trace(block->unknowns[of].state, at);
            if (move[0] == GUESS) make_guess(block->unknowns + of, at, x, it);
            if (is_stepping) FOR(i, REDUCED_SIZE) {
                it->base[i] = choose(accepts, x[i], it->base[i]);
                it->direction[i] = choose(accepts, it->correction[i], it->direction[i]);
                x[i] = choose(steps, it->base[i] + damping * it->direction[i], x[i]);
            }
            if (is_anchoring) FOR(i, REDUCED_SIZE) {
                it->anchor[i] = choose(anchors, x[i], it->anchor[i]);
                x[i] = choose(returns, it->anchor[i], x[i]);
            }
        }
    }
}

/* Bring q up to the iterate, and read the cells if there is a reading. */
static void complete(const Block *block) {
    FOR(of, block->count) FOR(v, block->vectors) FOR(cell, block->unknowns->cells->count) {
        const Unknown *unknown = block->unknowns + of;
        const At at = at_cell(block, of, cell, v);
        if (unknown->reading && !is_read(unknown->reading, cell)) continue;
        vec rows[REDUCED_SIZE], rates[RATE_COUNT], jump[TRACE_SIZE];
        find_residual(unknown, unknown->reading, at, rows, rates);
        if (!unknown->reading) continue;
        find_jump(state_of(unknown, at), jump);
        read_cell(unknown->cells, unknown->reader, unknown->own, unknown->reading, at, state_of(unknown, at), jump);
        vec *sums = reading_at(unknown->reader, unknown->reading, at);
        const double volume = geometry_of(unknown->cells, cell)->volume;
        sums[STORAGE] += volume * rates[STORED], sums[REACTION] += volume * rates[REACTED];
        sums[SOURCE] += volume * rates[MADE];
    }
}
