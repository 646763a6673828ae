//! The log of [`Span`]s, and how it is thinned so that it grows only with the logarithm of a run's length.
//!
//! A *tick* is a multiple of a power of two on the clock that all processes share. A wait or a hold is
//! logged if it contains a tick. So at each tick the log shows every thread that was waiting and every
//! holder that it was waiting for, without any thread having looked at another. Short events are as
//! likely to contain a tick as their length deserves.
//!
//! Samples are logged at random, and are given the weight of those that were left out.

use super::{Arena, Entry, Header, Log, Span};

/// Ticks start 262 µs apart.
const FIRST_SHIFT: u32 = 18;
/// Each time that a stream has had this many spans, it is thinned by half.
const SPANS_PER_LEVEL: u64 = 8192;
pub(super) const LEVELS: usize = 24;

/// Spans that are thinned together. A busy stream does not thin the others.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stream {
    WaitsAndHolds,
    Work,
    /// Work in a section that others are known to be waiting for.
    AwaitedWork,
    Observed,
    /// These three are of [`super::Event`]s: for locks, for whatever may be an idle wait, and the observer's.
    LockEvents,
    SignalEvents,
    ObservedEvents,
}

impl Header {
    fn ticks_thinned(&self) -> impl Iterator<Item = u64> {
        self.ticks_thinned_at.iter().map(|at| at.get()).take_while(|&at| at != 0)
    }

    /// Whether any stream has been thinned for its length.
    pub fn is_thinned(&self) -> bool {
        self.spans[..=Stream::Observed as usize].iter().any(|count| count.get() >= SPANS_PER_LEVEL)
    }

    /// Whether a wait or a hold is to be logged.
    #[inline]
    pub fn has_tick(&self, from: u64, to: u64) -> bool {
        let shift = || FIRST_SHIFT + self.ticks_thinned().filter(|&at| at <= from).count() as u32;
        (from ^ to) >> FIRST_SHIFT != 0 && (from ^ to) >> shift() != 0
    }

    /// Whether [`Log::push_span`] has stopped logging. A copy of the tables can tell too.
    pub fn has_stopped_spans(&self) -> bool {
        self.common_page.get() != 0 && self.pages_claimed.get() >= self.common_page.get() / 4
    }

    /// The time that the ticks in an interval stand for.
    pub fn time_of_ticks(&self, from: u64, to: u64) -> u64 {
        let (mut start, mut sum) = (0, 0u64);
        for (end, shift) in self.ticks_thinned().chain([u64::MAX]).zip(FIRST_SHIFT..) {
            let ticks = (to.min(end) >> shift).saturating_sub(from.max(start) >> shift);
            (start, sum) = (end, sum.saturating_add(ticks << shift));
        }
        sum
    }

    /// The weight with which to log a sample that stands for `ns`, if it is to be logged. `below`
    /// gives a random number that is less than its argument.
    pub fn thinned(&self, stream: Stream, ns: u64, below: impl FnOnce(u64) -> u64) -> Option<u64> {
        let level = (self.spans[stream as usize].get() / SPANS_PER_LEVEL).min(LEVELS as u64);
        let least = 1 << (u64::from(FIRST_SHIFT) + level);
        (below(least) < ns).then_some(ns.max(least))
    }
}

impl<'a> Log<'a> {
    /// Logs nothing once a quarter of the tables is in use, since the other records matter more.
    pub fn push_span(
        &mut self,
        stream: Stream,
        now: u64,
        fill: impl FnOnce(&Span),
    ) -> Option<Entry<'a, Span>> {
        let arena: Arena = self.arena();
        let header = arena.header();
        (header.pages_claimed.get() < arena.pages() as u64 / 4).then_some(())?;
        let count = header.spans[stream as usize].add_shared(1).wrapping_add(1);
        if stream == Stream::WaitsAndHolds && count.is_multiple_of(SPANS_PER_LEVEL) {
            header
                .ticks_thinned_at
                .get((count / SPANS_PER_LEVEL).wrapping_sub(1) as usize)?
                .set(now);
        }
        self.push(fill)
    }
}

#[test]
fn logged_events_keep_their_total_while_the_log_stays_small() {
    let words = Vec::from_iter((0..8 << 20).map(|_| super::Word::default()));
    let (arena, mut now) = (Arena::create(&words), 1);
    let (mut log, mut truth, mut estimate) = (Log::new(arena, |_| true), [0; 2], [0; 2]);
    for step in 0..2_000_000u64 {
        let long = usize::from(step % 1000 == 0);
        let ns = [1_000 + step * 7919 % 40_000, 9_000_000][long];
        truth[long] += ns;
        if arena.header().has_tick(now, now + ns) {
            estimate[long] += arena.header().time_of_ticks(now, now + ns);
            log.push_span(Stream::WaitsAndHolds, now + ns, |_| {}).unwrap();
        }
        now += ns + 5_000;
    }
    assert!((0..2).all(|at| truth[at].abs_diff(estimate[at]) < truth[at] / 50), "{estimate:?}");
    assert!(arena.records::<Span>().count() < 5 * SPANS_PER_LEVEL as usize);
}
