/* This file factors trace matrices by the multifrontal method, with a different matrix in each lane.

   A = L U, where both have the roots of the pivots on their diagonals. A front is held as the lower triangles of Aᵀ and
   of A, its two triangles, which become Uᵀ and L by the same rule. If A is symmetric, one stands for both, and this
   is Cholesky's method. Lanes cannot pivot each in its own way, so weak pivots are counted, for Python to act on. */
#pragma once
#include "fronts.h"

#if defined(__AVX512F__) || (defined(__aarch64__) && LANES == 2) /* 32 registers */
enum { LANE_TILE = 4 };
#else
enum { LANE_TILE = 3 };
#endif
enum { LANE_PANEL = 24, LANE_BLOCK = 48 * LANE_TILE }; /* a block of rows of the panel stays in the cache */

/* Return the lanes whose pivot is not weak, which means a tiny share of the matrix's own diagonal entry.

   Single precision also has a narrow range, above which lie only the rows that have a value. */
INLINE mask is_sound(vec pivot, vec diagonal) {
    if (sizeof(stored) == sizeof(vec)) return (mask)(pivot > 1e-8 * diagonal);
    const mask in_range = (mask)(diagonal > splat(1e-11)) & (mask)(diagonal < splat(1e25));
    return (mask)(pivot > 1e-3 * diagonal) & (in_range | (mask)(diagonal > splat(1e41)));
}

typedef struct {
    vec *half[2];
} Front;

INLINE Front front_at(const LaneSweep *sweep, const Node *node, double *allocated) {
    return (Front){{(vec *)allocated, (vec *)allocated + (sweep->triangles - 1) * triangle(node->size)}};
}

/* Return a node's part of one factor. Triangle 0 is Uᵀ, and the last is L. */
INLINE stored *lane_factor_of(const LaneSweep *sweep, const Node *node, int half) {
    return (stored *)sweep->factors + half * sweep->tree->half_total[0] + node->half[half];
}

/* Add the entries (i, j) and (j, i) of a smaller matrix, whose rows i and j go to the slots a and b. */
INLINE void add_pair(Front front, const int triangles, int a, int b, const vec *upper, const vec *lower) {
    const long place = a > b ? triangle(a) + b : triangle(b) + a;
    front.half[0][place] += *(triangles == 1 || a > b ? upper : lower);
    if (triangles == 2) front.half[1][place] += *(a > b ? lower : upper);
}

INLINE void add_lane_elements(const LaneSweep *sweep, const int triangles, const Node *leaf, Front front) {
    const Tree *tree = sweep->tree;
    const int size = tree->facets * tree->facet_size;
    for (int cell = leaf->first_cell; cell < leaf->last_cell; cell++) {
        vec matrix[size * size];
        int slot[size];
        sweep->element(sweep->context, cell, (double *)matrix);
        FOR(f, tree->facets) fill_slots(tree, slot + f * tree->facet_size, tree->place[cell * tree->facets + f]);
        FOR(i, size) {
            ((vec *)sweep->diagonal)[tree->front_scatter[leaf->front + slot[i]]] += matrix[i * size + i];
            FOR(j, i + 1) add_pair(front, triangles, slot[i], slot[j], matrix + j * size + i, matrix + i * size + j);
        }
    }
}

INLINE void add_lane_child(const LaneSweep *sweep, const int triangles, const Node *child, Front front) {
    const int *slot = sweep->tree->front_place + child->front;
    const Front source = front_at(sweep, child, sweep->fronts[child - sweep->tree->nodes]);
    for (int i = child->pivots; i < child->size; i++) {
        const vec *upper = source.half[0] + triangle(i), *lower = source.half[1] + triangle(i);
        for (int j = child->pivots, a = slot[i]; j <= i; j++) add_pair(front, triangles, a, slot[j], upper + j, lower + j);
    }
}

/* Subtract Σ own[i][k] other[j][k], over `depth` columns from `first`, from each own[i][j] of a tile. */
INLINE void update_tile(const int height, const int width, const int on_diagonal, vec *own, const vec *other, int top,
                        int left, int first, int depth) {
    vec sum[LANE_TILE][LANE_TILE], *row[LANE_TILE];
    const vec *column[LANE_TILE];
#define EACH_ENTRY UNROLLED(i, height) UNROLLED(j, width) if (!on_diagonal || j <= i)
    UNROLLED(i, height) row[i] = own + triangle(top) + i * (long)top + triangle(i);
    UNROLLED(j, width) column[j] = other + triangle(left) + j * (long)left + triangle(j);
    EACH_ENTRY sum[i][j] = row[i][left + j];
    for (long k = first; k < first + depth; k++) EACH_ENTRY sum[i][j] -= row[i][k] * column[j][k];
    EACH_ENTRY row[i][left + j] = sum[i][j];
#undef EACH_ENTRY
}

INLINE void update_strip(const int height, vec *own, const vec *other, int top, int block, int first, int depth) {
    for (int left = block; left < top && left < block + LANE_BLOCK; left += LANE_TILE)
        update_tile(height, LANE_TILE, 0, own, other, top, left, first, depth);
    if (top < block + LANE_BLOCK) update_tile(height, height, 1, own, other, top, top, first, depth);
}

/* Subtract a finished panel's products from the rest of a front. */
OUTLINE void update_rest(vec *own, const vec *other, int size, int first, int depth) {
    for (int block = first + depth; block < size; block += LANE_BLOCK) {
        int top = block;
        for (; top + LANE_TILE <= size; top += LANE_TILE) update_strip(LANE_TILE, own, other, top, block, first, depth);
        if (LANE_TILE > 3 && size - top == 3) update_strip(3, own, other, top, block, first, depth);
        if (size - top == 2) update_strip(2, own, other, top, block, first, depth);
        if (size - top == 1) update_strip(1, own, other, top, block, first, depth);
    }
}

/* Finish the columns from `first` up to `last` of some rows. The diagonal of `other` holds reciprocals. */
INLINE void solve_rows(const int height, vec *own, const vec *other, int top, int first, int last) {
    vec *row[8];
    UNROLLED(i, height) row[i] = own + triangle(top) + i * (long)top + triangle(i);
    const vec *column = other + triangle(first);
    for (long j = first; j < last; column += ++j) {
        vec sum[8];
        UNROLLED(i, height) sum[i] = row[i][j];
        for (long k = first; k < j; k++) UNROLLED(i, height) sum[i] -= row[i][k] * column[k];
        UNROLLED(i, height) row[i][j] = sum[i] * column[j];
    }
}

OUTLINE void solve_below(vec *own, const vec *other, int size, int first, int last) {
    int top = last;
    for (; top + 8 <= size; top += 8) solve_rows(8, own, other, top, first, last);
    if (top + 4 <= size) solve_rows(4, own, other, top, first, last), top += 4;
    if (top + 2 <= size) solve_rows(2, own, other, top, first, last), top += 2;
    if (top < size) solve_rows(1, own, other, top, first, last);
}

/* Factor a panel's diagonal block, column by column so that the rows' updates do not wait for each other. */
INLINE void factor_block(Front front, const int triangles, int any_sign, int first, int last, vec *diagonal, vec *sums) {
    for (int j = first; j < last; j++) {
        const long at = triangle(j);
        vec root = front.half[0][at + j], sign = splat(1);
        mask sound = is_sound(root, diagonal[j]);
        if (triangles == 2 && any_sign) { /* L takes the sign. An iteration mends what a small pivot costs */
            sign = choose((mask)(root < splat(0)), -sign, sign), root *= sign;
            sound = (mask)(root > 1e-11 * vec_max(diagonal[j], -diagonal[j]));
            sums[NEGATIVE_PIVOTS] += (1 - sign) / 2;
        }
        sums[WEAK_PIVOTS] += choose(sound, splat(0), splat(1));
        diagonal[j] = splat(0);
        FOR(lane, LANES) root[lane] = sqrt(root[lane]);
        const vec scale[2] = {1 / root, sign / root};
        UNROLLED(h, triangles) {
            front.half[h][at + j] = scale[h];
            for (int i = j + 1; i < last; i++) front.half[h][triangle(i) + j] *= scale[triangles - 1 - h];
        }
        vec column[2][LANE_PANEL];
        UNROLLED(h, triangles) for (int i = j + 1; i < last; i++) column[h][i - first] = front.half[h][triangle(i) + j];
        UNROLLED(h, triangles) for (int i = j + 1; i < last; i++) {
            vec *row = front.half[h] + triangle(i);
            for (int k = j + 1; k <= i; k++) row[k] -= column[h][i - first] * column[triangles - 1 - h][k - first];
        }
    }
}

/* Eliminate a front's pivots, panel by panel, and store its factors. */
INLINE void eliminate_lanes(const LaneSweep *sweep, const int triangles, const Node *node, Front front, vec *sums) {
    vec *diagonal = (vec *)sweep->diagonal + node->first_row, *ghost = (vec *)sweep->diagonal + node->first_ghost;
    if (node->first_ghost >= 0) FOR(i, node->pivots) diagonal[i] += ghost[i], ghost[i] = splat(0);
    for (int first = 0, last; first < node->pivots && !__atomic_load_n(sweep->halt, __ATOMIC_RELAXED); first = last) {
        last = first + LANE_PANEL < node->pivots ? first + LANE_PANEL : node->pivots;
        factor_block(front, triangles, sweep->any_sign, first, last, diagonal, sums);
        UNROLLED(h, triangles) solve_below(front.half[h], front.half[triangles - 1 - h], node->size, first, last);
        UNROLLED(h, triangles) update_rest(front.half[h], front.half[triangles - 1 - h], node->size, first, last - first);
    }
    UNROLLED(h, triangles) {
        stored *to = lane_factor_of(sweep, node, h);
        FOR(i, node->size)
            FOR(j, i < node->pivots ? i + 1 : node->pivots) *to++ = store(front.half[h][triangle(i) + j]);
    }
}

/* Return aligned zeros for a front, or NULL. It aligns by hand, since malloc is far quicker than aligned_alloc. */
INLINE double *new_front(long vecs) {
    char *allocated = malloc((vecs + 1) * sizeof(vec));
    if (!allocated) return NULL;
    vec *front = (vec *)(allocated + sizeof(vec) - (uintptr_t)allocated % sizeof(vec));
    ((char **)front)[-1] = allocated;
    return memset(front, 0, vecs * sizeof(vec));
}

INLINE void free_front(double *front) { if (front) free(((char **)front)[-1]); }

INLINE void factor_lane_front(const LaneSweep *sweep, const int triangles, const Node *node, vec *sums) {
    const Node *nodes = sweep->tree->nodes, *children[2] = {node + 1, nodes + node->right};
    double *allocated = new_front(triangles * triangle(node->size));
    if (!allocated) __atomic_store_n(sweep->halt, 1, __ATOMIC_RELAXED);
    const int sound = !__atomic_load_n(sweep->halt, __ATOMIC_RELAXED);
    if (node->right) FOR(c, 2) {
        if (sound) add_lane_child(sweep, triangles, children[c], front_at(sweep, node, allocated));
        free_front(sweep->fronts[children[c] - nodes]);
    }
    if (sound && !node->right) add_lane_elements(sweep, triangles, node, front_at(sweep, node, allocated));
    if (sound) eliminate_lanes(sweep, triangles, node, front_at(sweep, node, allocated), sums);
    if (node->parent < 0) free_front(allocated);
    else sweep->fronts[node - nodes] = allocated;
}

OUTLINE void factor_lane_node(const LaneSweep *sweep, const Node *node, vec *sums) {
    if (sweep->triangles == 1) factor_lane_front(sweep, 1, node, sums);
    else factor_lane_front(sweep, 2, node, sums);
}
