/* This file declares the types that Python shares with the kernels of a degree. cffi reads it too.

   Cells are in the order of the dissection. An array that differs by member is [cell][vector][entry][lane]. */
#pragma once
#include "equation.h"
#include "formula_types.h"
#include "trace_types.h"

/* A Cells is the mesh as the kernels read it. A side is a facet as one cell sees it: cell * FACETS + facet. */
typedef struct {
    int count, is_axisymmetric;
    int holds_diffusion;            /* the terms of c are those of κ, and q = -κ∇u is projected */
    const double *corners;          /* [cell][vertex][dim] */
    double *geometry;               /* [cell]: a Geometry */
    const int *zone;                /* cells of one zone have the same formulas */
    const int *number, *vertices;   /* in the mesh as it was given, where fields are looked up */
    const int *across, *gather, *scatter;
    /* The sides that carry a condition, in order, and for each cell the first of its own. */
    const int *side_start, *side, *side_zone, *side_has_value;
} Cells;

/* A Terms is a coefficient as a sum of weight(time, member) x shape, with each shape integrated against the basis. */
typedef struct {
    int size, shared, count;        /* entries of a shape; the first `shared` shapes are the same for all members */
    const double *const *shapes;
    const double *weights;          /* [zone][vector][term][lane] */
} Terms;

/* A Coefficients holds all coefficients of the HDG form.

   The capacity's weights include 1/Δt. `tau` acts on every facet, and `pin` is the κ that multiplies Geometry's
   `pin`. */
typedef struct {
    Terms EQUATION_TERMS, tau, pin, transfer;
    int is_transposed;              /* the matrix is that of the adjoint; only where each lane has its own */
} Coefficients;

/* An Operator is the matrix that a group of members shares, with what eliminates q and u on each cell. */
typedef struct {
    const Cells *cells;
    Coefficients mean;
    double *local, *c_inverse;
} Operator;

/* A Field holds the values of a given or random field, by cell or by vertex. */
typedef struct {
    const double *values;           /* [cell or point], or [cell or point][vector][lane] */
    int on_points, per_member;
} Field;

enum { MOST_FIELDS = 32 };

/* A Solved tells formulas where to find a solution, which is a polynomial on each cell. */
typedef struct {
    const double *values;           /* [cell][vector][stride][lane], with a single vector unless `per_member` */
    int per_member, stride, first, size;
    int trace;                      /* where its trace starts, which is what a side reads; or 0 */
} Solved;

/* A Sampler holds a datum's formula for each zone, and everything that those formulas read. */
typedef struct {
    const Cells *cells;
    const Formula *formulas;
    const Formula *enclosures;      /* NULL, or by zone NULL or bounds between the points: see refine.h */
    const double *budget;           /* [vector][lane]: the most rough pieces that are still halved */
    int on_sides, components, vectors, parameters, field_count;
    double inset;                   /* the share of the way to the cell's midpoint by which points are moved */
    const double *shared, *members; /* members: [vector][parameter][lane] */
    const Field *fields;
    int solved_count, is_placeless; /* `is_placeless`: the formulas read no coordinate */
    const Solved *const *solved;    /* NULL for those that are not read */
} Sampler;

/* A Loads holds the terms of a solve's right side. */
typedef struct {
    Terms capacity, source, point_sources, side_data;
    Terms on_facets;                /* rows of v̂ on every side of a cell, for a right side that is given whole */
    const int *point_start;         /* by cell: the first of its entries in `point_sources`; or NULL */
    const int *point_source;        /* by entry: the source, which stands for the zone */
} Loads;

/* These are the first entries of a reading, the array [part][vector][entry][lane] in which outputs are summed.

   After them come the probes, the quantities, and then for each boundary the flow of u and that of u = 1. No two
   threads share a part, so the sums do not depend on timing. */
enum { INTEGRAL, SQUARE, LEAST, GREATEST, STORAGE, REACTION, SOURCE, DIVERGENCE, UNIT_REACTION, FIRST_PROBE };

/* A Reader says where the outputs are read, and where each goes in a reading. */
typedef struct {
    int size, first_quantity, first_flow, lattice_points;
    int of_star;                    /* the probes read u*, not u */
    const int *part;                /* by cell */
    const double *lattice;          /* the basis at the points where the extremes are looked for */
    const double *lattice_places;   /* those points, barycentric */
    int side_points;                /* like the lattice, on each facet in turn */
    const double *side_lattice, *side_places;
    const int *probe_start, *probe; /* by cell, the first of its entries; by entry, the probe */
    const double *probe_basis;
    Terms ring;                     /* of one vector: the weight 2πx, if the problem is axisymmetric */
    const int *boundary;            /* by side with a condition */
} Reader;

/* A Quantity is an output of the user's: the INTEGRAL, LEAST or GREATEST of a formula in u over some cells or sides. */
typedef struct {
    int kind, on_sides;
    const int *counts;              /* by cell, or by side with a condition: whether it is one of them; NULL skips */
    Terms factor;                   /* if the formula is a factor times u, that factor */
    const Sampler *formula;         /* any other formula; NULL for u itself */
} Quantity;

/* A Reading asks for the outputs of one solve, and points to the array that gets them. */
typedef struct {
    double *sums;
    int count;
    const Quantity *quantities;
    const double *offset;           /* [vector][lane]: the level that was subtracted from u */
    const int *only;                /* NULL, or by cell: whether it is read. The balance is then left out */
    int skips_norms;
} Reading;

enum { BEGIN, ADVANCE, REPEAT, FINISH };
enum { MOST_EARLIER = 6 };

/* A Step describes one sweep of a batch of members on the shared matrix. step.h explains its modes. */
typedef struct {
    const Operator *shared;
    Coefficients lag;               /* the mean less the member's own */
    Loads loads;
    int vectors, mode;
    double *pending, *past, *state, *rhs, *trace;
    double *lagged;                 /* the lagged term's mean on each cell, and for a second order its last change */
    int lag_order;
    const long *active;             /* for REPEAT, [vector][lane]: -1 where the iterate may change, else 0 */
    int earlier_count;              /* for BEGIN: earlier states, and their shares in the guess and in the past */
    const double *earlier[MOST_EARLIER];
    double in_guess[MOST_EARLIER], in_past[MOST_EARLIER];
    const Reader *reader;
    const Coefficients *own;
    const Reading *finished, *begun; /* the readings of the solve that ends and of the one that begins; or NULL */
} Step;

/* A Solve describes one solve in which each member has its own matrix. */
typedef struct {
    const Coefficients *own;
    const Loads *loads;
    int refactors, past_count;
    double in_past[MOST_EARLIER];
    const Reading *reading;         /* or NULL */
} Solve;

/* A Span is a run of solves that each vector of members takes in turn, so that its factors stay in the cache. */
typedef struct {
    const Cells *cells;
    const Reader *reader;
    const Solve *solves;
    int count, vectors;
    int only_vector, only_pass;     /* -1; or the one pass, of a span of one solve, that is taken */
    int keeps_factors;              /* whether each vector has its own room for factors */
    int depth;                      /* u of this many states is kept, the latest first, each as [vector][cell] */
    double *recent[MOST_EARLIER];
    double *locals, *pending;
    double *state;                  /* receives the last solution; or NULL */
    double *sums;                   /* [thread][solve][vector][SUM_COUNT][lane] */
    LaneSweep trace;
    LaneSweeper sweep;
    const Schedule *schedule;
    int threads, *arrivals;
} Span;

typedef void (*SpanRunner)(const Span *, int thread);

/* A Law is a term that depends on the unknowns, with its derivatives. A derivative is NULL where it is 0. */
typedef struct {
    const Sampler *value;           /* NULL if there is no such term */
    const Sampler *const *slopes;   /* by unknown of the block */
} Law;

enum { STORED, REACTED, MADE, STORED_ERROR, RATE_COUNT }; /* the components of `in_cell`; the last is the error of STORED */

/* An Unknown is one of the equations that Newton's method solves together, with its iterate. */
typedef struct {
    const Cells *cells;
    const Coefficients *own;
    const Loads *loads;
    Law in_cell, diffusion, on_side, at_point;
    const Reader *reader;
    const Reading *reading;
    double *state;                  /* the iterate */
    double *iterates;               /* [vector][cell]: an Iterate */
    double *c_inverse;              /* [vector][cell], unless the diffusion is a law */
    double *tau, *pin;              /* NULL, or the shapes of these in `own`, where they follow κ(u) */
    const double *added_diffusion;  /* [vector][lane]: an artificial one beside κ(u), on the way to a solution */
    int earlier_count;
    const double *earlier[MOST_EARLIER];
    double in_guess[MOST_EARLIER], in_past[MOST_EARLIER];
} Unknown;

/* These are the squared norms and integrals that Newton's method sums for each unknown, after the sweep's own sums. */
enum { OF_CORRECTION, OF_ITERATE, ITERATE_SUM, STORED_SIZE, STORED_ERROR_SIZE, NORM_COUNT };

/* These are the moves that a lane's iterate can make between two corrections. See `move_iterates`. */
enum { STAY, GUESS, ACCEPT, RETRY, ANCHOR, RETURN };
enum { SKIP, CORRECT, REFACTOR };

/* A Block is the set of equations that Newton's method solves together, with its work arrays. */
typedef struct {
    int count, vectors;
    const Unknown *unknowns;
    int only_pass;                  /* -1, or the one pass that is taken: forward, or back */
    const int *work;                /* by vector: SKIP, CORRECT or REFACTOR */
    const double *move, *damping;   /* [vector][lane] */
    const double *inertia;          /* [vector][lane]: the artificial capacity that ties u to its anchor */
    double *locals;                 /* [vector][cell] */
    double *scratch;                /* [thread]: a cell's whole matrix */
    double *sums;                   /* [thread][vector][SUM_COUNT + count NORM_COUNT][lane] */
    LaneSweep trace;
    LaneSweeper sweep;
    const Schedule *schedule;
    int threads, *arrivals;
} Block;

typedef struct {
    void (*move)(const Block *, int first, int last);
    void (*correct)(const Block *, int thread);
    void (*complete)(const Block *);
} NewtonKernels;

typedef struct {
    ElementMatrix element;
    CellPass step;
} SharedKernels;

/* These kernels of apply.h work on right sides that are given whole. */
typedef struct {
    void (*apply)(const Cells *, int vectors, const Coefficients *, int whole_form, const double *state, double *result,
                  int first, int last);
    void (*gather_loads)(const Cells *, int vectors, const Loads *, double *result, int first, int last);
    void (*eliminate_flux)(const Cells *, int vectors, const Coefficients *own, double *right_side, int first, int last);
} OperatorKernels;

enum { LOAD, FINE_LOAD, CELLWISE, MASS, TENSOR, CONVECTION, SIDE_LOAD, SIDE_MASS, MEAN };
enum { SEEN, ERROR_BOUND, TOTAL_COUNT };
enum { MOST_BUDGET = 1024, BOUND_OVER_ERROR = 20 }; /* errors mostly cancel */
enum { U_ERROR, Q_ERROR, U_STAR_ERROR, ERROR_COUNT };
enum { GAUGE_ROUGHNESS, GAUGE_GRADIENT, GAUGE_NET_SOURCE, GAUGE_COUNT };

/* A CellKernels lists the kernels that every run needs. Threads share the work by the items from `first` up to `last`. */
typedef struct {
    void (*measure_cells)(const Cells *, int first, int last);
    int (*sample)(const Sampler *, const int *items, const double *points, int count, double *values,
                  int first, int last);
    void (*largest)(const Sampler *, const double *points, int count, double *values, int first, int last);
    int (*integrate)(const Sampler *, int kind, int size, int per_member, double *shapes, double *totals,
                     int first, int last);
    void (*sum_members)(const Terms *, const int *zone, int vectors, double *sums, int first, int last);
    int (*start)(const double *projected, const Sampler *diffusion, double *state, int first, int last);
    void (*average_traces)(const Cells *, int vectors, double *state, int first, int last);
    void (*close_pins)(const Cells *, int vectors, double *state, int first, int last);
    void (*postprocess)(const Cells *, const Terms *c, int vectors, const double *state, double *star,
                        int first, int last);
    void (*errors)(const Sampler *exact, const Terms *c, const double *state, double *squares, int first, int last);
    void (*read_states)(const Cells *, const Reader *, const Coefficients *own, int vectors, const double *state,
                        const Reading *);
    void (*lift_flow)(const Cells *, const Coefficients *own, const Loads *, const double *lifting, int vectors,
                      const double *state, double *flow, int stride, int first, int last);
    void (*measure_roughness)(const Cells *, int vectors, const double *state, double *squares, int first, int last);
} CellKernels;
