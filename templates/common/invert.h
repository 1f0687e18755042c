/* This file inverts small dense matrices. */
#pragma once
#include "vec.h"

enum { LARGEST_INVERSE = 128 };

/* Invert a matrix in place by Gauss-Jordan elimination. A singular one leaves entries that are not finite.

   The pivot is a large entry of its row, so the scale of a row does not matter. */
INLINE void invert(int n, double *matrix) {
    int pivot_column[LARGEST_INVERSE];
    FOR(k, n) pivot_column[k] = k; /* or gcc 12 takes it for unset */
    FOR(k, n) {
        double *restrict pivot_row = matrix + k * n;
        int best = k;
        for (int j = k + 1; j < n; j++)
            if (fabs(pivot_row[j]) > 8 * fabs(pivot_row[best])) best = j;
        pivot_column[k] = best;
        if (best != k) FOR(i, n) {
            double *row = i == k ? pivot_row : matrix + i * n;
            const double kept = row[k];
            row[k] = row[best];
            row[best] = kept;
        }
        const double scale = 1 / pivot_row[k];
        pivot_row[k] = 1;
        FOR(j, n) pivot_row[j] *= scale;
        FOR(i, n) if (i != k) {
            double *restrict row = matrix + i * n;
            const double factor = row[k];
            FOR(j, n) row[j] -= factor * pivot_row[j];
            row[k] = -factor * scale;
        }
    }
    for (int k = n - 2; k >= 0; k--)
        if (pivot_column[k] != k) FOR(j, n) {
            const double kept = matrix[k * n + j];
            matrix[k * n + j] = matrix[pivot_column[k] * n + j];
            matrix[pivot_column[k] * n + j] = kept;
        }
}

/* Invert a matrix in each lane in place, without pivoting, and return how many pivots are negative.

   Its rows, or equally its columns, are `stride` apart. Without `any_sign`, a pivot that is not positive turns its lane
   into NaN. */
INLINE vec invert_lanes(const int n, const int stride, const int any_sign, vec *matrix) {
    vec negative = splat(0);
    FOR(k, n) {
        vec *restrict pivot_row = matrix + k * stride;
        const vec scale = any_sign ? 1 / pivot_row[k] : choose((mask)(pivot_row[k] > splat(0)), 1 / pivot_row[k], splat(NAN));
        negative += choose((mask)(scale < splat(0)), splat(1), splat(0));
        pivot_row[k] = splat(1);
        FOR(j, n) pivot_row[j] *= scale;
        FOR(i, n) if (i != k) {
            vec *restrict row = matrix + i * stride;
            const vec factor = row[k];
            row[k] = splat(0);
            FOR(j, n) row[j] -= factor * pivot_row[j];
        }
    }
    return negative;
}
