/* Marks that show lockprof a lock of the program's own making. MIT OR Apache-2.0.
 *
 *     while (atomic_flag_test_and_set(&lock))
 *         lockprof_waiting(&lock, "job queue");
 *     lockprof_acquired(&lock, "job queue");
 *     ...
 *     lockprof_releasing(&lock);
 *     atomic_flag_clear(&lock);
 *
 * There is nothing to link. Outside a recording, a mark is one load and a branch that is never
 * taken, and on other systems it is nothing.
 *
 * `lock` is never read, so any address that is the lock's alone will do. The lock is for one holder
 * at a time. `name` may be NULL; it is copied, and locks of one name share a row. */
#ifndef LOCKPROF_H
#define LOCKPROF_H

#include <stddef.h>

#if defined(__x86_64__) && defined(__LP64__) && defined(__linux__) && defined(__GNUC__)

#define LOCKPROF_INLINE static __inline__ __attribute__((always_inline, unused))

LOCKPROF_INLINE void lockprof_send_(int event, const volatile void *lock, const char *name) {
    void (*agent)(int, const volatile void *, const char *, size_t);
    /* A weak declaration in C would be fixed at zero in a program that is not position-independent.
     */
    __asm__(".weak lockprof_mark\n\t"
            "{movq lockprof_mark@GOTPCREL(%%rip), %0|mov %0, lockprof_mark@GOTPCREL[rip]}"
            : "=r"(agent));
    if (__builtin_expect(agent != NULL, 0)) {
        agent(event, lock, name, name ? __builtin_strlen(name) : 0);
        /* A tail call would take the caller off the stack. */
        __asm__ __volatile__("");
    }
}

#else

#define LOCKPROF_INLINE static inline

LOCKPROF_INLINE void lockprof_send_(int event, const volatile void *lock, const char *name) {
    (void)event, (void)lock, (void)name;
}

#endif

/* Optional, for `record --order`: the thread is about to make its first access to the lock. */
LOCKPROF_INLINE void lockprof_arriving(const volatile void *lock, const char *name) {
    lockprof_send_(9, lock, name);
}

/* Optional, for `record --order`: the thread has its ticket, or whatever fixes its place. */
LOCKPROF_INLINE void lockprof_queued(const volatile void *lock, const char *name) {
    lockprof_send_(10, lock, name);
}

/* An attempt has failed, and the thread will wait. Repeating it during the wait is harmless. */
LOCKPROF_INLINE void lockprof_waiting(const volatile void *lock, const char *name) {
    lockprof_send_(1, lock, name);
}

/* The thread has just taken the lock, whether or not it waited. */
LOCKPROF_INLINE void lockprof_acquired(const volatile void *lock, const char *name) {
    lockprof_send_(2, lock, name);
}

/* The thread is about to release the lock. Its stack here is the one that is blamed. */
LOCKPROF_INLINE void lockprof_releasing(const volatile void *lock) {
    lockprof_send_(3, lock, NULL);
}

/* The thread has stopped waiting without the lock. */
LOCKPROF_INLINE void lockprof_gave_up(const volatile void *lock) { lockprof_send_(4, lock, NULL); }

#undef LOCKPROF_INLINE

#endif
