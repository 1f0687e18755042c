/* The bases at any point. */
#pragma once

/* sⁿ Pₙ^(a, 0)(x / s), by the three-term recurrence. */
INLINE double jacobi(int n, int a, double x, double s) {
    double before = 1, current = (x * (a + 2) + s * a) / 2;
    for (int m = 2; m <= n; m++) {
        const int b = 2 * m + a;
        const double rising = (x * b * (b - 2) + s * a * a) * current * (b - 1);
        const double falling = s * s * before * 2 * (m + a - 1) * (m - 1) * b;
        before = current;
        current = (rising - falling) / (2 * m * (m + a) * (b - 2));
    }
    return n ? current : 1;
}

/* Dubiner's basis: the product over the axes i of sᵢ^αᵢ P(2ξᵢ/sᵢ - 1), with sᵢ = 1 - the later coordinates. */
OUTLINE void tabulate(int dim, int size, const int (*index)[DIM], const double *barycentric, double *values) {
    FOR(n, size) {
        double product = 1, squared_scale = 1, factorial = 1;
        int earlier = 0;
        FOR(i, dim) {
            double s = 1;
            for (int later = i + 1; later < dim; later++) s -= barycentric[later + 1];
            product *= jacobi(index[n][i], 2 * earlier + i, 2 * barycentric[i + 1] - s, s);
            earlier += index[n][i];
            squared_scale *= 2 * earlier + i + 1, factorial *= i + 1;
        }
        values[n] = product * sqrt(squared_scale / factorial);
    }
}
