/* Threads that take many walks over the tree together, within one call. */
#pragma once
#include <sched.h>

#include "trace_types.h"
#include "vec.h"

typedef struct {
    const Schedule *schedule;
    int *arrivals;
    int threads, thread, meetings; /* the last counts those that this thread has been to */
} Team;

INLINE void meet(Team *team) {
    __atomic_fetch_add(team->arrivals, 1, __ATOMIC_ACQ_REL);
    for (const int all = ++team->meetings * team->threads; __atomic_load_n(team->arrivals, __ATOMIC_ACQUIRE) < all;)
        sched_yield();
}

/* Wait for the others, and make the schedule ready for the next walk. */
INLINE void end_walk(Team *team) {
    meet(team);
    if (team->thread == 0) memset(team->schedule->progress, 0, (1 + 2 * team->schedule->count) * sizeof(int));
    meet(team);
}
