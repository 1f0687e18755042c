/* This file factors the shared trace matrix by multifrontal LU.

   A front [P Q; R S] is reduced PANEL pivots at a time, which leaves -R P⁻¹ in the lower factor, [P⁻¹ -P⁻¹Q] in the
   upper one, and S - R P⁻¹Q for the next panel or the parent. So each half of a solve is a single product for each
   panel. */
#pragma once
#include "fronts.h"
#include "invert.h"
#include "multiply.h"
#include "walk.h"

/* Return the length of a front's rows: an odd number of vecs, which keeps a column's entries in different cache sets. */
INLINE long front_stride(const Node *node) { return ((node->size + LANES - 1) / LANES | 1) * LANES; }

INLINE double *aligned_front(double *allocated) { return allocated + -(uintptr_t)allocated % sizeof(vec) / 8; }

/* Add the matrices of a leaf's cells to its front, and their product with the test solution to the test's right side. */
static void add_elements(const Factors *factors, const Node *leaf, double *front) {
    const Tree *tree = factors->tree;
    const int size = tree->facets * tree->facet_size;
    for (int cell = leaf->first_cell; cell < leaf->last_cell; cell++) {
        double matrix[LARGEST_ELEMENT * LARGEST_ELEMENT], test[LARGEST_ELEMENT];
        int slot[LARGEST_ELEMENT];
        factors->element(factors->context, cell, matrix);
        FOR(f, tree->facets) fill_slots(tree, slot + f * tree->facet_size, tree->place[cell * tree->facets + f]);
        FOR(i, size) test[i] = factors->test_solution[tree->front_gather[leaf->front + slot[i]]];
        FOR(i, size) {
            double *row = front + slot[i] * front_stride(leaf), product = 0;
            FOR(j, size) row[slot[j]] += matrix[i * size + j], product += matrix[i * size + j] * test[j];
            factors->test_rhs[(long)tree->front_scatter[leaf->front + slot[i]] * LANES] += product;
        }
    }
}

/* Add what is left of a child's front to its parent's. */
static void add_child(const Factors *factors, const Node *child, double *front, long stride) {
    const int *slot = factors->tree->front_place + child->front;
    double *source = aligned_front(factors->fronts[child - factors->tree->nodes]);
    for (int i = child->pivots; i < child->size; i++) {
        const double *from = source + i * front_stride(child);
        double *to = front + slot[i] * stride;
        for (int j = child->pivots; j < child->size; j++) to[slot[j]] += from[j];
    }
}

/* Eliminate a front's pivots, and store its factors. `rows` lists the front's rows, and then those of a spare panel.

   With -I in the place of P and 0 in that of R, two products of whole rows give all three results. */
static void eliminate(const Factors *factors, const Node *node, vec *const *rows) {
    const long stride = front_stride(node);
    double *lower = factors->lower + node->lower, *upper = factors->upper + node->upper, inverse[PANEL * PANEL];
    vec *const *solved = rows + node->size;
    for (int done = 0; done < node->pivots && !__atomic_load_n(factors->halt, __ATOMIC_RELAXED); done += PANEL) {
        const int n = panel_size(node, done), next = done + n, rest = node->size - next;
        double *p = (double *)rows[done] + done, *r = p + n * stride;
        FOR(i, n) FOR(j, n) inverse[i * n + j] = p[i * stride + j], p[i * stride + j] = -(i == j);
        invert(n, inverse);
        pack(n, n, -1, inverse, n, upper);
        pack(rest, n, 1, r, stride, lower);
        FOR(i, rest) FOR(j, n) r[i * stride + j] = 0;
        const int first = done / LANES, last = (node->size + LANES - 1) / LANES;
        multiply(n, n, upper, rows + done, solved, first, last, ASSIGN);
        multiply(rest, n, lower, solved, rows + next, first, last, ADD);
        pack(n, n + rest, 1, (double *)solved[0] + done, stride, upper);
        pack(rest, n, -1, r, stride, lower);
        lower += (long)n * rest;
        upper += (long)n * (n + rest);
    }
}

/* Assemble a node's front and eliminate its pivots. The parent frees the front. */
static void factor_node(void *context, const Node *node) {
    Factors *factors = context;
    const Node *nodes = factors->tree->nodes, *children[2] = {node + 1, nodes + node->right};
    const long stride = front_stride(node);
    const long height = node->size + panel_size(node, 0);
    double *allocated = calloc(height * stride + LANES + height, sizeof(double));
    if (!allocated) __atomic_store_n(factors->halt, 1, __ATOMIC_RELAXED);
    const int sound = !__atomic_load_n(factors->halt, __ATOMIC_RELAXED);
    if (node->right) FOR(c, 2) {
        if (sound) add_child(factors, children[c], aligned_front(allocated), stride);
        free(factors->fronts[children[c] - nodes]);
    }
    if (sound) {
        double *front = aligned_front(allocated);
        if (!node->right) add_elements(factors, node, front);
        vec **rows = (vec **)(front + height * stride);
        FOR(i, height) rows[i] = (vec *)(front + i * stride);
        eliminate(factors, node, rows);
    }
    if (node->parent < 0) free(allocated);
    else factors->fronts[node - nodes] = allocated;
}

static void factor(Factors *factors, const Schedule *schedule) {
    walk(factors->tree, schedule, NULL, factor_node, factors);
}
