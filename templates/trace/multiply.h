/* This file finds C = A B or C += A B, where B and C are lists of rows of vecs: the arithmetic of factoring and solving. */
#pragma once
#include "vec.h"

enum { ASSIGN, ADD };

/* A tile of C stays in registers: AVX-512 and NEON have 32, the others 16. */
#if defined(__AVX512F__) || (defined(__aarch64__) && LANES == 2)
enum { TILE_ROWS = 6, TILE_VECTORS = 4 };
#else
enum { TILE_ROWS = 6, TILE_VECTORS = 2 };
#endif

/* A block of B stays in the cache while every strip of A passes. */
enum { BLOCK_DEPTH = 96, BLOCK_VECTORS = 64 / LANES };

/* Return the next strip's height. The last two strips share their rows evenly, since a low one is slow. */
INLINE int strip_height(int left) { return left <= TILE_ROWS ? left : left < 2 * TILE_ROWS ? left / 2 : TILE_ROWS; }

INLINE int block_depth(int left) { return left < BLOCK_DEPTH ? left : BLOCK_DEPTH; }

/* Copy `sign` times a matrix, in the order in which `multiply` reads it. */
OUTLINE void pack(int height, int depth, double sign, const double *from, long stride, double *to) {
    for (int front = 0, d; front < depth; front += d) {
        d = block_depth(depth - front);
        for (int top = 0, h; top < height; top += h) {
            h = strip_height(height - top);
            FOR(i, h) FOR(k, d) to[k * h + i] = sign * from[(top + i) * stride + front + k];
            to += h * d;
        }
    }
}

INLINE void tile(const int height, const int width, int depth, const double *a, vec *const *b, vec *const *c, long v,
                 int operation) {
    vec sum[TILE_ROWS][TILE_VECTORS];
    if (operation == ADD) UNROLLED(i, height) UNROLLED(w, width) sum[i][w] = c[i][v + w];
    else UNROLLED(i, height) UNROLLED(w, width) sum[i][w] = splat(0);
#pragma GCC unroll 2
    for (vec *const *row = b; row != b + depth; row++, a += height)
        UNROLLED(i, height) UNROLLED(w, width) sum[i][w] += a[i] * (*row)[v + w];
    UNROLLED(i, height) UNROLLED(w, width) c[i][v + w] = sum[i][w];
}

INLINE void strip(const int height, int depth, const double *a, vec *const *b, vec *const *c, long v, long last,
                  int operation) {
    for (; v + TILE_VECTORS <= last; v += TILE_VECTORS) tile(height, TILE_VECTORS, depth, a, b, c, v, operation);
    if (TILE_VECTORS > 2 && v + 2 <= last) tile(height, 2, depth, a, b, c, v, operation), v += 2;
    if (v < last) tile(height, 1, depth, a, b, c, v, operation);
}

/* Set C to A B, or add that to it, in the vecs from `first` up to `last` of each row.

   A is packed, with `height` rows of `depth` entries. */
OUTLINE void multiply(int height, int depth, const double *packed, vec *const *b, vec *const *c, int first, int last,
                      int operation) {
    for (int v = first; v < last; v += BLOCK_VECTORS) {
        const int end = v + BLOCK_VECTORS < last ? v + BLOCK_VECTORS : last;
        const double *a = packed;
        for (int front = 0, d; front < depth; front += d) {
            d = block_depth(depth - front);
            for (int top = 0, h; top < height; top += h, a += h * d) {
                h = strip_height(height - top);
#define STRIP(rows) case rows: strip(rows, d, a, b + front, c + top, v, end, front ? ADD : operation); break;
                switch (h) { STRIP(1) STRIP(2) STRIP(3) STRIP(4) STRIP(5) STRIP(TILE_ROWS) }
            }
        }
    }
}
