/* This file measures what the local matrices need to know of a straight cell. */
#pragma once
#include "cell_types.h"
#include "invert.h"

typedef struct {
    double gradient[DIM][DIM]; /* of the barycentric coordinates 1 to DIM */
    double area[FACETS];       /* of each facet, over the volume */
    double pin[FACETS];        /* what a unit of κ adds to τ, times `area`: large on one facet, and 0 on the rest */
    double volume;
} Geometry;

INLINE const Geometry *geometry_of(const Cells *cells, long cell) { return (const Geometry *)cells->geometry + cell; }

/* Set `normal` to a facet's outward normal, times its area over the cell's volume. */
INLINE void scaled_normal(const Geometry *geometry, int facet, double *normal) {
    FOR(i, DIM) {
        normal[i] = 0;
        FOR(a, DIM) normal[i] += DIM * ((facet == 0) - (facet == a + 1)) * geometry->gradient[a][i];
    }
}

/* Return the geometry of a cell with these corners, with no facet pinned. */
OUTLINE Geometry measure_cell(const double *corners) {
    Geometry geometry = {.volume = 0};
    double edge[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, inverse[DIM * DIM], determinant = 0;
    FOR(i, DIM) FOR(a, DIM) inverse[i * DIM + a] = edge[i][a] = corners[(a + 1) * DIM + i] - corners[i];
    FOR(a, 3) determinant += edge[0][a] * (edge[1][(a + 1) % 3] * edge[2][(a + 2) % 3] -
                                           edge[1][(a + 2) % 3] * edge[2][(a + 1) % 3]);
    geometry.volume = fabs(determinant) / (DIM == 3 ? 6 : DIM);
    invert(DIM, inverse);
    memcpy(geometry.gradient, inverse, sizeof inverse);
    FOR(f, FACETS) {
        double normal[DIM], square = 0;
        scaled_normal(&geometry, f, normal);
        FOR(i, DIM) square += normal[i] * normal[i];
        geometry.area[f] = sqrt(square);
    }
    return geometry;
}

/* Set x to the place of a barycentric point, moved by the share `inset` towards the cell's midpoint.

   It is measured from the nearest vertex, so that a point of a facet that is parallel to the axes lies on it
   exactly. */
INLINE void place_point(const double *corners, const double *barycentric, double inset, double *x) {
    int nearest = 0;
    FOR(vertex, FACETS) if (barycentric[vertex] > barycentric[nearest]) nearest = vertex;
    FOR(i, DIM) {
        double offset = 0;
        FOR(vertex, FACETS) {
            const double share = barycentric[vertex] + inset * (1.0 / FACETS - barycentric[vertex]);
            offset += share * (corners[vertex * DIM + i] - corners[nearest * DIM + i]);
        }
        x[i] = corners[nearest * DIM + i] + offset;
    }
}

OUTLINE void measure_cells(const Cells *cells, int first, int last) {
    for (long cell = first; cell < last; cell++)
        ((Geometry *)cells->geometry)[cell] = measure_cell(cells->corners + cell * FACETS * DIM);
}
