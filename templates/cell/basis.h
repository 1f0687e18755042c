/* This file evaluates the bases at any points, with a point in each lane. */
#pragma once
#include "vec.h"

/* Return the scaled Jacobi polynomial sⁿ Pₙ^(a, 0)(x / s), by the three-term recurrence. */
INLINE vec jacobi(int n, int a, vec x, vec s) {
    vec before = splat(1), current = (x * (double)(a + 2) + s * (double)a) / 2;
    for (int m = 2; m <= n; m++) {
        const double b = 2 * m + a;
        const vec rising = (x * b * (b - 2) + s * (double)(a * a)) * current * (b - 1);
        const vec falling = s * s * before * (2 * (m + a - 1) * (m - 1) * b);
        before = current;
        current = (rising - falling) * (1 / (2 * m * (m + a) * (b - 2)));
    }
    return n ? current : splat(1);
}

/* Set `values` to Dubiner's basis at some points.

   A polynomial is the product over the axes i of sᵢ^αᵢ P(2ξᵢ/sᵢ - 1), with sᵢ = 1 - the later coordinates. A point's
   barycentric coordinates start every `step` numbers, and its values every `stride`. */
OUTLINE void tabulate(int dim, int size, const int (*index)[DIM], long points, const double *barycentric, int step,
                      double *values, int stride) {
    for (long first = 0; first < points; first += LANES) {
        const int count = points - first < LANES ? points - first : LANES;
        vec place[DIM + 1] = {{0}};
        FOR(i, dim + 1) FOR(lane, count) place[i][lane] = barycentric[(first + lane) * step + i];
        FOR(n, size) {
            vec product = splat(1);
            double squared_scale = 1, factorial = 1;
            int earlier = 0;
            FOR(i, dim) {
                vec s = splat(1);
                for (int later = i + 1; later < dim; later++) s -= place[later + 1];
                product *= jacobi(index[n][i], 2 * earlier + i, 2 * place[i + 1] - s, s);
                earlier += index[n][i];
                squared_scale *= 2 * earlier + i + 1, factorial *= i + 1;
            }
            product *= sqrt(squared_scale / factorial);
            FOR(lane, count) values[(first + lane) * stride + n] = product[lane];
        }
    }
}
