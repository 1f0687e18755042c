/* This file lets threads take many walks over the tree together, within one call. */
#pragma once
#include <sched.h>

#include "trace_types.h"
#include "vec.h"

/* A Team is one thread's view of the threads that walk together. */
typedef struct {
    const Schedule *schedule;
    int *arrivals;
    int threads, thread, meetings; /* `meetings` counts how often this thread has waited */
} Team;

/* Wait until every thread of the team has come here. */
INLINE void wait_for_team(Team *team) {
    __atomic_fetch_add(team->arrivals, 1, __ATOMIC_ACQ_REL);
    for (const int all = ++team->meetings * team->threads; __atomic_load_n(team->arrivals, __ATOMIC_ACQUIRE) < all;)
        sched_yield();
}

/* Wait for the other threads, and make the schedule ready for the next walk. */
INLINE void end_walk(Team *team) {
    wait_for_team(team);
    if (team->thread == 0) memset(team->schedule->progress, 0, (1 + 2 * team->schedule->count) * sizeof(int));
    wait_for_team(team);
}
