/* This file orders the cells by nested dissection: it halves them again and again, where that cuts the fewest facets. */
#pragma once
#include "trace_types.h"
#include "vec.h"

enum { MOST_BINS = 512 };

typedef struct {
    Tree *tree;
    const double *midpoints;
    const int *neighbours;   /* [cell][facet]: a cell, or -1 */
    double *height;          /* of each cell of the node, along the direction that is being tried */
    int *order, *bin, *best; /* bin is -1 for the cells outside the node that is being cut */
} Dissection;

/* DIRECTIONS holds the normals of the planes that are tried. In d dimensions those are the first d². */
static const double DIRECTIONS[9][3] = {{1, 0, 0}, {0, 1, 0}, {1, 1, 0}, {1, -1, 0}, {0, 0, 1},
                                        {1, 0, 1}, {1, 0, -1}, {0, 1, 1}, {0, 1, -1}};

/* Sort the cells into bins around their centre along a direction. Returns the cost of the best cut between two bins. */
static double cut_along(const Dissection *d, const int *cells, int count, const double *direction,
                        int *first_right_bin) {
    const int facets = d->tree->facets, dim = facets - 1, bins = count < MOST_BINS ? count + count % 2 : MOST_BINS;
    const double *origin = d->midpoints + (long)cells[0] * dim;
    double mean = 0, square = 0;
    FOR(i, count) {
        double x = 0;
        FOR(a, dim) x += direction[a] * (d->midpoints[(long)cells[i] * dim + a] - origin[a]);
        d->height[i] = x;
        mean += x;
        square += x * x;
    }
    mean /= count;
    const double window = 1.2 * sqrt(square / count - mean * mean), per_length = bins / window;
    if (!(window > 0)) return INFINITY;

    int filled[MOST_BINS], opened[MOST_BINS];
    FOR(b, bins) filled[b] = opened[b] = 0;
    FOR(i, count) {
        const double place = (d->height[i] - mean) * per_length + bins / 2;
        filled[d->bin[cells[i]] = place < 0 ? 0 : place >= bins ? bins - 1 : (int)place]++;
    }
    FOR(i, count) {
        const int own = d->bin[cells[i]];
        int balance = 0;
        FOR(f, facets) {
            const int other = d->bin[d->neighbours[(long)cells[i] * facets + f]];
            balance += (other > own) - (other >= 0 && other < own);
        }
        opened[own] += balance;
    }
    double least = INFINITY, left = 0, cut = 0;
    FOR(b, bins - 1) {
        left += filled[b];
        cut += opened[b];
        const double cost = (cut + 0.5) / (left * (count - left));
        if (cost < least) least = cost, *first_right_bin = b + 1;
    }
    return least;
}

/* Move cells across the cut while that shortens it; moves that change nothing let the cut slide. */
static void smooth_cut(const Dissection *d, const int *cells, int count) {
    const int facets = d->tree->facets;
    int right = 0;
    FOR(i, count) right += d->bin[cells[i]];
    for (int pass = 0, idle = 0, gained_ever = 0; pass < 24 && idle < (gained_ever ? 4 : 1); pass++) {
        int gained = 0;
        FOR(i, count) {
            const int own = d->bin[cells[i]], own_half = own ? right : count - right;
            int gain = 0;
            FOR(f, facets) {
                const int other = d->bin[d->neighbours[(long)cells[i] * facets + f]];
                gain += (other == 1 - own) - (other == own);
            }
            if (gain < 0 || (gain == 0 && own != pass % 2) || own_half - 1 < (gain ? 0.35 : 0.45) * count) continue;
            d->bin[cells[i]] = 1 - own;
            right += own ? -1 : 1;
            gained += gain;
        }
        idle = gained ? 0 : idle + 1;
        gained_ever |= gained;
    }
}

/* Reorder the cells so that one half comes first, and return its size. */
static int halve(const Dissection *d, int *cells, int count) {
    double least = INFINITY;
    FOR(i, count) d->best[i] = i >= count / 2;
    FOR(n, (d->tree->facets - 1) * (d->tree->facets - 1)) {
        int first_right_bin = 0;
        const double cost = cut_along(d, cells, count, DIRECTIONS[n], &first_right_bin);
        if (cost < least) {
            least = cost;
            FOR(i, count) d->best[i] = d->bin[cells[i]] >= first_right_bin;
        }
    }
    FOR(i, count) d->bin[cells[i]] = d->best[i];
    smooth_cut(d, cells, count);
    int left = 0, right = 0;
    FOR(i, count) {
        const int cell = cells[i];
        if (d->bin[cell]) d->best[right++] = cell;
        else cells[left++] = cell;
        d->bin[cell] = -1;
    }
    memcpy(cells + left, d->best, right * sizeof(int));
    return left;
}

/* Add the node of some cells to the tree, and below it the nodes of their halves. */
static void add_nodes(const Dissection *d, int first, int last, int parent, int depth) {
    const int self = d->tree->node_count++;
    d->tree->nodes[self] = (Node){.first_cell = first, .last_cell = last, .parent = parent, .depth = depth};
    if (last - first <= d->tree->leaf_cells) return;
    const int middle = first + halve(d, d->order + first, last - first);
    add_nodes(d, first, middle, self, depth + 1);
    d->tree->nodes[self].right = d->tree->node_count;
    add_nodes(d, middle, last, self, depth + 1);
}

/* Fill the tree's nodes, and `order` with the cells leaf by leaf. `work` holds 2 cells + 1 numbers, and
   `height` one for each cell. */
static void dissect(Tree *tree, const double *midpoints, const int *neighbours, int *order, int *work, double *height) {
    const Dissection d = {tree, midpoints, neighbours, height, order, work + 1, work + 1 + tree->cells};
    FOR(cell, tree->cells) order[cell] = cell;
    FOR(i, tree->cells + 1) work[i] = -1; /* bin[-1] stands for the missing neighbour */
    add_nodes(&d, 0, tree->cells, -1, 0);
}
