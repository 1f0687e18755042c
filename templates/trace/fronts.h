/* This file finds the rows of each front.

   A facet is eliminated by the smallest node that holds its cells, and lies on the border of every node below that one
   which holds one of them.

   Near the root, two subtrees run in different threads. The second adds to a ghost copy of the rows that they share,
   so no row is written by two threads and the sums do not depend on timing. */
#pragma once
#include "trace_types.h"
#include "vec.h"

/* Return whether a node holds all cells of a facet of its own. `across` is the side that faces it, or -1. */
INLINE int eliminates(const Tree *tree, const Node *node, int across) {
    return across < 0 || (across >= node->first_cell * tree->facets && across < node->last_cell * tree->facets);
}

INLINE int panel_size(const Node *node, int done) { return node->pivots - done < PANEL ? node->pivots - done : PANEL; }

INLINE long upper_size(const Node *node) {
    long entries = 0;
    for (int done = 0; done < node->pivots; done += PANEL)
        entries += (long)panel_size(node, done) * (node->size - done);
    return entries;
}

INLINE long triangle(long rows) { return rows * (rows + 1) / 2; }

/* Return a node's entries in one of the two factors that differ by lane: the pivots' triangle, and the border's rows. */
INLINE long half_size(const Node *node) {
    return triangle(node->pivots) + (long)(node->size - node->pivots) * node->pivots;
}

/* Give a subtree its rows, and its places in the factors in the order of a sweep: upper going down, lower going up. */
static void lay_out(Tree *tree, Node *node) {
    node->front = tree->front_total;
    node->upper = tree->upper_total;
    tree->front_total += node->size;
    tree->upper_total += upper_size(node);
    node->half[0] = tree->half_total[0];
    tree->half_total[0] += half_size(node);
    node->first_row = tree->rows;
    tree->rows += node->pivots;
    if (node->right) {
        lay_out(tree, node + 1);
        lay_out(tree, tree->nodes + node->right);
    }
    node->half[1] = tree->half_total[1];
    tree->half_total[1] += half_size(node);
    node->lower = tree->lower_total;
    tree->lower_total += (long)node->pivots * (2 * node->size - node->pivots) - upper_size(node);
    if (node->size > tree->largest_front) tree->largest_front = node->size;
}

/* Count the pivots and the rows of each front, and from them the sizes of the factors. */
static void count_fronts(Tree *tree, const int *across) {
    FOR(n, tree->node_count) {
        Node *leaf = tree->nodes + n;
        if (leaf->right) continue;
        for (int side = leaf->first_cell * tree->facets; side < leaf->last_cell * tree->facets; side++) {
            Node *node = leaf;
            for (; !eliminates(tree, node, across[side]); node = tree->nodes + node->parent)
                node->size += tree->facet_size;
            if (across[side] < side) node->pivots += tree->facet_size, node->size += tree->facet_size;
        }
    }
    lay_out(tree, tree->nodes);
    FOR(n, tree->node_count) {
        Node *node = tree->nodes + n;
        node->first_ghost = node->right && node->depth < tree->ghost_depth ? tree->rows + tree->ghost_rows : -1;
        if (node->first_ghost >= 0) tree->ghost_rows += node->pivots;
    }
}

enum { LARGEST_ELEMENT = 60 };

INLINE void fill_slots(const Tree *tree, int *slots, int first) { FOR(m, tree->facet_size) slots[m] = first + m; }

/* Give a side its rows, and a slot in the front of each node from its leaf up to the one that eliminates it. */
static void add_side(Tree *tree, int leaf, int side, int across, int *pivots_used, int *border_used) {
    int top = leaf;
    while (!eliminates(tree, tree->nodes + top, across)) top = tree->nodes[top].parent;
    const Node *owner = tree->nodes + top;
    const int second = across >= 0 && across < side;
    const int pivot = second ? tree->gather[across] - owner->first_row : pivots_used[top];
    if (!second) pivots_used[top] += tree->facet_size;
    tree->gather[side] = owner->first_row + pivot;
    tree->scatter[side] = second && owner->first_ghost >= 0 ? owner->first_ghost + pivot : tree->gather[side];
    fill_slots(tree, tree->front_gather + owner->front + pivot, tree->gather[side]);
    fill_slots(tree, tree->front_scatter + owner->front + pivot, tree->gather[side]);

    int *below = NULL;
    for (int n = leaf;; n = tree->nodes[n].parent) {
        const Node *node = tree->nodes + n;
        const int slot = n == top ? pivot : node->pivots + border_used[n];
        if (below) fill_slots(tree, below, slot);
        else tree->place[side] = slot;
        if (n == top) return;
        border_used[n] += tree->facet_size;
        fill_slots(tree, tree->front_gather + node->front + slot, tree->gather[side]);
        fill_slots(tree, tree->front_scatter + node->front + slot, tree->scatter[side]);
        below = tree->front_place + node->front + slot;
    }
}

/* Fill the lists of rows and slots of all sides and fronts. `work` holds 2 node_count zeros. */
static void fill_fronts(Tree *tree, const int *across, int *work) {
    FOR(n, tree->node_count) {
        const Node *leaf = tree->nodes + n;
        if (leaf->right) continue;
        for (int side = leaf->first_cell * tree->facets; side < leaf->last_cell * tree->facets; side++)
            add_side(tree, n, side, across[side], work, work + tree->node_count);
    }
}
