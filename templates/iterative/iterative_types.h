/* This file declares the types that Python shares with the iterative solver of the trace system. cffi reads it too. */
#pragma once
#include "trace_types.h"

/* A Sparse is a matrix in compressed rows. */
typedef struct {
    int rows;
    const int *start, *column;
    double *value;
} Sparse;

/* A Grid is one level of a member's multigrid. The last has no smoothing, and its `matrix` is an inverse. */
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

/* A Krylov is the trace system of one vector of members. Its rows, which number the facets, are the direct solver's. */
typedef struct {
    const Tree *tree;
    int facets, triangles;
    const int *sides;               /* [facet][2]: the second is -1 on the boundary */
    const int *has_value;             /* by facet: whether it has a value */
    const int *cells_with_value;          /* the cells that have such a facet, and then -1 */
    const int *vertices;            /* [facet][DIM]: their rows in the coarse matrix */
    const double *hats;             /* [DIM][FACET_SIZE]: the linear function of each of those, in the facet's basis */
    int assembles;                  /* whether a pass that factors stores the matrix */
    double *diagonal, *links;       /* blocks: [facet], and [cell][pair of its facets][triangle] */
    Sparse coarse;                  /* the matrix on continuous linear functions */
    int *order, *first_later, *later; /* the incomplete factors: by place a facet, and the facets that come after it */
    double *pivots, *factors;       /* blocks: [place], and [entry of `later`][triangle] */
    const Multigrid *multigrids;    /* by lane */
    double *rhs, *trace, *work, *weights, *on_vertices;
    double tolerance, most_iterations;
    double *report;                 /* [2][lane]: how the solve ended, and its iterations */
    int *halt;
} Krylov;

enum { WORK_VECTORS = 6 };

typedef struct {
    LaneSweeper sweep;
    int (*factor)(const Krylov *);  /* 0 if memory ran out */
    void (*solve)(const Krylov *);
} KrylovKernels;
