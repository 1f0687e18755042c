/* How the kernels call a problem's own formulas. cffi reads this file too. */
#pragma once

/* Points of one cell, for one vector of members. */
typedef struct {
    int count;
    const double *x, *barycentric; /* [point][dim] and [point][dim + 1] */
    const double *normal;          /* on a facet */
    const double *shared;          /* the time, then the constants and the series */
    const double *member;          /* [parameter][lane] */
    const double *fields;          /* [field][vertex][lane]; a field on cells fills the first vertex only */
    const double *u;               /* [point][lane], for a formula of the solution */
    const double *solved;          /* [name][point][lane]: the unknowns, and a solved flow */
} Places;

typedef void (*Formula)(const Places *at, double *values); /* values: [point][component][lane] */
