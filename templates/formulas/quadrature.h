/* The integral of a formula over one variable, for each lane between its own ends. Samples can miss a narrow peak, so
   a piece is taken only when the formula's bounds on it show that the samples see all that matters. */
#pragma once
#include "vecmath.h"

typedef struct { vec value, error_bound; } Integral;
typedef struct { vec roughness, spread, magnitude; } Enclosed;
typedef vec (*Integrand)(vec variable, const vec *given);
typedef Enclosed (*Encloser)(vec from, vec to, const vec *given);

/* After so many tries the pieces get no shorter than the whole over LAST_PIECES, and what they may miss is the error bound. */
enum { RULE_POINTS = 7, MOST_TRIES = 4000, LAST_PIECES = 128 };

/* Kronrod's points on [-1, 1], their weights, and the weights of Gauss's three among them. */
static const double kronrod[RULE_POINTS][3] = {
    {0, 0.45091653865847414, 8.0 / 9},
    {-0.43424374934680256, 0.40139741477596222, 0},       {0.43424374934680256, 0.40139741477596222, 0},
    {-0.77459666924148338, 0.26848808986833344, 5.0 / 9}, {0.77459666924148338, 0.26848808986833344, 5.0 / 9},
    {-0.96049126870802028, 0.10465622602646727, 0},       {0.96049126870802028, 0.10465622602646727, 0},
};

/* Each lane walks from end to end. It halves a piece that is refused, and doubles the next after one that is taken.
   Errors are judged beside the integral so far, and beside an integrand of the given size. */
static __attribute__((noinline, unused)) Integral
integrate(Integrand integrand, Encloser enclose, vec low, vec high, vec size, const vec *given) {
    const vec zero = splat(0), end = vec_max(low, high), length = vec_abs(high - low);
    vec from = vec_min(low, high), width = length, sum = 0 * length, error_bound = zero;
    mask is_open = (mask)(length > zero) & (mask)(sum == zero);
    size = choose((mask)(size > zero), size, zero);
    for (int tries = 0; any(is_open); tries++) {
        const vec to = choose((mask)(width < end - from), from + width, end), half = (to - from) / 2;
        vec fine = zero, coarse = zero, seen = zero;
        FOR(p, RULE_POINTS) {
            const vec value = integrand(from + half * (1 + kronrod[p][0]), given);
            fine += half * kronrod[p][1] * value, coarse += half * kronrod[p][2] * value;
            seen = vec_max(seen, vec_abs(value));
        }
        const Enclosed bounds = enclose(from, to, given);
        const vec negligible = 1e-13 * (size * length + vec_abs(sum)), at_worst = 2 * half * bounds.spread;
        const mask may_hide = (mask)(bounds.roughness > splat(1)) | (mask)(bounds.magnitude > 4 * seen);
        /* The finer rule's error is about the square of its distance from the coarser. */
        const mask differs = (mask)(vec_abs(fine - coarse) > 1e-6 * half * seen + 100 * negligible);
        const mask is_unsure = (differs | (may_hide & (mask)(at_worst > negligible))) & (mask)(fine == fine);
        const vec shortest = 1e-15 * vec_abs(from) + length * (tries < MOST_TRIES ? 1e-40 : 1.0 / LAST_PIECES);
        const mask is_taken = is_open & (~is_unsure | (mask)(half <= shortest));
        sum += choose(is_taken, fine, zero);
        if (tries >= MOST_TRIES) error_bound += choose(is_taken & is_unsure, at_worst, zero);
        from = choose(is_taken, to, from), width = vec_max(choose(is_taken, 4 * half, half), shortest);
        is_open &= (mask)(from < end) & (mask)(sum == sum);
    }
    return (Integral){choose((mask)(high < low), -sum, sum), error_bound};
}
