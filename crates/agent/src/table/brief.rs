//! Charging the waits that stay out of the ledger, and the debts that stand for their blame.

use lockprof_profile::live::{Account, Entry, Id, Lock, Metric, Word};

use super::charge::Sample;
use super::waits::count_wait;
use super::{Debt, Site, Table};
use crate::brief::{self, BRIEF_NS};
use crate::directory::DIRECTORY;
use crate::ledger::{LEDGER, Queue};
use crate::{clock, glance, sys};

/// One wait or hold in this many enters the ledger regardless.
const LEDGER_STRIDE: u64 = 64;
/// A thread that took this long over its tries was off the processor.
const PREEMPTED_NS: u64 = 20_000;

#[derive(Clone, Copy)]
pub struct BriefWait {
    pub since: u64,
    waiters: u64,
    account: Entry<'static, Account>,
    /// If it was unwound, its context's weight and how many waits it stands for.
    sample: Option<(&'static Word, u64)>,
}

impl Table {
    /// Returns `None` if the wait is to enter the ledger, as all do until they come fast.
    pub fn begin_brief_wait(&mut self, site: Site) -> Option<BriefWait> {
        let account = self.known_account(DIRECTORY.0.find(site.lock), |one| one.wait.get() > 0)?;
        let since = sys::now();
        let stride = self.brief_pacer.by_count(since, &mut self.random);
        let is_usual = stride == Some(1) || self.random.below(LEDGER_STRIDE) == 0;
        if is_usual || self.waiting.is_some() || self.session.is_over() {
            return None;
        }
        let sample = stride.and_then(|_| self.sample(site, Metric::Wait, account.lock.id(), None));
        let waiters = 1 + LEDGER.0.waiters(Queue::first(site.lock));
        Some(BriefWait {
            since,
            waiters,
            account,
            sample: sample.map(|sample| sample.weight).zip(stride),
        })
    }

    #[inline]
    pub fn end_brief_wait(&mut self, wait: BriefWait, took: bool, at: u64) {
        let BriefWait { since, waiters, account, sample } = wait;
        let ns = at - since;
        if !took && ns < PREEMPTED_NS {
            return self.tried_since = Some(since);
        }
        if ns < PREEMPTED_NS {
            account.brief_wait.add(ns);
            self.thread.not_work.add_shared(ns);
        } else {
            account.handoff.add(ns);
        }
        if took {
            brief::count_wait(ns);
            count_wait(&account, ns);
            account.contended.add(1);
            account.waiters.add(waiters);
        } else {
            account.wait.add(ns);
        }
        sample.inspect(|(weight, stride)| weight.add(ns.min(PREEMPTED_NS) * stride));
    }

    /// Takes on a batch of [glanced](glance) blame for `lock`.
    pub fn charge_batch(&mut self, site: Site, lock: Id<Lock>, taken_at: Option<u64>, cycles: u64) {
        let ns = clock::nanoseconds_in(cycles, sys::now());
        if let Some(Sample { weight, account, .. }) =
            self.sample(site, Metric::Blame, Some(lock), taken_at)
        {
            [weight, &account.blame, &account.brief_blame].iter().for_each(|sum| sum.add(ns));
        }
        self.sample(site, Metric::BriefBlame, Some(lock), taken_at)
            .inspect(|one| one.weight.add(ns));
    }

    /// When the wait that is beginning really did, if that was with tries that have only just failed.
    pub(super) fn take_start_of_tries(&mut self) -> Option<u64> {
        self.tried_since.take().filter(|&since| sys::now().saturating_sub(since) < 2 * PREEMPTED_NS)
    }

    /// Counts `debt` a second time, if it is of the sort that brief waits would have been. If
    /// such debts come fast, the thread's next holds need only [glance].
    pub(super) fn charge_brief_blame(&mut self, site: Site, debt: Debt) -> Option<()> {
        (debt.ns < BRIEF_NS * debt.waiters && site.lock.may_be_plain()).then_some(())?;
        if self.brief_blame_pacer.is_busy() && !glance::is_under_way(&self.seat.holds) {
            glance::renew(
                site.lock,
                self.random.below(2 * LEDGER_STRIDE) as u32,
                &self.thread.fields.glancing_at,
            );
        }
        let weight = self.brief_blame_pacer.by_size(debt.ns, debt.at, &mut self.random)?;
        self.sample(site, Metric::BriefBlame, debt.lock, debt.taken_at)
            .map(|one| one.weight.add(weight))
    }
}
