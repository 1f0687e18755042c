/* This file climbs to a maximum of a function on a simplex, from its values alone.

   Each round samples the function on a small copy of the simplex about the current point, and moves to the top of the
   quadratic through those values. Points are barycentric. A climb is one lane's, and knows nothing of the others. */
#pragma once
#include "vec.h"

enum { MOST_CORNERS = 4, MOST_SAMPLES = 11, MOST_CLIMBS = 40, MOST_ASCENTS = 60 };

/* A Climb holds the best point so far, and the centre and the scale of the next samples. A scale of 0 ends it. */
typedef struct {
    double centre[MOST_CORNERS], scale, best[MOST_CORNERS], height, tolerance;
} Climb;

/* Set `samples` to the small simplex's corners and the middles of its edges, then its centre, and return their count. */
INLINE int place_samples(const Climb *climb, int corners, double (*samples)[MOST_CORNERS]) {
    int count = 0;
    FOR(i, corners) FOR(j, i + 1) {
        FOR(k, corners) samples[count][k] = (1 - climb->scale) * climb->centre[k] + climb->scale * ((k == i) + (k == j)) / 2;
        count++;
    }
    FOR(k, corners) samples[count][k] = climb->centre[k];
    return count + 1;
}

/* Move a point along the edges' directions to the top of the quadratic form, and return the gain. */
INLINE double ascend(int corners, double (*form)[MOST_CORNERS], const double *least, double tolerance, double *point) {
    double gain = 0;
    FOR(round, MOST_ASCENTS) {
        const double before = gain;
        FOR(i, corners) FOR(j, i) {
            const double bend = form[i][i] - 2 * form[i][j] + form[j][j], low = least[i] - point[i], high = point[j] - least[j];
            double slope = 0;
            FOR(k, corners) slope += 2 * (form[i][k] - form[j][k]) * point[k];
            const double move = bend < 0 ? fmin(fmax(-slope / (2 * bend), low), high) : slope > 0 ? high : slope < 0 ? low : 0;
            point[i] += move, point[j] -= move, gain += move * (slope + move * bend);
        }
        if (!(gain - before > tolerance / MOST_ASCENTS)) break;
    }
    return gain;
}

/* Take the values at a climb's samples, and choose its next centre and scale. */
OUTLINE void advance_climb(Climb *climb, int corners, double (*samples)[MOST_CORNERS], const double *values) {
    const int last = corners * (corners + 1) / 2;
    const double scale = climb->scale, here = values[last];
    const int has_fallen = !(here >= climb->height - climb->tolerance);
    FOR(p, last + 1) if (values[p] > climb->height) {
        climb->height = values[p];
        memcpy(climb->best, samples[p], sizeof climb->best);
    }
    double form[MOST_CORNERS][MOST_CORNERS], point[MOST_CORNERS], least[MOST_CORNERS], misfit = 0, distance = 0;
    FOR(i, corners) form[i][i] = values[i * (i + 3) / 2] - here;
    FOR(i, corners) FOR(j, i)
        form[i][j] = form[j][i] = 2 * (values[i * (i + 1) / 2 + j] - here) - (form[i][i] + form[j][j]) / 2;
    FOR(i, corners) FOR(j, corners) misfit += form[i][j] * climb->centre[i] * climb->centre[j];
    if (has_fallen || misfit * 0 != 0) { /* the last quadratic misled, or the function is not finite nearby */
        memcpy(climb->centre, climb->best, sizeof climb->best);
        climb->scale = scale / 4;
    } else {
        FOR(i, corners) point[i] = climb->centre[i], least[i] = fmax((1 - 1 / scale) * point[i], point[i] - 2);
        const double gain = ascend(corners, form, least, climb->tolerance, point);
        FOR(i, corners) {
            distance = fmax(distance, fabs(point[i] - climb->centre[i]));
            climb->centre[i] = fmax(climb->centre[i] + scale * (point[i] - climb->centre[i]), 0);
        }
        const int is_done = gain + fabs(misfit) + climb->height - here <= climb->tolerance && scale < 0.05;
        climb->scale = is_done ? 0 : fmin(scale * fmax(distance, distance > 0 ? 1.0 / 8 : 1.0 / 32), 0.5);
    }
    if (climb->scale < 1e-8) climb->scale = 0;
}
