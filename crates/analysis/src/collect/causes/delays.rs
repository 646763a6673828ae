//! How long each thread was kept from a processor, and on what occasions.

use lockprof_profile::file::Profile;
use lockprof_profile::live::Thread;

use super::Inputs;
use crate::collect::amount;

#[derive(Clone, Copy, Default)]
pub struct Delays {
    pub runnable: u64,
    /// The part of that which is more than waking on an idle processor takes.
    pub queued: u64,
    pub preemptions: u64,
    /// From the sleeps that neither the agent nor the observer saw. The others last until the thread runs.
    pub wakes: u64,
}

/// By thread.
pub fn read(inputs: &Inputs, profile: &Profile) -> Vec<Delays> {
    let mut all = vec![Delays::default(); profile.threads.len()];
    for record in inputs.arena.records::<Thread>() {
        let Some(&thread) = inputs.indexes.threads.get(&record.id) else { continue };
        all[thread as usize] = Delays {
            runnable: amount(&record.runnable),
            queued: amount(&record.queued),
            preemptions: amount(&record.switches).saturating_sub(amount(&record.sleeps)),
            wakes: amount(&record.sleeps).saturating_sub(amount(&record.sleeps_seen)),
        };
    }
    for account in &profile.accounts {
        // The shortest waits do not sleep.
        let own = &mut all[account.thread as usize];
        own.wakes = own.wakes.saturating_sub(account.waits.iter().skip(2).sum());
    }
    all
}
