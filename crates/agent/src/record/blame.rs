//! Charging blame and hand-off: exactly to a thread's accounts, and by sampling to its contexts.

use lockprof_profile::live::{Id, Lock, LockKind, Metric, Node};

use super::rate_limiter::RateLimiter;
use super::tallies::TallyKey;
use super::{Recorder, Sample, Site, hold_times};
use crate::shared::address::LockAddress;
use crate::shared::ledger::Settled;
use crate::shared::lock_index::LOCK_INDEX;
use crate::shared::wake_chain::{FutexWord, WakeChain};

/// Blame that a holder or a signaller has taken on.
#[derive(Clone, Copy)]
pub struct Blame {
    pub(super) ns: u64,
    pub at: u64,
    pub waiters: u64,
    pub(super) lock: Option<Id<Lock>>,
    /// The return address of the call that took the lock.
    pub(super) taken_at: Option<u64>,
}

impl Blame {
    pub fn of(settled: Settled, lock: LockAddress, taken_at: Option<u64>) -> Option<Self> {
        let Settled { ns, at, waiters, .. } = settled;
        (ns > 0 || waiters > 0).then(|| Self {
            ns,
            at,
            waiters,
            lock: LOCK_INDEX.find(lock),
            taken_at,
        })
    }
}

pub struct BlameState {
    limiter: RateLimiter,
    pub wake_chain: WakeChain,
    /// The context of the last futex wake to be unwound.
    last_wake: Option<Id<Node>>,
}

impl BlameState {
    pub(super) fn new() -> Self {
        Self { limiter: RateLimiter::default(), wake_chain: WakeChain::new(), last_wake: None }
    }
}

impl Recorder {
    /// The thread has taken `lock` while others wait for it. `ns` of their waiting passed with the
    /// lock free.
    pub fn charge_handoff(&mut self, lock: LockAddress, ns: u64, at: u64) {
        if let Some(account) = LOCK_INDEX.find(lock).and_then(|lock| self.account(lock)) {
            account.handoff.add(ns);
            account.taken_address.set(lock.address());
            account.taken_at.set(at);
        }
    }

    /// Nobody is blamed for waiting from before the end of `--delay`.
    pub(super) fn within_window(&self, blame: Blame) -> u64 {
        match self.session.arena.header().window_start.get() {
            0 => blame.ns,
            start => blame.ns.min(blame.at.saturating_sub(start) * blame.waiters.max(1)),
        }
    }

    pub fn charge_blame(&mut self, site: Site, mut blame: Blame) {
        blame.ns = self.within_window(blame);
        if let Some(account) = self.known_account(blame.lock, |_| true) {
            account.released_at.set(blame.at);
        }
        if blame.ns == 0 {
            return;
        }
        let known = self.known_account(blame.lock, |account| account.blame.get() > 0);
        let weight = match known {
            Some(_) => self.blame.limiter.by_size(blame.ns, blame.at, &mut self.random),
            None => Some(blame.ns),
        };
        let sample = weight.and_then(|weight| {
            let sample = self.sample(site, Metric::Blame, blame.lock, blame.taken_at)?;
            sample.weight.add(weight);
            Some(sample)
        });
        if let Some(account) = sample.map(|sample| sample.account).or(known) {
            account.blame.add(blame.ns);
            hold_times::resume_timing(&account);
            account.awaited_hold.add(blame.ns / blame.waiters.max(1));
            // `charge_as_holder` logs these.
            if !matches!(
                site.lock.kind(),
                LockKind::Condition | LockKind::Semaphore | LockKind::SystemV
            ) {
                self.log_hold(
                    (site, Metric::Blame),
                    blame,
                    &account,
                    sample.and_then(|one| one.tally),
                );
            }
        }
        self.charge_short_blame(site, blame);
        if site.lock.kind() == LockKind::Futex {
            self.share_along_wake_chain(site.lock, blame, sample.zip(weight));
        }
    }

    fn share_along_wake_chain(
        &mut self,
        address: LockAddress,
        blame: Blame,
        sample: Option<(Sample, u64)>,
    ) -> Option<()> {
        let word =
            FutexWord { address, expected: self.session.arena.get(blame.lock?)?.expected.get() };
        // A wake that was not unwound has little blame, and gets the context of the last one that
        // was.
        self.blame.last_wake =
            sample.and_then(|(sample, _)| sample.tally?.node.id()).or(self.blame.last_wake);
        self.blame.wake_chain.add_wake(word, blame.at, (self.thread.id, self.blame.last_wake?));
        let (_, weight) = sample?;
        let each = (blame.ns / blame.waiters.max(1)).max(1);
        for ((thread, node), ns) in self.blame.wake_chain.holders(blame.at.saturating_sub(each)) {
            let share = u128::from(weight) * u128::from(ns) / u128::from(each);
            let (metric, lock) = (Metric::Relayed, blame.lock);
            self.tally(TallyKey { thread, metric, node, lock, acquired: None })?
                .weight
                .add(share as u64);
        }
        Some(())
    }
}
