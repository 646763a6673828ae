//! The waits and holds of locks that no hook sees, from samples of sleep and of work, and from watchpoints.

use lockprof_profile::file::{EventKind, Metric};
use lockprof_profile::live::Stream;
use rustc_hash::{FxHashMap, FxHashSet};

use super::intervals::Interval;
use crate::builder::Builder;
use crate::collect::causes::Inputs;
use crate::collect::sleeps::Sleep;
use crate::collect::tallies::Tally;
use crate::collect::watched::Watched;

/// A sample that stands for more than this has been thinned, so it says little about the time around it.
const MAX_PERIOD_NS: u64 = 20_000_000;
/// About half of the observer's period.
const HALF_PERIOD_NS: u64 = 2_000_000;

pub struct Sampled<'a> {
    builder: &'a Builder,
    sleeps: FxHashMap<u64, &'a Sleep>,
    watched: FxHashMap<u64, &'a Watched>,
    /// The locks that each thread waited for in each context, with how long.
    awaited: FxHashMap<(u32, u32), Vec<(u64, u32)>>,
    /// The lock that is most blamed on each context.
    released: FxHashMap<u32, (u64, u32)>,
    /// The contexts in which threads slept on a futex or the like, and so did not poll.
    blocking: FxHashSet<u32>,
    /// The threads and contexts whose processor time still counts as work.
    working: FxHashSet<(u32, u32)>,
}

impl<'a> Sampled<'a> {
    pub fn new(inputs: &Inputs<'a>, builder: &'a Builder) -> Self {
        let (mut awaited, mut released) = (FxHashMap::<_, Vec<_>>::default(), FxHashMap::default());
        let mut working = FxHashSet::default();
        for sample in &builder.profile.samples {
            match (sample.metric(), sample.thread, sample.lock) {
                (Metric::Wait, Some(thread), Some(lock)) => {
                    awaited.entry((thread, sample.context)).or_default().push((sample.value, lock))
                }
                (Metric::Blame, _, Some(lock)) => {
                    let largest: &mut (u64, u32) = released.entry(sample.context).or_default();
                    *largest = (sample.value, lock).max(*largest);
                }
                (Metric::WallCompute | Metric::WallOverhead, Some(thread), _) => {
                    working.insert((thread, sample.context));
                }
                _ => {}
            }
        }
        let blocking = inputs.sleeps.iter().filter(|sleep| sleep.metric == Metric::WallUnknownLock);
        Self {
            builder,
            sleeps: inputs.sleeps.iter().map(|sleep| (sleep.id.bits(), sleep)).collect(),
            watched: inputs.watches.all.iter().map(|one| (one.id.bits(), one)).collect(),
            awaited,
            released,
            blocking: blocking.map(|sleep| builder.above_marker(sleep.context)).collect(),
            working,
        }
    }

    /// The wait, if a sample in `context` is of one. Of several locks it takes the one that its marker names, or else
    /// the largest.
    fn wait(&self, thread: u32, context: u32, times: (u64, u64)) -> Option<Interval> {
        let (profile, code) = (&self.builder.profile, self.builder.above_marker(context));
        let frame = profile.frames[profile.contexts[context as usize].frame as usize];
        let marker = profile.functions[frame.function as usize].name.trim_end_matches(']');
        let rank = |&&(ns, lock): &&(u64, u32)| {
            (
                marker
                    .split_once(' ')
                    .is_some_and(|(_, word)| word == profile.locks[lock as usize].name),
                ns,
            )
        };
        let &(_, lock) = self.awaited.get(&(thread, code))?.iter().max_by_key(rank)?;
        Some(of_lock(Interval::new(EventKind::Wait, thread, code, times), lock))
    }

    /// A sample of processor time is a wait if the thread was spinning.
    pub fn work(&self, tally: &Tally, at: u64, weight: u64) -> Option<Interval> {
        let (&Tally { thread, context, .. }, times) = (tally, (at.saturating_sub(weight), at));
        let spin = self.wait(thread, context, times);
        Some(match spin.filter(|_| !self.working.contains(&(thread, context))) {
            // There is no better record of spinning, so it belongs in the timeline.
            Some(spin) => Interval {
                stream: Some(Stream::ObservedEvents),
                is_measured: weight <= MAX_PERIOD_NS,
                ..spin
            },
            None => Interval::new(EventKind::Work, thread, context, times),
        })
    }

    /// The `weight` of an event is the time that it is likely to have gone on for. That of a span is its first sample's.
    pub fn sleep(
        &self,
        record: u32,
        (from, to): (u64, u64),
        weight: u64,
        is_event: bool,
    ) -> Option<Interval> {
        let sleep = self.sleeps.get(&record.into())?;
        let after = if is_event { weight } else { HALF_PERIOD_NS.min(weight / 2) };
        let times = (from.saturating_sub(weight - after), to + after);
        Some(Interval {
            stream: is_event.then_some(Stream::ObservedEvents),
            is_measured: is_event || weight <= MAX_PERIOD_NS,
            ..self.wait(sleep.thread, sleep.context, times)?
        })
    }

    /// From a sample of a waiter until the release.
    pub fn hold(&self, record: u32, times: (u64, u64), is_event: bool) -> Option<Interval> {
        let (thread, context) = self.watched.get(&record.into())?.release?;
        let &(_, lock) = self.released.get(&context)?;
        let hold = of_lock(Interval::new(EventKind::Hold, thread, context, times), lock);
        Some(Interval { stream: is_event.then_some(Stream::ObservedEvents), ..hold })
    }
}

fn of_lock(mut interval: Interval, lock: u32) -> Interval {
    let event = &mut interval.event;
    (event.lock, event.instance, event.is_sampled) = (Some(lock), lock, true);
    interval
}

/// Makes one hold of all the samples of the same release, and one wait of a thread's successive samples in a polling
/// loop. `all` is in the order of starts.
pub fn join_samples(all: Vec<Interval>, sampled: &Sampled) -> Vec<Interval> {
    let (mut joined, mut releases) = (Vec::<Interval>::new(), FxHashSet::default());
    let mut polling = FxHashMap::<u32, usize>::default();
    for one in all {
        let event = one.event;
        if event.kind() == EventKind::Hold {
            let is_new = !event.is_sampled || releases.insert((event.thread, event.to_ns()));
            joined.extend(is_new.then_some(one));
            continue;
        }
        let polls =
            event.is_sampled && one.is_measured && !sampled.blocking.contains(&event.context);
        let last =
            polling.remove(&event.thread).filter(|&last| polls && continues(&joined[last], &one));
        match last.map(|last| &mut joined[last]) {
            Some(last) => {
                last.event.length_ns = last.event.to_ns().max(event.to_ns()) - last.event.from_ns;
                last.event.value_ns = last.event.value_ns.saturating_add(event.value_ns);
                last.weight = last.event.length_ns;
            }
            None => joined.push(one),
        }
        polling.extend(polls.then(|| (event.thread, last.unwrap_or(joined.len() - 1))));
    }
    joined
}

/// A thread that was pre-empted leaves a gap between its samples.
fn continues(last: &Interval, next: &Interval) -> bool {
    (last.event.lock, last.stream.is_some()) == (next.event.lock, next.stream.is_some())
        && next.event.from_ns <= last.event.to_ns() + next.event.length_ns.min(MAX_PERIOD_NS) / 2
}
