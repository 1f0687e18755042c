/* What the driver shares with the iterative solver of the trace system. cffi reads this file too. */
#pragma once
#include "trace_types.h"

/* Compressed rows. */
typedef struct {
    int rows;
    const int *start, *column;
    double *value;
} Sparse;

/* Of one member's multigrid. The last has no smoothing, and its `matrix` is an inverse. */
typedef struct {
    Sparse matrix, prolongation;
    const double *inverse_diagonal;
    double *x, *b;
} Grid;

typedef struct {
    int count;
    const Grid *grids;
} Multigrid;

enum { STALLED, SOLVED, NOT_FINITE };

/* The trace system of one vector of members. Its rows are those of the direct solver, and facets are numbered by them. */
typedef struct {
    const Tree *tree;
    int facets, halves;
    const int *sides;               /* [facet][2]: the second is -1 on the boundary */
    const int *is_held;             /* by facet: whether it has a value */
    const int *held_cells;          /* those that have such a facet, and then -1 */
    const int *vertices;            /* [facet][DIM]: their rows in the coarse matrix */
    const double *hats;             /* [DIM][FACET_SIZE]: the linear function of each of those, in the facet's basis */
    int assembles;                  /* whether a pass that factors stores the matrix */
    double *diagonal, *links;       /* blocks: [facet], and [cell][pair of its facets][half] */
    Sparse coarse;                  /* the matrix on continuous linear functions */
    int *order, *first_later, *later; /* the incomplete factors: by place a facet, and the facets that come after it */
    double *pivots, *factors;       /* blocks: [place], and [entry of `later`][half] */
    const Multigrid *multigrids;    /* by lane */
    double *rhs, *trace, *work, *weights, *on_vertices;
    double tolerance, most_iterations;
    double *report;                 /* [lane] of how it ended, and then of the iterations */
    int *halt;
} Krylov;

enum { WORK_VECTORS = 6 };

typedef struct {
    LaneSweeper sweep;
    int (*factor)(const Krylov *);  /* 0 if memory ran out */
    void (*solve)(const Krylov *);
} KrylovKernels;
