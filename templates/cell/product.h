/* This file defines y += weight A x on one cell, where the entries of A are doubles, shared by the members, or vecs. */
#pragma once
#include "vec.h"

/* These say where an entry of A is stored. A symmetric matrix has its lower triangle, row by row. */
#define FULL(row, column, rows, columns) ((row) * (columns) + (column))
#define TRANSPOSED(row, column, rows, columns) ((column) * (rows) + (row))
#define SYMMETRIC(row, column, rows, columns) triangle_index[column][row]

/* BLOCK_HEIGHT is the number of rows whose sums stay in registers, so that each entry of x is loaded once for them all. */
#define FITS(height, n, sets) (n) % (height) == 0 && (height) * (sets) <= 12 ? (height)
#define BLOCK_HEIGHT(n, sets) \
    (FITS(n, n, sets) : FITS(10, n, sets) : FITS(7, n, sets) : FITS(5, n, sets) : FITS(2, n, sets) : 1)
#define EACH_SUM UNROLLED(row_, height_) UNROLLED(set_, sets_)

/* Only a small product is written out: a step runs much faster while all its code fits in the CPU's cache of decoded instructions. */
enum { LARGEST_UNROLLED = 60 };

/* Add weight A x to y for `sets` of x and y, which follow each other. `read` converts an entry of A. */
#define ADD_READ_PRODUCTS(read, place, sets, rows, columns, weight, matrix, x, y)                              \
    {                                                                                                          \
        enum { sets_ = sets, height_ = BLOCK_HEIGHT(rows, sets) };                                             \
        enum { unroll_ = (sets) * (rows) * (columns) <= LARGEST_UNROLLED ? LARGEST_UNROLLED : 1 };             \
        _Pragma("GCC unroll 1") for (int top_ = 0; top_ < (rows); top_ += height_) {                           \
            vec sum_[height_][sets_];                                                                          \
            EACH_SUM sum_[row_][set_] = (y)[set_ * (rows) + top_ + row_];                                      \
            _Pragma("GCC unroll unroll_") FOR(column_, columns) EACH_SUM sum_[row_][set_] +=                   \
                read((matrix)[place(top_ + row_, column_, rows, columns)]) *                                   \
                ((weight) * (x)[set_ * (columns) + column_]);                                                  \
            EACH_SUM (y)[set_ * (rows) + top_ + row_] = sum_[row_][set_];                                      \
        }                                                                                                      \
    }

#define ADD_PRODUCTS(...) ADD_READ_PRODUCTS(, __VA_ARGS__)
#define ADD_STORED_PRODUCT(place, rows, columns, ...) ADD_READ_PRODUCTS(load, place, 1, rows, columns, 1.0, __VA_ARGS__)
#define ADD_PRODUCT(rows, columns, ...) ADD_PRODUCTS(FULL, 1, rows, columns, __VA_ARGS__)
#define ADD_SYMMETRIC_PRODUCT(size, ...) ADD_PRODUCTS(SYMMETRIC, 1, size, size, __VA_ARGS__)
