//! Logging when some waits, holds and samples happened. The analysis finds causes, chains and pairs in that log.

use lockprof_profile::live::{Account, Entry, Id, Lock, Metric, Span, SpanKind, Stream, Tally};

use super::{Blame, Recorder, Site};
use crate::shared::address::LockAddress;
use crate::shared::ledger::LEDGER;

/// Holds that are shorter than this may be frequent.
const SHORT_HOLD_NS: u64 = 1_000_000;
/// Such a hold is taken to have had waiters for at most this many times their mean wait.
const MAX_UNEVENNESS: u64 = 4;

/// What the log says of a wait or a hold.
#[derive(Clone, Copy)]
pub(super) struct Interval {
    pub kind: SpanKind,
    pub lock: Option<Id<Lock>>,
    pub address: LockAddress,
    pub from: u64,
    pub to: u64,
}

impl Interval {
    fn describe(self, span: &Span, tally: Entry<Tally>) {
        span.describe(self.kind, tally.id.bits(), self.from, self.to);
        span.lock.set_id(self.lock);
        span.address.set(self.address.address());
    }
}

impl Recorder {
    pub(super) fn has_tick(&self, from: u64, to: u64) -> bool {
        self.session.arena.header().has_tick(from, to)
    }

    pub(super) fn log_interval(
        &mut self,
        interval: Interval,
        tally: Entry<Tally>,
    ) -> Option<Entry<'static, Span>> {
        self.log.push_span(Stream::WaitsAndHolds, interval.to, |new| interval.describe(new, tally))
    }

    #[inline]
    pub(super) fn keeps_event(&self, lock: LockAddress, from: u64, to: u64) -> bool {
        self.session.arena.keeps_event(Stream::of_events(lock.kind()), to.saturating_sub(from))
    }

    /// Logs a wait or a hold that is among the longest. `ns` is what it has added to its account.
    pub(super) fn log_event(&mut self, interval: Interval, tally: Entry<Tally>, ns: u64) {
        self.log.push_event(Stream::of_events(interval.address.kind()), |new| {
            interval.describe(new, tally);
            new.weight.set(ns);
        });
    }

    /// Logs the hold that has earned `blame` under `metric`, if it contains a tick or a sample of this thread, or is
    /// among the longest. `tally` is its context, if that has been unwound.
    pub(super) fn log_hold(
        &mut self,
        (site, metric): (Site, Metric),
        blame: Blame,
        account: &Account,
        tally: Option<Entry<'static, Tally>>,
    ) -> Option<()> {
        // The ledger does not say when the first waiter came. It is earliest if one waited alone.
        let each = blame.ns / blame.waiters.max(1);
        let longest =
            if each < SHORT_HOLD_NS { blame.ns.min(MAX_UNEVENNESS * each) } else { blame.ns };
        let is_known = account.taken_address.get() == site.lock.address();
        let taken = Some(account.taken_at.get()).filter(|&at| is_known && at < blame.at);
        let (from, to) = (blame.at.saturating_sub(longest).max(taken.unwrap_or(0)), blame.at);
        let has_sample = (from..to).contains(&self.thread.logged_at.get());
        let is_span = has_sample || self.has_tick(from, to);
        let is_event = self.keeps_event(site.lock, from, to);
        (is_span || is_event).then_some(())?;

        let tally =
            tally.or_else(|| self.sample(site, metric, blame.lock, blame.taken_at)?.tally)?;
        let hold =
            Interval { kind: SpanKind::Hold, lock: blame.lock, address: site.lock, from, to };
        if is_event {
            self.log_event(hold, tally, blame.ns);
        }
        is_span
            .then(|| self.log_interval(hold, tally))??
            .weight
            .set_pair(each.try_into().unwrap_or(u32::MAX), blame.waiters.max(1) as u32);
        Some(())
    }

    /// A sample of `ns` has just been added to `tally`.
    pub(super) fn log_work(&mut self, tally: Entry<Tally>, ns: u64, now: u64) -> Option<()> {
        let is_awaited = self.slot.holds.locks().any(|lock| LEDGER.may_have_entry(lock));
        let stream = if is_awaited { Stream::AwaitedWork } else { Stream::Work };
        let header = self.session.arena.header();
        let weight = header.thinned(stream, ns, |limit| self.random.below(limit))?;
        self.thread.logged_at.set(now);
        self.log.push_span(stream, now, |new| {
            new.describe(SpanKind::Work, tally.id.bits(), now, now);
            new.weight.set(weight);
        })?;
        Some(())
    }
}
