/* y += weight A x on one cell, where the entries of A are doubles, shared by the members, or vecs. */
#pragma once
#include "vec.h"

#define ADD_PRODUCT(rows, columns, weight, matrix, x, y)                \
    if ((rows) < 6 || (columns) < 6) {                                  \
        ADD_BY_ROWS((rows), (columns), (weight), (matrix), (x), (y))    \
    } else {                                                            \
        ADD_BY_COLUMNS((rows), (columns), (weight), (matrix), (x), (y)) \
    }

#define ADD_BY_ROWS(rows, columns, weight, matrix, x, y)                                                           \
    FOR(row_, rows) {                                                                                              \
        vec sum_ = matrix[row_ * columns] * x[0];                                                                  \
        for (int column_ = 1; column_ < columns; column_++) sum_ += matrix[row_ * columns + column_] * x[column_]; \
        y[row_] += weight * sum_;                                                                                  \
    }

/* A larger x does not fit in the registers. The sums of a block of rows do, and then x is loaded once for all. */
#define BLOCK_HEIGHT(n) (n <= 12 ? n : n % 10 == 0 ? 10 : n % 7 == 0 ? 7 : n % 6 == 0 ? 6 : n % 5 == 0 ? 5 : 1)
#define EACH_ROW _Pragma("GCC unroll 12") FOR(row_, height_)
#define ADD_BY_COLUMNS(rows, columns, weight, matrix, x, y)                                \
    enum { height_ = BLOCK_HEIGHT(rows) };                                                 \
    for (int top_ = 0; top_ < rows; top_ += height_) {                                     \
        vec sum_[height_];                                                                 \
        EACH_ROW sum_[row_] = matrix[(top_ + row_) * columns] * x[0];                      \
        _Pragma("GCC unroll 2") for (int column_ = 1; column_ < columns; column_++)        \
            EACH_ROW sum_[row_] += matrix[(top_ + row_) * columns + column_] * x[column_]; \
        EACH_ROW y[top_ + row_] += weight * sum_[row_];                                    \
    }
