//! What the prediction of a speed-up needs to know of the machine.

use std::time::Instant;

/// The most processors that the program can have used. It may have been given fewer. `quota` is zero if it had none.
pub fn cores(quota: f64) -> f64 {
    // SAFETY: this only reads a number.
    let online = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as f64;
    if quota > 0.0 { quota.min(online) } else { online }
}

/// The time to take and release a lock that no other thread uses.
pub fn uncontended_ns() -> u64 {
    const ROUNDS: u32 = 500;
    let mut lock = libc::PTHREAD_MUTEX_INITIALIZER;
    let trial = |_| {
        let start = Instant::now();
        for _ in 0..ROUNDS {
            // SAFETY: the mutex is initialised, and is this thread's alone.
            unsafe {
                libc::pthread_mutex_lock(&raw mut lock);
                libc::pthread_mutex_unlock(&raw mut lock);
            }
        }
        (start.elapsed() / ROUNDS).as_nanos() as u64
    };
    (0..5).map(trial).min().unwrap_or(0)
}
