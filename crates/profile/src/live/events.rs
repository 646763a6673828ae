//! The log of [`Event`]s: the longest waits and holds, in bounded space.
//!
//! An event is kept if it is at least as long as its stream's *floor*. The floor doubles each time that the stream has
//! kept another batch. So the log has every event that is as long as the last floor, and at most [`LEVELS`] batches.
//!
//! Under `--timeline` the floor starts at zero. Otherwise it starts so high that only a stall would reach it.

use super::{Arena, Entry, Event, LockKind, Log, Span, Stream};

/// The first floor without `--timeline`: 8 ms.
const LONG_NS: u64 = 1 << 23;
const LONG_BATCH: u64 = 2048;
/// Under `--timeline`, the floor is this, doubled once for each batch.
const SHORT_NS: u64 = 1 << 10;
/// Under `--timeline`, a batch has one event for this many pages of the tables.
const PAGES_PER_EVENT: u64 = 4;
const LEVELS: u64 = 32;

impl Stream {
    /// The stream of events for a lock of this kind. Idle threads must not raise the floor for contended locks.
    pub fn of_events(kind: LockKind) -> Self {
        use LockKind::{Barrier, Condition, Futex, OmpBarrier, Semaphore, SystemV};
        match kind {
            Condition | Barrier | Semaphore | OmpBarrier | SystemV | Futex => Self::SignalEvents,
            _ => Self::LockEvents,
        }
    }
}

impl Arena<'_> {
    /// The length of the shortest event that `stream` now keeps.
    pub fn event_floor(self, stream: Stream) -> u64 {
        let header = self.header();
        let first = if header.keeps_timeline.get() == 0 { LONG_NS } else { SHORT_NS };
        match header.spans[stream as usize].get().checked_div(header.event_batch.get()).unwrap_or(0)
        {
            0 if first == SHORT_NS => 0,
            level @ ..LEVELS => first << level,
            _ => u64::MAX,
        }
    }

    /// Whether an event of `ns` is to be logged.
    #[inline]
    pub fn keeps_event(self, stream: Stream, ns: u64) -> bool {
        (ns >= LONG_NS || self.header().keeps_timeline.get() != 0) && ns >= self.event_floor(stream)
    }
}

impl<'a> Log<'a> {
    /// Logs nothing once half of the tables is in use, since the other records matter more.
    pub fn push_event(
        &mut self,
        stream: Stream,
        fill: impl FnOnce(&Span),
    ) -> Option<Entry<'a, Event>> {
        let (arena, header) = (self.arena(), self.arena().header());
        if header.spans[stream as usize].add_shared(1) == 0 {
            header.event_batch.set(match header.keeps_timeline.get() {
                0 => LONG_BATCH,
                _ => (arena.pages() as u64 / PAGES_PER_EVENT).max(1),
            });
        }
        if header.pages_claimed.get() >= arena.pages() as u64 / 2 {
            // The floor must show that events of any length may be missing.
            header.spans[stream as usize].set(LEVELS.saturating_mul(header.event_batch.get()));
            return None;
        }
        self.push(|new: &Event| fill(&new.span))
    }
}

#[test]
fn a_full_log_still_keeps_the_longest_events() {
    let words = Vec::from_iter((0..1 << 19).map(|_| super::Word::default()));
    let arena = Arena::create(&words);
    arena.header().keeps_timeline.set(1);
    let mut log = Log::new(arena, |_| true);
    for step in 1..=1_000_000u64 {
        let ns = if step % 10_000 == 0 { 5_000_000 } else { step * 7919 % 100_000 };
        if arena.keeps_event(Stream::LockEvents, ns) {
            log.push_event(Stream::LockEvents, |new| new.weight.set(ns)).unwrap();
        }
    }
    let long = arena.records::<Event>().filter(|event| event.span.weight.get() == 5_000_000);
    assert_eq!(long.count(), 100);
    assert!(arena.records::<Event>().count() < 2000);
    assert_eq!(arena.event_floor(Stream::SignalEvents), 0);
}
