//! Noting what a section does besides compute, since that is what makes skipping it risky.
//!
//! That a section does such a thing matters, and not how often. So these tallies are unwound ever more
//! rarely, and their weights mean nothing.

use lockprof_profile::live::{Id, Lock, Metric};

use super::{Site, Table};
use crate::address::LockAddress;
use crate::directory::DIRECTORY;

const MAX_OCCASIONS: usize = 4096;

/// A call, the lock under which it is made, and the call that took that lock.
pub type Occasion = ((u64, u64), Id<Lock>, u64);

impl Table {
    /// Marks each section that the thread is in, but for one on the lock at `site`.
    pub fn note_risk(&mut self, site: Site, risk: Metric) {
        for (lock, taken_at) in self.seat.holds.each().filter(|&(lock, _)| lock != site.lock) {
            self.note_risk_of(lock, taken_at, site, risk);
        }
    }

    pub fn note_risk_of(
        &mut self,
        lock: LockAddress,
        taken_at: u64,
        site: Site,
        risk: Metric,
    ) -> Option<()> {
        let lock = DIRECTORY.0.find(lock)?;
        let occasion = (site.caller.call(), lock, taken_at);
        if !self.occasions.contains_key(&occasion) {
            self.occasions.try_reserve(1).ok().filter(|_| self.occasions.len() < MAX_OCCASIONS)?;
        }
        let count = self.occasions.entry(occasion).or_default();
        *count += 1;
        // Behind a wrapper, different sections can look alike, so it is never the last time.
        if count.is_power_of_two() {
            self.sample(site, risk, Some(lock), Some(taken_at))?.weight.add(1);
        }
        Some(())
    }
}
