/* What the driver shares with the kernels of a degree. cffi reads this file too.

   Cells are in the order of the dissection. An array that differs by member is [cell][vector][entry][lane]. */
#pragma once
#include "equation.h"
#include "formula_types.h"
#include "trace_types.h"

typedef struct {
    int count;
    const double *corners;          /* [cell][vertex][dim] */
    double *geometry;               /* [cell]: a Geometry */
    const int *zone;                /* cells of one zone have the same formulas */
    const int *number, *vertices;   /* in the mesh as it was given, where fields are looked up */
    const int *across, *gather, *scatter;
    /* The sides that carry a condition, in order, and for each cell the first of its own. */
    const int *side_start, *side, *side_zone, *side_has_value;
} Cells;

/* A coefficient as a sum of weight(time, member) x shape, with each shape integrated against the basis. */
typedef struct {
    int size, shared, count;        /* entries of a shape; the first `shared` shapes are the same for all members */
    const double *const *shapes;
    const double *weights;          /* [zone][vector][term][lane] */
} Terms;

/* The terms of the bilinear form. The capacity's weights carry the time step, and `pin` is the κ of Geometry's. */
typedef struct {
    Terms EQUATION_TERMS, tau, pin, transfer;
} Coefficients;

/* The shared matrix, cell by cell. */
typedef struct {
    const Cells *cells;
    Coefficients mean;
    double *local, *c_inverse;
} Operator;

enum { BEGIN, ADVANCE, REPEAT, FINISH };
enum { MOST_EARLIER = 6 };

/* A time step of one batch of members. */
typedef struct {
    const Operator *shared;
    Coefficients lag;               /* the mean less the member's own */
    Terms capacity, source, point_sources, side_data;
    const int *point_start;         /* by cell: the first of its entries in `point_sources`; or NULL */
    const int *point_source;        /* by entry: the source, which stands for the zone */
    int vectors, mode;
    double *pending, *past, *state, *rhs, *trace;
    double *lagged;                 /* the lagged term's mean on each cell, and for a second order its last change */
    int lag_order;
    const long *active;             /* for REPEAT, [vector][lane]: -1 where the iterate may change, else 0 */
    int earlier_count;              /* for BEGIN: earlier states, and their shares in the guess and in the past */
    const double *earlier[MOST_EARLIER];
    double in_guess[MOST_EARLIER], in_past[MOST_EARLIER];
} Step;

typedef struct {
    const double *values;           /* [cell or point], or [cell or point][vector][lane] */
    int on_points, per_member;
} Field;

enum { MOST_FIELDS = 32 };

/* A datum: a formula for each zone, with everything that the formulas read. */
typedef struct {
    const Cells *cells;
    const Formula *formulas;
    const Formula *enclosures;      /* NULL, or by zone NULL or bounds between the points: see refine.h */
    const double *budget;           /* [vector][lane] */
    int on_sides, components, vectors, parameters, field_count;
    double inset;                   /* the share of the way to the cell's midpoint by which points are moved */
    const double *shared, *members; /* members: [vector][parameter][lane] */
    const Field *fields;
} Sampler;

enum { LOAD, FINE_LOAD, CELLWISE, MASS, TENSOR, CONVECTION, SIDE_LOAD, SIDE_MASS, MEAN };
enum { SEEN, DOUBT, TOTAL_COUNT };
enum { MOST_BUDGET = 1024, DOUBT_OVER_ERROR = 20 }; /* the doubt is a worst case, and errors mostly cancel */
enum { INTEGRAL, SQUARE, LEAST, GREATEST, SUMMARY_COUNT };
enum { U_ERROR, Q_ERROR, U_STAR_ERROR, ERROR_COUNT };
enum { STORAGE, REACTION, SOURCE, DIVERGENCE, BALANCE_COUNT };

/* Every kernel works on the items from `first` up to `last`, so that threads can share the work. */
typedef struct {
    ElementMatrix element;
    CellPass step;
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
    void (*summarise)(const Cells *, int vectors, const double *state, const double *basis, int count, double *summary,
                      int first, int last);
    void (*errors)(const Sampler *exact, const Terms *c, const double *state, double *squares, int first, int last);
    void (*balance)(const Step *, const Coefficients *own, double *rates, double *flows, int first, int last);
} CellKernels;
