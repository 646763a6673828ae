//! Ranking sections by what skipping them would gain.
//!
//! The gain is the waiting that a section causes, its part of its lock's hand-off, and the time
//! inside it. It is an upper bound: it assumes that every entry is skipped and nothing else changes.

mod candidate;
mod locator;
mod risks;
mod sections;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use lockprof_profile::file::{Class, Metric, Sample};
use rustc_hash::{FxHashMap, FxHashSet};

pub use candidate::{Advice, Candidate};
pub use locator::Locator;
pub use risks::Risk;
pub(crate) use risks::is_in_io;

use crate::Selection;
use crate::locks::{self, Row};
use sections::Sections;

/// Sleep is a risk once it is more than 1 / `NOTABLE_SLEEP` of a section's time, and this long.
/// Less is ignored, because any section may have a page fault, and calls that are meant to block
/// are detected separately.
const NOTABLE_SLEEP: u64 = 20;
const NOTABLE_SLEEP_NS: u64 = 5_000_000;
/// A smaller gain, as a fraction of effort, is not worth recommending.
const NOTABLE_GAIN: f64 = 0.01;

fn is_about_a_section(sample: &Sample) -> bool {
    use Metric::{
        Cause, HandOff, NoCore, Overhead, SharedData, Suspect, Unattributed, Unknown, Work,
    };
    !matches!(
        sample.metric(),
        Cause | HandOff | NoCore | Overhead | SharedData | Suspect | Unattributed | Unknown | Work
    )
}

/// Divides `total` among `members`, by the first of `weights` that any of them has.
fn divide(
    total: u64,
    members: &[usize],
    all: &[Candidate],
    weights: [fn(&Candidate) -> u64; 2],
) -> Vec<u64> {
    let of = |weight: fn(&Candidate) -> u64| {
        members.iter().map(move |&index| u128::from(weight(&all[index])))
    };
    let weight =
        weights.into_iter().find(|&weight| of(weight).any(|own| own > 0)).unwrap_or(weights[0]);
    let sum = of(weight).sum::<u128>().max(1);
    of(weight).map(|own| (u128::from(total) * own / sum) as u64).collect()
}

/// Gives the sections of one lock their parts of its figures.
fn distribute_lock_totals(row: &Row, members: &[usize], all: &mut [Candidate]) {
    let handoffs = divide(row.handoff, members, all, [|one| one.blame, |one| one.waited]);
    // Timed holds include the kernel, which samples miss, but a busy thread times few of them.
    let on_cpu = row.hold.saturating_sub(row.hold_off_cpu);
    let works = divide(on_cpu, members, all, [|one| one.held, |one| one.acquisitions]);
    for ((&index, handoff), work) in members.iter().zip(handoffs).zip(works) {
        let one = &mut all[index];
        (one.handoff, one.work) = (handoff, work.max(one.held));
        one.waits = (row.wait_count(), row.wait, row.mean_waiters() * row.wait_count() as f64);
        (one.other_sections, one.is_seen_whole) = (members.len() - 1, row.has_holds());
        if one.blocked * NOTABLE_SLEEP > one.work + one.blocked && one.blocked >= NOTABLE_SLEEP_NS {
            one.risks.insert(Risk::Blocks);
        }
        one.end = one.ends.iter().max_by_key(|&(&frame, &ns)| (ns, frame)).map(|(&frame, _)| frame);
    }
}

/// The holds of a futex lock are not seen, so it is not known which section a condition call was
/// in. The risk goes to the nearest sections in the same function: the last that starts before the
/// call, and the next one if only its end is known.
fn guess_risks(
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
        by_function.entry(sections.name(one.frame)).or_default().push(place);
    }
    for (frame, risk) in calls {
        let (others, at) = (by_function.get(sections.name(frame)), selection.location(frame));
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

/// The futexes inside our own marked mutexes, which are seen when a condition wait takes the mutex
/// again.
fn inner_futexes(selection: &Selection) -> FxHashSet<u32> {
    let profile = selection.profile;
    let is_ours = |frame: u32| {
        let file = profile.frames[frame as usize].file.map(|file| &*profile.files[file as usize]);
        file.is_some_and(|file| file.ends_with("/src/approx/mutex.rs"))
    };
    let waits = profile.samples.iter().filter(|sample| sample.metric() == Metric::Wait);
    let lock = |wait: &Sample| {
        let lock = wait.lock.filter(|&lock| profile.locks[lock as usize].only_waits_seen)?;
        selection.frames(wait.context).any(is_ours).then_some(lock)
    };
    waits.filter_map(lock).collect()
}

/// Makes one candidate of a line that takes the elements of an array, or heap locks of several rows.
fn merge(selection: &Selection, mut all: Vec<Candidate>) -> Vec<Candidate> {
    all.sort_by_cached_key(|one| Reverse(one.gain_ns()));
    let (mut merged, mut indexes) = (Vec::<Candidate>::new(), FxHashMap::default());
    for one in all {
        let lock = &selection.profile.locks[one.lock as usize];
        let family = if lock.name.starts_with("heap lock") { "" } else { variable(&lock.name) };
        let line = (&selection.function(one.frame).name, selection.location(one.frame));
        let index = *indexes.entry((family, one.is_seen_whole, line)).or_insert(merged.len());
        match merged.get_mut(index) {
            Some(first) => first.absorb(one),
            None => merged.push(one),
        }
    }
    merged
}

/// The name of the array that a static lock is in, or else of its variable.
pub fn variable(lock: &str) -> &str {
    crate::names::array_or_variable(lock)
}

/// Best first, and those with risks last. `left_out` is the samples that are no longer in the profile.
pub fn rank(selection: &Selection, left_out: &[Sample]) -> Vec<Candidate> {
    let profile = selection.profile;
    let (mut sections, mut all) = (Sections::new(selection, left_out), Vec::<Candidate>::new());
    let (mut is_chosen, mut asleep) = (Vec::new(), 0);
    for sample in profile.samples.iter().filter(|sample| is_about_a_section(sample)) {
        asleep += if sample.metric() == Metric::Blocked { sample.value } else { 0 };
        let Some(index) = sections.of(sample) else { continue };
        all.resize_with(sections.list.len(), Candidate::default);
        is_chosen.resize(all.len(), false);
        all[index].add(selection, sample, sections.site(sample));
        is_chosen[index] |= selection.passes(sample.lock, sample.thread, sample.context);
    }
    for (one, section) in all.iter_mut().zip(&sections.list) {
        (one.lock, one.lock_rows, one.frame) = (section.lock, 1, section.frame);
    }
    for row in locks::rows_without_sites(selection) {
        distribute_lock_totals(&row, sections.of_lock(row.index), &mut all);
    }
    guess_risks(selection, left_out, &sections, &mut all);

    let inner = inner_futexes(selection);
    let can_be_skipped = |one: &Candidate| {
        let lock = &profile.locks[one.lock as usize];
        lock.class() == Class::Lock
            && lock.kind != "once"
            && !inner.contains(&one.lock)
            && !selection.is_runtime(one.frame)
    };
    let chosen =
        all.into_iter().zip(is_chosen).filter_map(|(one, is_chosen)| is_chosen.then_some(one));
    let mut ranked = merge(selection, chosen.filter(can_be_skipped).collect());
    let whole = (selection.effort.total() + asleep).max(1);
    for one in &mut ranked {
        one.gain = (one.gain_ns() as f64 / whole as f64).min(1.0);
    }
    ranked.sort_by_cached_key(|one| {
        (
            !one.risks.is_empty(),
            Reverse((one.gain_ns(), one.acquisitions)),
            selection.location(one.frame),
        )
    });
    ranked
}

/// The first of the `ranked` candidates whose gain is worth recommending.
pub fn first_notable(ranked: &[Candidate]) -> Option<&Candidate> {
    ranked.iter().find(|candidate| candidate.gain >= NOTABLE_GAIN)
}
