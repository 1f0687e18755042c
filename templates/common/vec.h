/* This file defines vec, which holds one number for each of LANES members. Define LANES to override the CPU's width. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif

/* No vec crosses a library's boundary by value, so notes on its calling convention do not apply. */
#pragma GCC diagnostic ignored "-Wpsabi"

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8 * LANES)));

#define INLINE static inline __attribute__((always_inline, unused))
#define OUTLINE static __attribute__((noinline, unused))
#define FOR(i, count) for (int i = 0; i < (count); i++)
#ifdef __clang__ /* it applies the pragma before inlining has made the count a constant, and then never again */
#define UNROLLED FOR
#else
#define UNROLLED(i, count) _Pragma("GCC unroll 32") FOR(i, count)
#endif

/* Return a vec with the same value in every lane. */
INLINE vec splat(double value) { return value - (vec){0}; }
/* Return `yes` in the lanes where the test holds, and `no` in the others. */
INLINE vec choose(mask test, vec yes, vec no) { return (vec)((test & (mask)yes) | (~test & (mask)no)); }

/* A `stored` holds an entry of the members' own operators. Memory bounds their speed, so SINGLE halves their size. */
#ifdef SINGLE
typedef float stored __attribute__((vector_size(4 * LANES), aligned(4 * LANES)));
#else
typedef vec stored;
#endif
INLINE stored store(vec value) { return __builtin_convertvector(value, stored); }
#if defined(SINGLE) && defined(__AVX512F__) && LANES == 8 && !defined(__clang__) /* gcc would convert by halves */
INLINE vec load(stored value) { return __builtin_ia32_cvtps2pd512_mask(value, (vec){0}, -1, 4); }
#elif defined(SINGLE) && defined(__AVX__) && LANES == 4 && !defined(__clang__)
INLINE vec load(stored value) { return __builtin_ia32_cvtps2pd256(value); }
#else
INLINE vec load(stored value) { return __builtin_convertvector(value, vec); }
#endif

/* Set values to -0, since the compiler may drop an addition to that, but not one to +0. */
INLINE void clear(vec *values, int count) { UNROLLED(i, count) values[i] = splat(-0.0); }

/* Return the lesser or the greater value in each lane. Unlike fmin and fmax, these pass a NaN on. */
INLINE vec vec_min(vec a, vec b) { return choose((mask)(a < b) | (mask)(a != a), a, b); }
INLINE vec vec_max(vec a, vec b) { return choose((mask)(a > b) | (mask)(a != a), a, b); }

/* Ask for memory before it is needed. A sweep reads many arrays in bursts, which hardware prefetchers follow badly. */
enum { AHEAD = 4096 };
INLINE void prefetch(const void *start, long ahead, long bytes) {
    _Pragma("GCC unroll 32") for (long offset = 0; offset < bytes; offset += 64)
        __builtin_prefetch((const char *)((uintptr_t)start + ahead + offset));
}

INLINE int any(mask test) {
    int64_t found = 0;
    FOR(lane, LANES) found |= test[lane];
    return found != 0;
}

INLINE int all_finite(const vec *values, int count) {
    mask bad = {0};
    FOR(i, count) bad |= (mask)(values[i] * 0 != splat(0));
    return !any(bad);
}

INLINE double lane_sum(vec values) {
    double sum = 0;
    FOR(lane, LANES) sum += values[lane];
    return sum;
}
