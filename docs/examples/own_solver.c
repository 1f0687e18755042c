/* An HDG solver in plain C, on the output of `ehdg codegen --degree 1 --out kernels`:

       cc -std=c11 -O2 -I kernels own_solver.c kernels/ehdg_2d_k1.c -lm -o own_solver

   It solves  -∇·(κ∇u) + β·∇u + u = f  on the unit square, with u given on the boundary, and prints the rates. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "ehdg_2d_k1.h"

enum {
    CELL_SIZE = EHDG_2D_K1_CELL_SIZE,
    FINE_SIZE = EHDG_2D_K1_FINE_SIZE,
    FACET_SIZE = EHDG_2D_K1_FACET_SIZE,
    TRACE_SIZE = EHDG_2D_K1_TRACE_SIZE,
    CELL_POINTS = EHDG_2D_K1_CELL_POINTS,
    FACET_POINTS = EHDG_2D_K1_FACET_POINTS,
    POINTS = EHDG_2D_K1_POINTS,
    FINEST = 16,
    MOST_CELLS = 2 * FINEST * FINEST,
    MOST_ROWS = 3 * (FINEST + 1) * (FINEST + 1) * FACET_SIZE
};

#define FOR(i, count) for (int i = 0; i < (count); i++)

static const double KAPPA = 0.5, TAU = 2;

static double exact_u(const double *x) { return sin(2 * x[0]) * exp(x[1]); }

/* With β = (y, -x). */
static double source(const double *x) {
    return (3 * KAPPA + 1 - x[0]) * exact_u(x) + 2 * x[1] * cos(2 * x[0]) * exp(x[1]);
}

typedef struct {
    double corners[3 * 2], points[POINTS * 2], weights[POINTS], c[CELL_POINTS];
    double factors[EHDG_2D_K1_FACTORS_SIZE], pending[EHDG_2D_K1_PENDING_SIZE];
    int rows[TRACE_SIZE], on_boundary[3];
} Cell;

static Cell cells[MOST_CELLS];
static double matrix[MOST_ROWS][MOST_ROWS], trace[MOST_ROWS]; /* dense, to keep the example short */
static double basis[CELL_POINTS * FINE_SIZE], facet_basis[FACET_POINTS * FACET_SIZE];

static void check(long status) {
    if (status) {
        fprintf(stderr, "a kernel refused its cell\n");
        exit(1);
    }
}

/* Two triangles to a square, with their corners by rising vertex number. An edge is numbered by its first vertex
   and its direction. */
static void make_cell(Cell *cell, int index, int n) {
    const int i = index / 2 / n, j = index / 2 % n, is_lower = index % 2;
    const int grid[3][2] = {{i, j}, {i + is_lower, j + !is_lower}, {i + 1, j + 1}};
    FOR(vertex, 3) FOR(axis, 2) cell->corners[vertex * 2 + axis] = (double)grid[vertex][axis] / n;
    FOR(f, 3) { /* facet f lies opposite corner f */
        const int *from = grid[f == 0 ? 1 : 0], *to = grid[f == 2 ? 1 : 2], dx = to[0] - from[0], dy = to[1] - from[1];
        const int edge = 3 * (from[0] * (n + 1) + from[1]) + dx + 2 * dy - 1;
        FOR(m, FACET_SIZE) cell->rows[f * FACET_SIZE + m] = edge * FACET_SIZE + m;
        cell->on_boundary[f] = (dx == 0 && from[0] % n == 0) || (dy == 0 && from[1] % n == 0);
    }
    check(ehdg_2d_k1_quadrature(1, cell->corners, cell->points, cell->weights));
}

/* On the boundary û is the projection of u. The basis is orthonormal, so that is a mean. */
static double boundary_value(const Cell *cell, int f, int m) {
    double integral = 0, length = 0;
    FOR(p, FACET_POINTS) {
        const int point = CELL_POINTS + f * FACET_POINTS + p;
        integral += cell->weights[point] * exact_u(cell->points + 2 * point) * facet_basis[p * FACET_SIZE + m];
        length += cell->weights[point];
    }
    return integral / length;
}

static void assemble(Cell *cell) {
    double velocity[POINTS * 2], reaction[CELL_POINTS], f[CELL_POINTS], block[TRACE_SIZE * TRACE_SIZE], rhs[TRACE_SIZE];
    FOR(p, POINTS) velocity[2 * p] = cell->points[2 * p + 1], velocity[2 * p + 1] = -cell->points[2 * p];
    FOR(p, CELL_POINTS) cell->c[p] = 1 / KAPPA, reaction[p] = 1, f[p] = source(cell->points + 2 * p);
    check(ehdg_2d_k1_condense(1, cell->corners, cell->c, velocity, reaction, &TAU, block, cell->factors));
    check(ehdg_2d_k1_right_side(1, 1, cell->factors, f, NULL, NULL, NULL, NULL, rhs, cell->pending));
    FOR(a, TRACE_SIZE) {
        const int row = cell->rows[a];
        if (cell->on_boundary[a / FACET_SIZE]) {
            matrix[row][row] = 1;
            trace[row] = boundary_value(cell, a / FACET_SIZE, a % FACET_SIZE);
        } else {
            FOR(b, TRACE_SIZE) matrix[row][cell->rows[b]] += block[a * TRACE_SIZE + b];
            trace[row] += rhs[a];
        }
    }
}

/* Gaussian elimination: `trace` turns from the right side into the solution. Empty rows belong to no edge. */
static void eliminate(int rows) {
    FOR(k, rows) if (matrix[k][k] == 0) matrix[k][k] = 1;
    FOR(k, rows) for (int i = k + 1; i < rows; i++) if (matrix[i][k] != 0) {
        const double factor = matrix[i][k] / matrix[k][k];
        for (int j = k; j < rows; j++) matrix[i][j] -= factor * matrix[k][j];
        trace[i] -= factor * trace[k];
    }
    for (int k = rows - 1; k >= 0; k--) {
        for (int j = k + 1; j < rows; j++) trace[k] -= matrix[k][j] * trace[j];
        trace[k] /= matrix[k][k];
    }
}

static double squared_error(const Cell *cell, const double *coefficients, int size) {
    double sum = 0;
    FOR(p, CELL_POINTS) {
        double error = -exact_u(cell->points + 2 * p);
        FOR(i, size) error += coefficients[i] * basis[p * FINE_SIZE + i];
        sum += cell->weights[p] * error * error;
    }
    return sum;
}

/* The L² errors of u and u* on a mesh of 2 n² triangles. */
static void solve(int n, double errors[2]) {
    memset(matrix, 0, sizeof matrix), memset(trace, 0, sizeof trace);
    FOR(index, 2 * n * n) make_cell(cells + index, index, n), assemble(cells + index);
    eliminate(3 * (n + 1) * (n + 1) * FACET_SIZE);
    errors[0] = errors[1] = 0;
    FOR(index, 2 * n * n) {
        const Cell *cell = cells + index;
        double own_trace[TRACE_SIZE], state[EHDG_2D_K1_STATE_SIZE], u_star[FINE_SIZE];
        FOR(a, TRACE_SIZE) own_trace[a] = trace[cell->rows[a]];
        check(ehdg_2d_k1_recover(1, 1, cell->factors, cell->pending, own_trace, state));
        check(ehdg_2d_k1_postprocess(1, 1, cell->corners, cell->c, state, u_star));
        errors[0] += squared_error(cell, state + 2 * CELL_SIZE, CELL_SIZE); /* u follows the two components of q */
        errors[1] += squared_error(cell, u_star, FINE_SIZE);
    }
    FOR(i, 2) errors[i] = sqrt(errors[i]);
}

int main(void) {
    double on_cell[CELL_POINTS * 3], on_facet[FACET_POINTS * 2], before[2], errors[2];
    ehdg_2d_k1_rule(on_cell, on_facet);
    ehdg_2d_k1_basis(CELL_POINTS, on_cell, basis);
    ehdg_2d_k1_facet_basis(FACET_POINTS, on_facet, facet_basis);

    printf("%3s%16s%6s%16s%6s\n", "n", "u", "rate", "u*", "rate");
    solve(1, before);
    for (int n = 2; n <= FINEST; n *= 2) {
        solve(n, errors);
        printf("%3d", n);
        FOR(i, 2) printf("%16.8e%6.2f", errors[i], log2(before[i] / errors[i])), before[i] = errors[i];
        printf("\n");
    }
    return 0;
}
