/* This file solves the trace system by BiCGStab (van der Vorst, SIAM J. Sci. Stat. Comput. 13, 1992), lane by lane.

   A member stops when the preconditioned residual, which stands for the error, is small beside the variation of û, and
   the residual is small beside the flows. It counts as solved only once a residual that was found afresh says so. */
#pragma once
#include "coarse.h"
#include "incomplete.h"

enum { PATIENCE = 60, MOST_STARTS = 8 };
static const double ROUNDING = 4e-16, UNIFORM = 1e-3;

#define EACH_ROW(self, row) for (long row = 0; row < (long)(self)->facets * FACET_SIZE; row++)

INLINE vec vec_root(vec value) { FOR(lane, LANES) value[lane] = sqrt(value[lane]); return value; }
INLINE vec zero_unless(mask test, vec value) { return choose(test, value, splat(0)); }

/* Set x to the preconditioner times y: a coarse correction, and then a smoothing. `room` is overwritten. */
INLINE void precondition(const Krylov *self, mask active, const vec *y, vec *x, vec *room) {
    correct_coarsely(self, active, y, x);
    multiply(self, y, -1, x, room);
    smooth(self, room, x);
}

/* Return an inner product with each row over its diagonal, so that layers that conduct little count too. */
OUTLINE vec weighted_dot(const Krylov *self, const vec *left, const vec *right) {
    vec sum = splat(0);
    for (long facet = 0; facet < self->facets; facet++) {
        vec own = splat(0);
        FOR(m, FACET_SIZE) own += left[facet * FACET_SIZE + m] * right[facet * FACET_SIZE + m];
        sum += ((const entry *)self->weights)[facet] * own;
    }
    return sum;
}

/* Return the size of the flows across the facets that have a value, from the differences of the means beside them. */
INLINE vec flows_at_values(const Krylov *self) {
    const vec *x = (const vec *)self->trace;
    vec sum = splat(0);
    for (const int *cell = self->cells_with_value; *cell >= 0; cell++) FOR(a, FACETS) {
        const int *rows = self->tree->gather + (long)*cell * FACETS;
        vec flow = splat(0);
        FOR(b, FACETS) if (b != a) flow += link_of(self, *cell, b, a)[0] * (x[rows[b]] - x[rows[a]]);
        if (self->has_value[rows[a] / FACET_SIZE]) sum += magnitude(flow);
    }
    return sum;
}

/* Return the greater of the error and the residual, each over its tolerance, which is never below rounding.

   `noise` gets the residual over what rounding leaves of it. */
OUTLINE vec over_tolerance(const Krylov *self, const vec *residual, const vec *error, vec loads, vec *noise) {
    const vec *x = (const vec *)self->trace;
    vec net = splat(0), missed = net, terms = net, off = net, sum = net, square = net;
    double volume = 0;
    for (long facet = 0, row = 0; facet < self->facets; facet++, row += FACET_SIZE) {
        const double share = self->tree->row_volume[row];
        const vec term = self->has_value[facet] ? splat(0) : ((const entry *)self->diagonal)[facet * BLOCK] * x[row];
        net += residual[row], missed += residual[row] * residual[row], terms += term * term;
        FOR(m, FACET_SIZE) off += share * error[row + m] * error[row + m], square += share * x[row + m] * x[row + m];
        sum += share * x[row], volume += share;
    }
    const vec variation = vec_root(vec_max(square - sum * sum / volume, UNIFORM * UNIFORM * square));
    const vec flows = self->tolerance * (loads + flows_at_values(self)) + 1e-300, least = ROUNDING * vec_root(terms);
    *noise = vec_root(missed) / (8 * least + 1e-300);
    return vec_max(vec_root(off) / (self->tolerance * variation + 10 * ROUNDING * vec_root(square) + 1e-300),
                   vec_max(magnitude(net), vec_root(missed)) / vec_max(flows, 8 * least));
}

/* Set the given values, join the right side's ghost rows to their own, and return the size of the loads. */
INLINE vec prepare_system(const Krylov *self) {
    vec *rhs = (vec *)self->rhs, loads = splat(0);
    for (const Node *node = self->tree->nodes; node < self->tree->nodes + self->tree->node_count; node++)
        if (node->first_ghost >= 0) FOR(i, node->pivots) rhs[node->first_row + i] += rhs[node->first_ghost + i];
    for (long facet = 0, row = 0; facet < self->facets; facet++, row += FACET_SIZE) {
        const entry diagonal = ((const entry *)self->diagonal)[facet * BLOCK];
        ((entry *)self->weights)[facet] = as_entry(1 / magnitude(as_vec(diagonal)));
        if (self->has_value[facet]) FOR(m, FACET_SIZE) ((vec *)self->trace)[row + m] = rhs[row + m] / diagonal;
        else loads += magnitude(rhs[row]);
    }
    return loads;
}

/* Iterate from a residual and its preconditioned z, until each active member seems solved or makes no headway. */
INLINE void iterate(const Krylov *self, mask active, vec loads, vec *work, long rows) {
    vec *x = (vec *)self->trace, *r = work, *z = r + rows, *shadow = z + rows, *p = shadow + rows, *v = p + rows, *t = v + rows;
    vec *iterations = (vec *)self->report + 1, best = splat(INFINITY), waited = splat(0), noise;
    EACH_ROW(self, row) shadow[row] = p[row] = r[row];
    for (vec rho = weighted_dot(self, r, r); !__atomic_load_n(self->halt, __ATOMIC_RELAXED);) {
        multiply(self, NULL, 1, z, v);
        const vec alpha = rho / weighted_dot(self, shadow, v);
        active &= (mask)(alpha * 0 == splat(0));
        EACH_ROW(self, row) x[row] += zero_unless(active, alpha * z[row]), r[row] -= zero_unless(active, alpha * v[row]);
        precondition(self, active, r, z, t);
        *iterations += zero_unless(active, splat(1));
        const vec found = over_tolerance(self, r, z, loads, &noise);
        const mask gains = (mask)(found < best / 2);
        best = choose(gains, found, best), waited = choose(gains, splat(0), waited + 1);
        active &= (mask)(found > splat(0.5)) & (mask)(waited < splat(PATIENCE)) & (mask)(*iterations < splat(self->most_iterations));
        if (!any(active)) return;
        multiply(self, NULL, 1, z, t);
        const vec omega = weighted_dot(self, t, r) / weighted_dot(self, t, t);
        active &= (mask)(omega * 0 == splat(0));
        EACH_ROW(self, row) x[row] += zero_unless(active, omega * z[row]), r[row] -= zero_unless(active, omega * t[row]);
        const vec next = weighted_dot(self, shadow, r), beta = next / rho * (alpha / omega);
        EACH_ROW(self, row) p[row] = r[row] + zero_unless(active, beta * (p[row] - omega * v[row]));
        precondition(self, active, p, z, t);
        *iterations += zero_unless(active, splat(1)), rho = next;
    }
}

/* Solve for the trace, starting from the guess that it holds. The right side is left as zeros. */
static void solve_iteratively(const Krylov *self) {
    const uint64_t callers_mode = float_mode();
    const long rows = (long)self->facets * FACET_SIZE;
    vec *work = (vec *)self->work, *status = (vec *)self->report, last = splat(INFINITY), noise;
    mask active = (mask)(last > splat(0));
    set_float_mode(callers_mode | FLUSH_SUBNORMALS);
    const vec loads = prepare_system(self);
    status[0] = splat(STALLED), status[1] = splat(0);
    for (int start = 0;; start++) {
        multiply(self, (const vec *)self->rhs, -1, (const vec *)self->trace, work);
        precondition(self, active, work, work + rows, work + 2 * rows);
        status[1] += zero_unless(active, splat(1));
        const vec found = over_tolerance(self, work, work + rows, loads, &noise);
        /* A residual that is all rounding leaves the error that a direct solve would have. */
        const mask is_solved = (mask)(found <= splat(1)) | ((mask)(noise <= splat(1)) & (mask)(splat(start) > splat(0)));
        *status = choose(active & is_solved, splat(SOLVED), *status);
        *status = choose(active & (mask)(noise != noise) & (mask)(splat(start) == splat(0)), splat(NOT_FINITE), *status);
        active &= ~is_solved & (mask)(found <= last / 2) & (mask)(status[1] < splat(self->most_iterations));
        if (!any(active) || start == MOST_STARTS || __atomic_load_n(self->halt, __ATOMIC_RELAXED)) break;
        iterate(self, active, loads, work, rows);
        last = start ? found : last;
    }
    memset(self->rhs, 0, (rows + self->tree->ghost_rows) * sizeof(vec));
    set_float_mode(callers_mode);
}
