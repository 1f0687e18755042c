/* C = A B or C -= A B, where the rows of B and C are vecs picked by lists: the arithmetic of factoring and solving. */
#pragma once
#include "vec.h"

typedef struct {
    vec *first;
    long stride;
    const int *rows;
} Rows;

enum { ASSIGN, SUBTRACT };

/* A tile of C stays in registers: AVX-512 and NEON have 32, the others 16. */
#if defined(__AVX512F__) || (defined(__aarch64__) && LANES == 2)
enum { TILE_ROWS = 6, TILE_VECTORS = 4, ROW_BLOCK = 96 };
#else
enum { TILE_ROWS = 6, TILE_VECTORS = 2, ROW_BLOCK = 96 };
#endif

INLINE void tile(const int height, const int width, int depth, const double *a, Rows b, Rows c, int operation) {
    vec sum[TILE_ROWS][TILE_VECTORS];
    UNROLLED(i, height) UNROLLED(v, width) sum[i][v] = splat(0);
    FOR(k, depth) {
        const vec *row = b.first + b.rows[k] * b.stride;
        prefetch(a + height * (depth + k), AHEAD / 2, 1);
        UNROLLED(i, height) UNROLLED(v, width) sum[i][v] += a[i * depth + k] * row[v];
    }
    UNROLLED(i, height) {
        vec *row = c.first + c.rows[i] * c.stride;
        if (operation == SUBTRACT) UNROLLED(v, width) row[v] -= sum[i][v];
        else UNROLLED(v, width) row[v] = sum[i][v];
    }
}

INLINE void strip(const int width, int height, int depth, const double *a, Rows b, Rows c, int operation) {
    for (int step; height > 0; height -= step, a += step * depth, c.rows += step) {
        if (height >= TILE_ROWS && height != 8) tile(step = TILE_ROWS, width, depth, a, b, c, operation);
        else if (height >= 4) tile(step = 4, width, depth, a, b, c, operation);
        else if (height == 3) tile(step = 3, width, depth, a, b, c, operation);
        else if (height == 2) tile(step = 2, width, depth, a, b, c, operation);
        else tile(step = 1, width, depth, a, b, c, operation);
    }
}

/* A has `height` rows of `depth` entries. */
OUTLINE void multiply(int height, int depth, int vectors, const double *a, const Rows *b, const Rows *c,
                      int operation) {
    for (int top = 0; top < height; top += ROW_BLOCK) {
        const int rows = height - top < ROW_BLOCK ? height - top : ROW_BLOCK;
        const double *block = a + (long)top * depth;
        for (int v = 0, step; v < vectors; v += step) {
            const Rows from = {b->first + v, b->stride, b->rows}, to = {c->first + v, c->stride, c->rows + top};
            if (vectors - v >= TILE_VECTORS) strip(step = TILE_VECTORS, rows, depth, block, from, to, operation);
            else if (vectors - v >= 2) strip(step = 2, rows, depth, block, from, to, operation);
            else strip(step = 1, rows, depth, block, from, to, operation);
        }
    }
}
