//! The sections of locks whose holds are not seen, such as futex locks. What happens inside one is
//! inferred from its lines, and from what its holders were doing while others waited.

use std::collections::BTreeSet;

use lockprof_profile::file::{Class, Metric, Sample};
use rustc_hash::FxHashMap;

use super::locator::enclosing;
use super::sections::Sections;
use super::{Candidate, Risk, risks};
use crate::Selection;
use crate::causes::{Activity, Reader};

/// Gives each such section the work and sleep that were sampled between its first line and its last.
pub fn add_times(selection: &Selection, all: &mut [Candidate]) {
    let found =
        enclosing(selection, all.iter().enumerate().filter(|(_, one)| !one.is_seen_whole), false);
    for sample in &selection.profile.samples {
        let (Some((_, index)), Some(thread)) = (found[sample.context as usize], sample.thread)
        else {
            continue;
        };
        let part = all[index].threads.entry(thread).or_default();
        match sample.metric() {
            Metric::Work => part.held += sample.value,
            Metric::WallSleep | Metric::WallIo => part.blocked += sample.value,
            _ => {}
        }
    }
}

/// Gives each such section the risks that the causes of its lock's waiting show.
pub fn add_risks(selection: &Selection, sections: &mut Sections, all: &mut [Candidate]) {
    let (profile, reader, mut asleep) =
        (selection.profile, Reader::new(selection), vec![0; all.len()]);
    for sample in profile.samples.iter().filter(|sample| sample.metric() == Metric::Cause) {
        let Some(lock) = sample.lock.filter(|&lock| profile.locks[lock as usize].only_waits_seen)
        else {
            continue;
        };
        let context = sample.context;
        let Some(index) = sections.containing(lock, context).filter(|&index| index < all.len())
        else {
            continue;
        };
        match reader.cause(lock, context, None, sample.value).map(|cause| cause.activity) {
            Some(Activity::Asleep(_)) => asleep[index] += sample.value,
            Some(Activity::Running) => all[index].add_risks_of_work(selection, context),
            _ => {}
        }
    }
    for (one, asleep) in all.iter_mut().zip(asleep) {
        one.risks.extend(risks::is_notable_sleep(asleep, one.blame).then_some(Risk::Blocks));
    }
}

/// It is not known which section a condition call was in.
/// The risk goes to the nearest sections in the same function: the last that starts before the
/// call, and the next one if only its end is known.
pub fn guess_risks(
    selection: &Selection,
    conditions: &[Sample],
    sections: &Sections,
    all: &mut [Candidate],
) {
    let profile = selection.profile;
    let mut calls = BTreeSet::new();
    for sample in conditions.iter().chain(&profile.samples) {
        let risk = match sample.metric() {
            _ if sample
                .lock
                .is_none_or(|lock| profile.locks[lock as usize].class() != Class::Condition) =>
            {
                continue;
            }
            Metric::Wait => Risk::Awaits,
            Metric::Blame => Risk::Signals,
            _ => continue,
        };
        calls.insert((sections.site(sample), risk));
    }
    let mut by_function: FxHashMap<_, Vec<_>> = FxHashMap::default();
    for (index, one) in all.iter().enumerate().filter(|(_, one)| !one.is_seen_whole) {
        let place = (selection.location(one.frame), one.waited > 0, index);
        by_function.entry(sections.function(one.frame)).or_default().push(place);
    }
    for (frame, risk) in calls {
        let (others, at) = (by_function.get(&sections.function(frame)), selection.location(frame));
        let (before, after): (Vec<_>, Vec<_>) =
            others.into_iter().flatten().partition(|&&(place, ..)| place <= at);
        let last = before.into_iter().max();
        let next = after.into_iter().min().filter(|&&(_, starts, _)| !starts || last.is_none());
        let is_chosen = |one: &&(_, _, _)| [last, next].iter().flatten().any(|it| it.0 == one.0);
        for &(_, _, index) in others.into_iter().flatten().filter(is_chosen) {
            all[index].risks.insert(risk);
        }
    }
}
