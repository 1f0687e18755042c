/* This file visits every node on the way down the tree and on the way up, from any number of threads at once. */
#pragma once
#include <sched.h>

#include "trace_types.h"
#include "vec.h"

typedef void (*Visit)(void *context, const Node *node);

/* Subnormal numbers are flushed to 0, since long decays reach them, and many CPUs are a hundred times slower on them. */
#if defined(__SSE2__)
static const uint64_t FLUSH_SUBNORMALS = 0x8040;
INLINE uint64_t float_mode(void) { return __builtin_ia32_stmxcsr(); }
INLINE void set_float_mode(uint64_t mode) { __builtin_ia32_ldmxcsr((unsigned)mode); }
#elif defined(__aarch64__)
static const uint64_t FLUSH_SUBNORMALS = 1 << 24;
INLINE uint64_t float_mode(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
INLINE void set_float_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
static const uint64_t FLUSH_SUBNORMALS = 0;
INLINE uint64_t float_mode(void) { return 0; }
INLINE void set_float_mode(uint64_t mode) { (void)mode; }
#endif

OUTLINE void walk_subtree(const Tree *tree, const Node *node, Visit down, Visit up, void *context) {
    if (down) down(context, node);
    if (node->right) {
        walk_subtree(tree, node + 1, down, up, context);
        walk_subtree(tree, tree->nodes + node->right, down, up, context);
    }
    up(context, node);
}

/* Visit the nodes of the tasks that this thread gets.

   A thread takes the next task and waits until its parent has been visited on the way down. Whichever thread finishes a
   node's second child visits that node on the way up. */
OUTLINE void walk(const Tree *tree, const Schedule *schedule, Visit down, Visit up, void *context) {
    int *next = schedule->progress, *opened = next + 1, *children_done = opened + schedule->count;
    const uint64_t callers_mode = float_mode();
    set_float_mode(callers_mode | FLUSH_SUBNORMALS);
    for (int task; (task = __atomic_fetch_add(next, 1, __ATOMIC_RELAXED)) < schedule->count;) {
        const Node *node = tree->nodes + schedule->node[task];
        int parent = schedule->parent[task];
        while (parent >= 0 && !__atomic_load_n(opened + parent, __ATOMIC_ACQUIRE)) sched_yield();
        if (node->right && node->depth < schedule->depth) {
            if (down) down(context, node);
            __atomic_store_n(opened + task, 1, __ATOMIC_RELEASE);
            continue;
        }
        walk_subtree(tree, node, down, up, context);
        for (; parent >= 0 && __atomic_fetch_add(children_done + parent, 1, __ATOMIC_ACQ_REL);
             parent = schedule->parent[parent])
            up(context, tree->nodes + schedule->node[parent]);
    }
    set_float_mode(callers_mode);
}
