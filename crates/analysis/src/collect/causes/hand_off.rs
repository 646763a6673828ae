//! Why a lock stood free while threads waited for it: either the thread that was woken had no processor, or the lock
//! changed hands so often that the time to wake added up.

use lockprof_profile::file::{Metric, Profile};
use rustc_hash::FxHashMap;

use super::delays::Delays;

/// For each lock that has any hand-off, that and the part of it in which a woken thread had no processor.
pub fn divide(profile: &Profile, delays: &[Delays]) -> Vec<(u32, u64, u64)> {
    let (mut waits, mut of_threads) = (FxHashMap::<_, f64>::default(), vec![0.0; delays.len()]);
    let mut handoffs = vec![0; profile.locks.len()];
    for sample in &profile.samples {
        match (sample.metric(), sample.lock, sample.thread) {
            (Metric::HandOff, Some(lock), _) => handoffs[lock as usize] += sample.value,
            (Metric::Wait, Some(lock), Some(thread)) => {
                *waits.entry((lock as usize, thread as usize)).or_default() += sample.value as f64;
                of_threads[thread as usize] += sample.value as f64;
            }
            _ => {}
        }
    }
    // For each lock: its waiters' time without a processor, the queued part of that, its waits and their waiters.
    let mut sums = vec![[0.0; 4]; handoffs.len()];
    for ((lock, thread), ns) in waits {
        let (Delays { runnable, queued, .. }, share) =
            (delays[thread], ns / of_threads[thread].max(1.0));
        sums[lock][0] += share * runnable as f64;
        sums[lock][1] += share * queued as f64;
    }
    for account in &profile.accounts {
        sums[account.lock as usize][2] += account.waits.iter().sum::<u64>() as f64;
        sums[account.lock as usize][3] += account.waiters as f64;
    }
    let parts = (0..).zip(handoffs).zip(sums).filter(|&((_, handoff), _)| handoff > 0);
    let part = |((lock, handoff), [runnable, queued, waits, waiters]): ((u32, u64), [f64; 4])| {
        // While one woken thread waits for a processor, all the lock's waiters wait with it.
        let most = queued * (waiters / waits.max(1.0)).max(1.0);
        (
            lock,
            handoff,
            ((handoff as f64 * queued / runnable.max(1.0)).min(most) as u64).min(handoff),
        )
    };
    parts.map(part).collect()
}
