//! Recording the short waits and holds that stay out of the ledger, and the samples of blame that
//! stand for them.

use lockprof_profile::live::{Account, Entry, Id, Lock, Metric, Word};

use super::rate_limiter::RateLimiter;
use super::waits::count_wait;
use super::{Blame, Recorder, Sample, Site};
use crate::os::{self, clock};
use crate::shared::ledger::{LEDGER, Queue};
use crate::shared::lock_index::LOCK_INDEX;
use crate::state::Local;
use crate::state::short_sections::SHORT_WAIT_NS;

/// One wait or hold in this many enters the ledger regardless.
const LEDGER_STRIDE: u64 = 64;
/// A thread that took this long over its tries was off the processor.
const PREEMPTED_NS: u64 = 20_000;

#[derive(Default)]
pub struct ShortSections {
    /// The start of the retries that have just failed. The wait that is about to begin counts from
    /// then.
    tried_since: Option<u64>,
    wait_limiter: RateLimiter,
    blame_limiter: RateLimiter,
}

#[derive(Clone, Copy)]
pub struct ShortWait {
    pub since: u64,
    waiters: u64,
    account: Entry<'static, Account>,
    /// If it was unwound, its context's weight and how many waits it stands for.
    sample: Option<(&'static Word, u64)>,
}

impl Recorder {
    /// Returns `None` if the wait is to enter the ledger, as all waits do until they become
    /// frequent.
    pub fn begin_short_wait(&mut self, site: Site) -> Option<ShortWait> {
        let account = self.known_account(LOCK_INDEX.find(site.lock), |one| one.wait.get() > 0)?;
        let since = os::now();
        let stride = self.short.wait_limiter.by_count(since, &mut self.random);
        let is_usual = stride == Some(1) || self.random.below(LEDGER_STRIDE) == 0;
        if is_usual || self.is_waiting() || self.session.is_over() {
            return None;
        }
        let sample = stride.and_then(|_| self.sample(site, Metric::Wait, account.lock.id(), None));
        let waiters = 1 + LEDGER.waiters(Queue::first(site.lock));
        Some(ShortWait {
            since,
            waiters,
            account,
            sample: sample.map(|sample| sample.weight).zip(stride),
        })
    }

    #[inline]
    pub fn end_short_wait(&mut self, wait: ShortWait, took: bool, at: u64) {
        let ShortWait { since, waiters, account, sample } = wait;
        let ns = at - since;
        if !took && ns < PREEMPTED_NS {
            return self.short.tried_since = Some(since);
        }
        if ns < PREEMPTED_NS {
            account.brief_wait.add(ns);
            self.thread.not_work.add_shared(ns);
        } else {
            account.handoff.add(ns);
        }
        if took {
            Local::get().short_waits.count(ns);
            count_wait(&account, ns);
            account.contended.add(1);
            account.waiters.add(waiters);
        } else {
            account.wait.add(ns);
        }
        sample.inspect(|(weight, stride)| weight.add(ns.min(PREEMPTED_NS) * stride));
    }

    /// Charges this thread a batch of blame for short holds of `lock`.
    pub fn charge_batch(&mut self, site: Site, lock: Id<Lock>, taken_at: Option<u64>, cycles: u64) {
        let ns = clock::nanoseconds_in(cycles, os::now());
        if let Some(Sample { weight, account, .. }) =
            self.sample(site, Metric::Blame, Some(lock), taken_at)
        {
            [weight, &account.blame, &account.brief_blame].iter().for_each(|sum| sum.add(ns));
        }
        self.sample(site, Metric::BriefBlame, Some(lock), taken_at)
            .inspect(|one| one.weight.add(ns));
    }

    /// The true start of the wait that is beginning, if it follows retries that have only just
    /// failed.
    pub(super) fn take_start_of_tries(&mut self) -> Option<u64> {
        self.short
            .tried_since
            .take()
            .filter(|&since| os::now().saturating_sub(since) < 2 * PREEMPTED_NS)
    }

    /// Also counts `blame` under [`Metric::BriefBlame`], if the waits behind it were short. If such
    /// blame comes often, the thread's next holds may skip the ledger.
    pub(super) fn charge_short_blame(&mut self, site: Site, blame: Blame) -> Option<()> {
        (blame.ns < SHORT_WAIT_NS * blame.waiters && site.lock.may_be_inlined()).then_some(())?;
        if self.short.blame_limiter.is_busy()
            && !Local::get().short_holds.is_under_way(&self.slot.holds)
        {
            Local::get().short_holds.allow(
                site.lock,
                self.random.below(2 * LEDGER_STRIDE) as u32,
                &self.thread.fields.glancing_at,
            );
        }
        let weight = self.short.blame_limiter.by_size(blame.ns, blame.at, &mut self.random)?;
        self.sample(site, Metric::BriefBlame, blame.lock, blame.taken_at)
            .map(|one| one.weight.add(weight))
    }
}
