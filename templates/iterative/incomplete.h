/* This file is the smoother: incomplete block factors that keep only the matrix's own pattern.

   Eliminating a facet links the facets of its one cell to those of the other, and that fill is dropped. The facet that
   drops least goes first (Persson and Peraire, SIAM J. Sci. Comput. 30, 2008). So the factors follow the columns of flat
   cells and the lines of a flow, where they are nearly exact. */
#pragma once
#include "trace_matrix.h"

enum { BUCKETS = 96, UNPLACED = -1, HAS_VALUE = -2 };

/* A Queue orders facets by the fill that they would drop. Each bucket is a stack, so that the order stays local. */
typedef struct {
    const Krylov *system;
    float *strength;        /* [cell][a][b]: the size of a link against the diagonal */
    int *place;             /* by facet */
    int *next, *facet;      /* by entry of the stacks */
    int top[BUCKETS], used, lowest;
} Queue;

/* Measure each link between two facets of a cell against their diagonals, as a mean over the lanes. */
static void find_strengths(const Queue *queue) {
    const Krylov *self = queue->system;
    for (long cell = 0; cell < self->tree->cells; cell++) FOR(a, FACETS) FOR(b, FACETS) if (a != b) {
        const entry *link = link_of(self, cell, a, b), *diagonal = (const entry *)self->diagonal;
        const vec scale = as_vec(diagonal[facet_of(self, cell * FACETS + a) * BLOCK]);
        const vec other = as_vec(diagonal[facet_of(self, cell * FACETS + b) * BLOCK]);
        const vec square = magnitude(as_vec(link[0]) / scale * (as_vec(link[0]) / other));
        queue->strength[(cell * FACETS + a) * FACETS + b] =
            sqrt(lane_sum(choose((mask)(square < splat(1e4)), square, splat(1))) / LANES);
    }
}

/* Put a facet in the bucket for the fill that eliminating it would drop now. */
static void enqueue(Queue *queue, int facet) {
    const Krylov *self = queue->system;
    float into[2] = {0, 0}, out_of[2] = {0, 0};
    FOR(n, 2) if (self->sides[2 * facet + n] >= 0) {
        const long side = self->sides[2 * facet + n], first = side - side % FACETS;
        FOR(b, FACETS) if (first + b != side && queue->place[facet_of(self, first + b)] == UNPLACED) {
            const float to = queue->strength[(first + b) * FACETS + side - first], from = queue->strength[side * FACETS + b];
            out_of[n] += to * to, into[n] += from * from;
        }
    }
    int exponent;
    const float fill = frexpf(out_of[0] * into[1] + out_of[1] * into[0], &exponent);
    const int level = fill > 0 ? 2 * exponent + (fill > 0.707f) + BUCKETS - 8 : 0;
    const int bucket = level < 0 ? 0 : level < BUCKETS ? level : BUCKETS - 1;
    queue->facet[queue->used] = facet, queue->next[queue->used] = queue->top[bucket];
    queue->top[bucket] = queue->used++;
    if (bucket < queue->lowest) queue->lowest = bucket;
}

/* Return the facet that would drop the least fill, or -1 if none is left. */
static int dequeue(Queue *queue) {
    for (; queue->lowest < BUCKETS; queue->lowest++) for (int *top = queue->top + queue->lowest; *top >= 0;) {
        const int facet = queue->facet[*top];
        *top = queue->next[*top];
        if (queue->place[facet] == UNPLACED) return facet;
    }
    return -1;
}

/* Choose the order of elimination, and copy each link into the factors. `slot` gets its place, by pair of sides. */
static void order_facets(Queue *queue, int *slot) {
    const Krylov *self = queue->system;
    int count = 0, links = 0;
    FOR(facet, self->facets) queue->place[facet] = self->has_value[facet] ? HAS_VALUE : UNPLACED;
    FOR(bucket, BUCKETS) queue->top[bucket] = -1;
    for (int facet = self->facets - 1; facet >= 0; facet--) if (!self->has_value[facet]) enqueue(queue, facet);
    for (int facet; (facet = dequeue(queue)) >= 0; count++) {
        queue->place[facet] = count, self->order[count] = facet, self->first_later[count] = links;
        memcpy((entry *)self->pivots + (long)count * BLOCK, (entry *)self->diagonal + (long)facet * BLOCK, BLOCK * sizeof(entry));
        FOR(n, 2) if (self->sides[2 * facet + n] >= 0) FOR(b, FACETS) {
            const int cell = self->sides[2 * facet + n] / FACETS, a = self->sides[2 * facet + n] % FACETS;
            const int other = facet_of(self, (long)cell * FACETS + b);
            if (queue->place[other] != UNPLACED) continue;
            FOR(half, self->triangles) {
                const entry *link = half ? link_of(self, cell, a, b) : link_of(self, cell, b, a);
                entry *to = (entry *)self->factors + ((long)links * self->triangles + half) * BLOCK;
                FOR(m, FACET_SIZE) FOR(j, FACET_SIZE) to[m * FACET_SIZE + j] = link[b > a ? m * FACET_SIZE + j : j * FACET_SIZE + m];
            }
            slot[((long)cell * FACETS + b) * FACETS + a] = links, self->later[links++] = other;
            enqueue(queue, other);
        }
    }
    self->first_later[count] = links, self->order[count] = -1;
}

INLINE void invert_block(entry *block) {
    FOR(k, FACET_SIZE) {
        const entry scale = 1 / block[k * FACET_SIZE + k];
        block[k * FACET_SIZE + k] = as_entry(splat(1));
        FOR(j, FACET_SIZE) block[k * FACET_SIZE + j] *= scale;
        FOR(i, FACET_SIZE) if (i != k) {
            const entry factor = block[i * FACET_SIZE + k];
            block[i * FACET_SIZE + k] = as_entry(splat(0));
            FOR(j, FACET_SIZE) block[i * FACET_SIZE + j] -= factor * block[k * FACET_SIZE + j];
        }
    }
}

/* Add sign left rightᵀ to a block. */
OUTLINE void add_outer(double sign, const entry *left, const entry *right, entry *result) {
    FOR(m, FACET_SIZE) FOR(n, FACET_SIZE) {
        entry sum = result[m * FACET_SIZE + n];
        UNROLLED(k, FACET_SIZE) sum += sign * left[m * FACET_SIZE + k] * right[n * FACET_SIZE + k];
        result[m * FACET_SIZE + n] = sum;
    }
}

/* Eliminate the facet at place `count` of the order.

   With D the pivot, a later facet's triangle 0 becomes L = A D⁻¹, and its triangle 1 the transpose of U = D⁻¹ A. */
static void eliminate_facet(const Krylov *self, const int *place, const int *slot, long count) {
    const int facet = self->order[count], triangles = self->triangles;
    entry *pivot = (entry *)self->pivots + count * BLOCK, *factors = (entry *)self->factors, transposed[BLOCK];
    invert_block(pivot);
    FOR(m, FACET_SIZE) FOR(n, FACET_SIZE) transposed[m * FACET_SIZE + n] = pivot[n * FACET_SIZE + m];
    FOR(side, 2) if (self->sides[2 * facet + side] >= 0) {
        const long cell = self->sides[2 * facet + side] / FACETS, a = self->sides[2 * facet + side] % FACETS;
        entry scaled[FACETS][2][BLOCK], *own[FACETS];
        int when[FACETS];
        FOR(b, FACETS) if ((when[b] = place[facet_of(self, cell * FACETS + b)]) > count) {
            own[b] = factors + (long)slot[(cell * FACETS + b) * FACETS + a] * triangles * BLOCK;
            memset(scaled[b], 0, sizeof scaled[b]);
            FOR(half, triangles) add_outer(1, own[b] + half * BLOCK, half ? pivot : transposed, scaled[b][half]);
        }
        FOR(b, FACETS) FOR(c, FACETS) if (when[c] > count && when[b] >= when[c]) {
            entry *to = b == c ? (entry *)self->pivots + (long)when[b] * BLOCK
                               : factors + (long)slot[(cell * FACETS + b) * FACETS + c] * triangles * BLOCK;
            add_outer(-1, scaled[b][0], own[c] + (triangles - 1) * BLOCK, to);
            if (triangles == 2 && b != c) add_outer(-1, own[b] + BLOCK, scaled[c][0], to + BLOCK);
        }
        FOR(b, FACETS) if (when[b] > count) memcpy(own[b], scaled[b], triangles * BLOCK * sizeof(entry));
    }
}

/* Order the facets and find the incomplete factors. Returns 0 if memory ran out. */
static int factor_incompletely(const Krylov *self) {
    const long facets = self->facets, pairs = (long)self->tree->cells * FACETS * FACETS;
    const long entries = facets + (long)self->tree->cells * PAIRS;
    int *room = malloc((facets + 2 * entries + pairs) * sizeof(int));
    float *strength = malloc(pairs * sizeof(float));
    if (room && strength) {
        Queue queue = {self, strength, room, room + facets, room + facets + entries, {0}, 0, BUCKETS};
        int *slot = queue.facet + entries;
        find_strengths(&queue);
        order_facets(&queue, slot);
        for (long count = 0; self->order[count] >= 0; count++) eliminate_facet(self, queue.place, slot, count);
    }
    const int has_room = room && strength;
    free(room), free(strength);
    return has_room;
}

/* Add the incomplete factors' solution for y to x, and overwrite y. */
INLINE void smooth_with_triangles(const Krylov *self, const int triangles, vec *y, vec *x) {
    const entry *factors = (const entry *)self->factors;
    long count = 0;
    for (; self->order[count] >= 0; count++) {
        vec own[FACET_SIZE];
        FOR(m, FACET_SIZE) own[m] = y[(long)self->order[count] * FACET_SIZE + m];
        for (long k = self->first_later[count]; k < self->first_later[count + 1]; k++) {
            prefetch(factors + k * triangles * BLOCK, AHEAD, BLOCK * sizeof(entry));
            add_block(-1, factors + k * triangles * BLOCK, own, y + (long)self->later[k] * FACET_SIZE);
        }
    }
    while (count--) {
        const long first = (long)self->order[count] * FACET_SIZE;
        vec sum[FACET_SIZE];
        clear(sum, FACET_SIZE);
        prefetch((const entry *)self->pivots + count * BLOCK, -AHEAD, BLOCK * sizeof(entry));
        add_block(1, (const entry *)self->pivots + count * BLOCK, y + first, sum);
        for (long k = self->first_later[count + 1] - 1; k >= self->first_later[count]; k--) {
            const entry *upper = factors + (k * triangles + triangles - 1) * BLOCK;
            prefetch(upper, -AHEAD, BLOCK * sizeof(entry));
            add_transposed(-1, upper, y + (long)self->later[k] * FACET_SIZE, sum);
        }
        FOR(m, FACET_SIZE) y[first + m] = sum[m], x[first + m] += sum[m];
    }
}

OUTLINE void smooth(const Krylov *self, vec *y, vec *x) {
    if (self->triangles == 1) smooth_with_triangles(self, 1, y, x);
    else smooth_with_triangles(self, 2, y, x);
}
