/* The most that one thread can do: multiply-adds on registers, and a pass over memory. */
#include "common/vec.h"

/* 24 LANES operations a round, in enough separate chains to hide their latency. */
double multiply_add(long rounds, double factor) {
    vec chains[12], sum = splat(0);
    FOR(i, 12) chains[i] = splat(i);
    for (long round = 0; round < rounds; round++) _Pragma("GCC unroll 12") FOR(i, 12) chains[i] = chains[i] * factor + factor;
    FOR(i, 12) sum += chains[i];
    return lane_sum(sum);
}

/* Reads two halves of an array and writes one, as the sweeps read more than they write. */
void stream(vec *values, long half) {
    for (long i = 0; i < half; i++) {
        prefetch(values + i, AHEAD, 1), prefetch(values + half + i, AHEAD, 1);
        values[i] += values[half + i];
    }
}
