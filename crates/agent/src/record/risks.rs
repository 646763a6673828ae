//! Noting what a section does besides compute, since that is what makes skipping it risky.
//!
//! That a section does such a thing matters, and not how often. So these tallies are unwound ever
//! more rarely, and their weights mean nothing.

use lockprof_profile::live::{Id, Lock, Metric};

use super::{Recorder, Site};
use crate::shared::address::LockAddress;
use crate::shared::lock_index::LOCK_INDEX;

const MAX_RISK_SITES: usize = 4096;

/// A call, the lock under which it is made, and the call that took that lock.
type RiskSite = ((u64, u64), Id<Lock>, u64);

/// How often each [`RiskSite`] has been met.
pub type RiskCounts = rustc_hash::FxHashMap<RiskSite, u64>;

impl Recorder {
    /// Marks each section that the thread is in, except one on the lock at `site`.
    pub fn note_risk(&mut self, site: Site, risk: Metric) {
        for (lock, taken_at) in self.slot.holds.each().filter(|&(lock, _)| lock != site.lock) {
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
        let lock = LOCK_INDEX.find(lock)?;
        // A section may allocate from very many places, which must not crowd out its other risks.
        let is_crowding = risk == Metric::Allocates && self.risks.len() >= MAX_RISK_SITES / 2;
        let key = (if is_crowding { (0, 0) } else { site.caller.call() }, lock, taken_at);
        if !self.risks.contains_key(&key) {
            self.risks.try_reserve(1).ok().filter(|_| self.risks.len() < MAX_RISK_SITES)?;
        }
        let count = self.risks.entry(key).or_default();
        *count += 1;
        // Behind a wrapper, different sections can look alike, so the unwinding never stops
        // altogether.
        if count.is_power_of_two() {
            self.sample(site, risk, Some(lock), Some(taken_at))?.weight.add(1);
        }
        Some(())
    }
}
