//! Accounting for a condition, semaphore or futex as if it were a lock, in case it proves to be one.

use lockprof_profile::live::{Account, Lock, Metric};

use super::rate_limiter::RateLimiter;
use super::{Blame, Recorder, Site};
use crate::shared::address::LockAddress;
use crate::shared::ledger::Settled;
use crate::shared::lock_index::LOCK_INDEX;

/// A wait that begins this soon after a time-out continues the same wait for a holder.
const RESUMING_NS: u64 = 200_000;

#[derive(Default)]
pub struct AsLock {
    limiter: RateLimiter,
    /// The last wait that timed out, and what it took out of the ledger.
    timed_out: Option<(LockAddress, Settled)>,
}

impl Recorder {
    /// Returns the signaller's account, and how much it was charged.
    pub fn charge_as_holder(
        &mut self,
        site: Site,
        blame: Blame,
    ) -> Option<(&'static Account, u64)> {
        let ns = Some(self.within_window(blame)).filter(|&ns| ns > 0)?;
        let known = self.known_account(blame.lock, |account| account.holder_blame.get() > 0);
        let weight = known
            .map_or(Some(ns), |_| self.as_lock.limiter.by_size(ns, blame.at, &mut self.random));
        let sample = weight.and_then(|weight| {
            self.sample(site, Metric::HolderBlame, blame.lock, None)
                .inspect(|one| one.weight.add(weight))
        });
        let account = sample.map(|sample| sample.account).or(known)?;
        account.holder_blame.add(ns);
        self.log_hold(
            (site, Metric::HolderBlame),
            blame,
            &account,
            sample.and_then(|one| one.tally),
        );
        Some((account.fields, ns))
    }

    /// The thread has taken a post that others were waiting for. `ns` of their waiting came after the post.
    pub fn charge_overtaking(&mut self, semaphore: LockAddress, ns: u64) -> Option<()> {
        let account = self.account(LOCK_INDEX.find(semaphore).filter(|_| ns > 0)?)?;
        account.holder_handoff.add(ns);
        account.handoff.add(if semaphore.is_shared() { ns } else { 0 });
        Some(())
    }

    pub fn note_timed_out(&mut self, lock: LockAddress, withdrawn: Settled) {
        self.as_lock.timed_out = Some((lock, withdrawn));
    }

    /// What the thread withdrew from the ledger, if the wait that it begins `now` continues that one.
    pub fn take_timed_out(&mut self, lock: LockAddress, now: u64) -> u64 {
        let last = self.as_lock.timed_out.take();
        let continued =
            last.filter(|(one, last)| *one == lock && now.saturating_sub(last.at) < RESUMING_NS);
        continued.map_or(0, |(_, withdrawn)| withdrawn.ns)
    }

    /// Whether the futex wait at `site` expects the same value as the first one in `account`'s record did.
    pub fn expects(&self, account: &Account, site: Site) -> bool {
        let lock = account.lock.id::<Lock>().and_then(|lock| self.session.arena.get(lock));
        lock.map(|lock| lock.expected.get()) == site.expected.map(u64::from)
    }
}
