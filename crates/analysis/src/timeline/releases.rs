//! Matching waits with the holds that kept them waiting.

use lockprof_profile::file::{Event, EventKind};
use rustc_hash::FxHashMap;

/// The end of a sampled wait may be this far from the release that ended it.
const SAMPLING_ERROR_NS: u64 = 8_000_000;

/// The holds of each lock, by their indexes, in the order of their releases. They do not overlap.
pub struct Holds<'a> {
    events: &'a [Event],
    by_instance: FxHashMap<u32, Vec<usize>>,
}

impl<'a> Holds<'a> {
    pub fn new(events: &'a [Event]) -> Self {
        let mut by_instance = FxHashMap::<_, Vec<_>>::default();
        for (index, hold) in events.iter().enumerate() {
            if hold.kind() == EventKind::Hold {
                by_instance.entry(hold.instance).or_default().push(index);
            }
        }
        by_instance.values_mut().for_each(|holds| holds.sort_by_key(|&hold| events[hold].to_ns()));
        Self { events, by_instance }
    }

    /// Those of the same lock that were released after `wait` began.
    fn after_start_of(&self, wait: &Event) -> &[usize] {
        let holds = self.by_instance.get(&wait.instance).map_or(&[][..], |holds| holds);
        &holds[holds.partition_point(|&hold| self.events[hold].to_ns() <= wait.from_ns)..]
    }

    /// The holds during `wait`.
    pub fn during(&self, wait: &Event) -> impl Iterator<Item = &'a Event> {
        let (holds, to) = (self.after_start_of(wait).iter(), wait.to_ns());
        holds.map(|&hold| &self.events[hold]).take_while(move |hold| hold.from_ns < to)
    }

    /// The hold whose release ended `wait`. If holds of up to `floor_ns` are missing, it must have been just before.
    fn freeing(&self, wait: &Event, floor_ns: u64) -> Option<usize> {
        let error = if wait.is_sampled { SAMPLING_ERROR_NS } else { 0 };
        let holds = self.after_start_of(wait);
        let released = |hold: usize| self.events[hold].to_ns();
        let early = &holds[..holds.partition_point(|&hold| released(hold) <= wait.to_ns() + error)];
        let gap = |hold: usize| released(hold).abs_diff(wait.to_ns());
        let others =
            early.iter().rev().copied().filter(|&hold| self.events[hold].thread != wait.thread);
        let nearest = others.take(8).min_by_key(|&hold| gap(hold))?;
        let is_certain = !wait.is_sampled && floor_ns == 0;
        (is_certain || gap(nearest) <= error.max(wait.length_ns / 20)).then_some(nearest)
    }
}

/// For each of `events`, the index of the hold whose release ended it, if it is such a wait.
pub fn freeing_holds(events: &[Event], floor_ns: u64) -> Vec<Option<usize>> {
    let holds = Holds::new(events);
    let freeing =
        |event: &Event| holds.freeing(event, floor_ns).filter(|_| event.kind() == EventKind::Wait);
    events.iter().map(freeing).collect()
}
