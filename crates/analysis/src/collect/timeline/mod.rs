//! When the waiting happened: each large lock's series, the stalls, and the events that `--timeline` keeps.
//!
//! Two logs say when. That of events has every wait and hold that is long enough. That of spans has a sample of the rest.

mod holds;
mod intervals;
mod sampled;
mod series;
mod stalls;

use std::cmp::Reverse;
use std::time::Duration;

use lockprof_profile::file::{Class, Event, EventKind, Metric, Profile, Run, Timeline};
use lockprof_profile::live::Span;
use rustc_hash::{FxHashMap, FxHashSet};

use super::apportion;
use super::causes::Inputs;
use crate::builder::Builder;
use crate::timeline::{lacks_holds, missing_waits, waits_by_lock};
use intervals::Interval;

/// The most waits and holds in a profile.
const MAX_EVENTS: usize = 1 << 19;
/// Samples of waiting are scaled to their lock's total by no more than this.
const MAX_SCALE: u64 = 2;

/// Call once the profile has all its waiting and blame.
pub fn write(inputs: &Inputs, duration_ns: u64, builder: &mut Builder) {
    let mut all = intervals::read(inputs, duration_ns, builder);
    holds::trim(&mut all);
    let profile = &mut builder.profile;
    profile.series = series::of(&all, end_of_spans(inputs, duration_ns)..duration_ns, profile);
    profile.stalls = stalls::find(&all, duration_ns, profile);
    if inputs.arena.header().keeps_timeline.get() != 0 {
        profile.timeline = Some(timeline(inputs, all, profile));
    }
}

/// When in the run the log of spans stopped for lack of room, or else the run's end.
fn end_of_spans(inputs: &Inputs, duration_ns: u64) -> u64 {
    if !inputs.arena.header().has_stopped_spans() {
        return duration_ns;
    }
    let last = inputs.arena.records::<Span>().map(|span| span.from.get()).max().unwrap_or(0);
    duration_ns.saturating_sub(inputs.ended.saturating_sub(last))
}

/// Says so if the timeline ran out of room.
pub fn warn(profile: &Profile, run: &mut Run) {
    let which = match profile.timeline.as_ref().map_or(0, |timeline| timeline.floor_ns) {
        0 => return,
        u64::MAX => "the later waits and holds".into(),
        ns => format!("waits and holds of under {:.1?}", Duration::from_nanos(ns)),
    };
    let lack = match missing_waits(profile).iter().sum() {
        0 => String::new(),
        ns => format!(", and lacks {:.1?} of waiting", Duration::from_nanos(ns)),
    };
    run.warnings.push(format!(
        "the timeline ran out of room, so it dropped {which}{lack}; the totals \
         include them, and --delay and --duration record a shorter time"
    ));
}

/// The largest `most` of `items` for locks, and as many for conditions.
fn largest_of_each_class<T>(
    profile: &Profile,
    mut items: Vec<T>,
    most: usize,
    lock_and_size: impl Fn(&T) -> (u32, u64),
) -> Vec<T> {
    items.sort_by_key(|item| Reverse(lock_and_size(item).1));
    let mut counts = [0; 2];
    items.retain(|item| {
        let class = profile.locks[lock_and_size(item).0 as usize].class();
        let count = &mut counts[usize::from(class == Class::Condition)];
        *count += 1;
        *count <= most
    });
    items
}

fn timeline(inputs: &Inputs, all: Vec<Interval>, profile: &Profile) -> Timeline {
    let (mut work, mut kept) = (Vec::new(), Vec::new());
    let mut floors = vec![0; profile.locks.len()];
    for Interval { event, stream, .. } in all {
        match (event.lock, stream) {
            (None, _) => work.push(event),
            (Some(lock), Some(stream)) => {
                floors[lock as usize] = inputs.arena.event_floor(stream).max(floors[lock as usize]);
                kept.push(event);
            }
            _ => {}
        }
    }
    let mut timeline = Timeline::default();
    if kept.len() > MAX_EVENTS {
        kept.sort_by_key(|event| Reverse(event.length_ns));
        timeline.floor_ns = kept[MAX_EVENTS].length_ns + 1;
        kept.truncate(MAX_EVENTS);
    }
    let mut missing = waits_by_lock(profile);
    if timeline.floor_ns == 0 {
        scale_sampled_waits(&mut kept, &missing, &floors, inputs);
    }
    for event in kept.iter().filter(|event| event.is_wait()) {
        let left = &mut missing[event.lock.unwrap_or(0) as usize];
        *left = left.saturating_sub(event.value_ns);
    }
    let highest = intervals::STREAMS.map(|stream| inputs.arena.event_floor(stream));
    let has_events = FxHashSet::from_iter(kept.iter().map(|event| event.lock));
    let lacks_holds = lacks_holds(profile, &kept);
    let is_timed = |lock: usize| !profile.locks[lock].is_sampled;
    for lock in
        (0..missing.len()).filter(|&lock| missing[lock] > 0 || lacks_holds[lock] && is_timed(lock))
    {
        // A lock that has no event does not show which stream it would have used.
        let floor = match has_events.contains(&Some(lock as u32)) {
            true => floors[lock],
            false => highest.into_iter().max().unwrap_or(0),
        };
        timeline.floor_ns = timeline.floor_ns.max(floor);
    }
    scale_work(&mut work, profile);
    timeline.events = [kept, work].concat();
    timeline.events.sort_by_key(|event| event.from_ns);
    timeline
}

/// Makes the values of `events` add up to `total`.
fn scale(events: Vec<&mut Event>, total: u64) {
    let values = apportion(total, &Vec::from_iter(events.iter().map(|event| event.value_ns)));
    events.into_iter().zip(values).for_each(|(event, value)| event.value_ns = value);
}

/// A sampled lock's total comes from its threads' lifetimes, so it differs a little from the sum of its samples.
fn scale_sampled_waits(events: &mut [Event], totals: &[u64], floors: &[u64], inputs: &Inputs) {
    let (mut left, mut sampled) = (totals.to_vec(), FxHashMap::<_, Vec<_>>::default());
    for event in events.iter_mut().filter(|event| event.is_wait()) {
        let lock = event.lock.unwrap_or(0) as usize;
        match event.is_sampled {
            true => sampled.entry(lock).or_default().push(event),
            false => left[lock] = left[lock].saturating_sub(event.value_ns),
        }
    }
    for (lock, events) in sampled {
        let sum: u64 = events.iter().map(|event| event.value_ns).sum();
        let has_every_sample = floors[lock] < inputs.arena.header().period.get() / 2;
        if left[lock] <= sum || has_every_sample && left[lock] <= MAX_SCALE * sum {
            scale(events, left[lock]);
        }
    }
}

/// Makes each thread's samples add up to its work.
fn scale_work(events: &mut [Event], profile: &Profile) {
    let mut totals = vec![0; profile.threads.len()];
    for sample in profile.samples.iter().filter(|sample| sample.metric() == Metric::Work) {
        sample.thread.inspect(|&thread| totals[thread as usize] += sample.value);
    }
    let mut by_thread = FxHashMap::<_, Vec<_>>::default();
    for event in events.iter_mut().filter(|event| event.kind() == EventKind::Work) {
        by_thread.entry(event.thread).or_default().push(event);
    }
    by_thread.into_iter().for_each(|(thread, events)| scale(events, totals[thread as usize]));
}
