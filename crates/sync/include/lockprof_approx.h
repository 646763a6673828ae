/* Approximate locks: sections of an ordinary mutex that a thread may skip. MIT OR Apache-2.0.
 *
 *     static lockprof_section update = LOCKPROF_SECTION("update");
 *
 *     if (lockprof_lock(&update, &mutex) == 0) {
 *         ...
 *         pthread_mutex_unlock(&mutex);
 *     } else {
 *         // Skipped. Whatever must happen anyway goes here, and touches nothing shared.
 *     }
 *
 * Build with `pkg-config --cflags --libs lockprof`.
 *
 * A section is exact until it has a policy: "rate:30%", "counting:0.5" or "timed:0.5". The
 * environment overrides the code, as in LOCKPROF_SKIP='update=rate:30%,merge=timed:0.5'. If that is
 * malformed, the program says why and exits with status 2 before main. */
#ifndef LOCKPROF_APPROX_H
#define LOCKPROF_APPROX_H

#include <pthread.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Sections of one name share their policy and their counts. One section may serve many mutexes. */
typedef struct lockprof_section {
    const char *name;
    uint64_t *state_;
} lockprof_section;

#define LOCKPROF_SECTION(name)                                                                     \
    { (name), 0 }

/* No error has this number. */
#define LOCKPROF_SKIPPED (-1)

int lockprof_decide_(lockprof_section *section, pthread_mutex_t *mutex, uint32_t *row);

/* Returns LOCKPROF_SKIPPED, or else what pthread_mutex_lock does. */
static __inline__ __attribute__((always_inline, unused, warn_unused_result)) int
lockprof_lock(lockprof_section *section, pthread_mutex_t *mutex) {
    /* A state starts with its policy, which is zero if exact. A thread's row in it has the policy
     * last seen, the entries so far, and how many there will be before the next skip. */
    static __thread uint32_t offset;
    uint64_t *state = __atomic_load_n(&section->state_, __ATOMIC_ACQUIRE);
    uint64_t policy, entered, *row;
    if (!state)
        return lockprof_decide_(section, mutex, &offset);
    policy = __atomic_load_n(state, __ATOMIC_RELAXED);
    if (policy != 0) {
        row = state + offset;
        entered = __atomic_load_n(row + 1, __ATOMIC_RELAXED);
        if (__atomic_load_n(row, __ATOMIC_RELAXED) != policy ||
            entered >= __atomic_load_n(row + 2, __ATOMIC_RELAXED))
            return lockprof_decide_(section, mutex, &offset);
        __atomic_store_n(row + 1, entered + 1, __ATOMIC_RELAXED);
    }
    return pthread_mutex_lock(mutex);
}

/* Takes effect at once, unless the environment has given the section a policy. Returns 0, or says
 * on standard error what is wrong and returns EINVAL. */
int lockprof_set_policy(lockprof_section *section, const char *policy);

/* How often the section was entered and skipped. An exact one keeps no count, and a child
 * of fork starts from zero. */
uint64_t lockprof_entered(lockprof_section *section);
uint64_t lockprof_skipped(lockprof_section *section);

#ifdef __cplusplus
}

#include <mutex>
#include <system_error>

namespace lockprof {

/* For std::mutex and its recursive and timed kin. The result is false if the section is skipped.
 *
 *     if (auto guard = lockprof::lock(update, mutex)) { ... } */
template <class Mutex>
inline __attribute__((always_inline)) std::unique_lock<Mutex> lock(lockprof_section &section,
                                                                   Mutex &mutex) {
    int status = lockprof_lock(&section, mutex.native_handle());
    if (status == 0)
        return std::unique_lock<Mutex>(mutex, std::adopt_lock);
#ifdef __cpp_exceptions
    if (status != LOCKPROF_SKIPPED)
        throw std::system_error(status, std::generic_category());
#endif
    return std::unique_lock<Mutex>(mutex, std::defer_lock);
}

} // namespace lockprof
#endif

#endif
