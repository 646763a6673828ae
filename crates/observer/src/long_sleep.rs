//! Keeping a thread's sleep as an event, once it has lasted long enough.

use lockprof_profile::live::{Entry, Event, Sleep, SleepKind, SpanKind, Stream};

use crate::tables::Tables;

#[derive(Default)]
pub struct LongSleep<'a> {
    /// An estimate of when the sleep began.
    since: u64,
    kept: Option<Entry<'a, Event>>,
}

impl<'a> LongSleep<'a> {
    /// A sample that stands for `ns` has found the thread in `sleep`, which may be the same as at the last sample.
    pub fn note(
        &mut self,
        tables: &mut Tables<'a>,
        sleep: Entry<'a, Sleep>,
        is_unchanged: bool,
        (ns, now): (u64, u64),
    ) {
        if !is_unchanged {
            *self = Self { since: now.saturating_sub(ns / 2), kept: None };
        }
        let may_be_lock =
            matches!(SleepKind::load(&sleep.kind), Some(SleepKind::MayBeLock | SleepKind::Sleep));
        let (stream, length) = (Stream::ObservedEvents, now + ns / 2 - self.since);
        if self.kept.is_none() && may_be_lock && tables.arena.keeps_event(stream, length) {
            self.kept = tables.log.push_event(stream, |new| {
                new.describe(SpanKind::Sleep, sleep.id.bits(), self.since, now)
            });
        }
        if let Some(kept) = self.kept {
            kept.span.to.set(now);
            kept.span.weight.set(ns / 2);
        }
    }
}
