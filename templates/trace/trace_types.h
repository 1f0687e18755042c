/* This file declares the types that Python shares with the direct solvers of the trace system. cffi reads it too. */
#pragma once

/* A Node is a set of neighbouring cells. Its front holds the rows that it eliminates, then the rows on its border. */
typedef struct {
    int first_cell, last_cell, parent, right, depth; /* the left child is the next node; right is 0 in a leaf */
    int first_row, pivots, size;
    int first_ghost;                                 /* -1 if the children never run side by side */
    long front, lower, upper;                        /* offsets into the lists of rows and into the factors */
    long half[2];                                    /* into the factors that differ by lane: of Uᵀ, and of L */
} Node;

/* A Tree is the nested dissection of a mesh, with the rows of the trace system that each node works on. */
typedef struct {
    int cells, facets, facet_size, leaf_cells, ghost_depth;
    int node_count, rows, ghost_rows, largest_front;
    long front_total, lower_total, upper_total, half_total[2];
    Node *nodes;
    int *gather, *scatter, *place;                   /* by side: the row to read, the row to add to, the leaf's slot */
    int *front_gather, *front_scatter, *front_place; /* by slot of a front: the same, and the parent's slot */
    const double *row_volume;                        /* each row's share of the domain */
} Tree;

/* A Schedule lists the top of the tree as tasks, parents first. Every thread of a walk is given the same one. */
typedef struct {
    int count, depth;
    const int *node, *parent;
    int *progress;                                   /* 1 + 2 count counters, which start at 0 */
} Schedule;

typedef void (*ElementMatrix)(const void *context, int cell, double *matrix);
typedef void (*CellPass)(const void *context, int first, int last, double *sums);

/* A Factors holds the LU factors of the shared matrix, and what is needed to make and to test them. */
typedef struct {
    const Tree *tree;
    double *lower, *upper;
    double **fronts;                                 /* by node, until its parent has used it */
    ElementMatrix element;
    const void *context;
    const double *test_solution;                     /* by row */
    double *test_rhs;                                /* [row][lane]: receives the matrix times test_solution */
    int *halt;                                       /* set when memory runs out, or by the driver */
} Factors;

enum { TRACE_CHANGE, U_SUM, U_NORM, U_CHANGE, Q_CHANGE, DEFECT, WEAK_PIVOTS, NEGATIVE_PIVOTS, SUM_COUNT };

/* A Sweep is one pass over the mesh, which may finish a solve, work on the cells, and begin the next solve. */
typedef struct {
    const Factors *factors;
    int vectors, backward, forward;
    double *rhs, *trace;                             /* [row][vector][lane] */
    const long *updated;                             /* [vector][lane]: -1 where the trace may change, else 0 */
    CellPass cells;
    const void *context;
} Sweep;

/* A LaneSweep is a Sweep for one vector of members, each with a matrix of its own. Every number is a vec. */
typedef struct {
    const Tree *tree;
    int triangles;                                      /* 1 if the matrices are symmetric, else 2 */
    int any_sign;                                    /* whether pivots may be negative; needs 2 triangles */
    int backward, forward;
    double *factors, *rhs, *trace, *diagonal;        /* rhs and diagonal start as zeros, and end so */
    double **fronts;
    int *halt;
    ElementMatrix element;                           /* NULL, unless the pass is to factor */
    CellPass cells;
    const void *context;
    const void *krylov;                              /* a Krylov, if that solves between the passes */
} LaneSweep;

typedef void (*LaneSweeper)(const LaneSweep *sweep, const Schedule *schedule, double *sums);

enum { PANEL = 48 };

typedef struct {
    void (*dissect)(Tree *tree, const double *midpoints, const int *neighbours, int *order, int *work, double *height);
    void (*count_fronts)(Tree *tree, const int *across);
    void (*fill_fronts)(Tree *tree, const int *across, int *work);
    void (*factor)(Factors *factors, const Schedule *schedule);
    void (*sweep)(const Sweep *sweep, const Schedule *schedule, double *sums, double *scratch);
    LaneSweeper lane_sweep;
} TraceKernels;
