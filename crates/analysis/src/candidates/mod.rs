//! Ranking sections by the speed-up of skipping them.
//!
//! The speed-up is predicted when a run is recorded, by [`speedup`](crate::speedup). A section also
//! has a *gain*: the waiting that it causes, its part of its lock's hand-off, and the time inside it.

mod candidate;
mod locator;
mod marked;
mod objections;
mod risks;
mod sections;
mod unseen;

use std::cmp::Reverse;

use lockprof_profile::file::{Class, Metric, Sample};
use rustc_hash::{FxHashMap, FxHashSet};

pub(crate) use candidate::Part;
pub use candidate::{Advice, Candidate};
pub use locator::Locator;
pub use marked::{Worth, of_marked};
pub use objections::Objection;
pub use risks::Risk;
pub(crate) use risks::is_in_io;

use crate::locks::{self, Row};
use crate::speedup::{Speedups, Unknown};
use crate::{Location, Selection, runs};
use sections::Sections;

/// The skip rates that speed-ups are predicted for, in percent.
pub const RATES: [u32; 4] = [20, 50, 80, 100];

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
        one.wait_share = one.waited as f64 / row.wait.max(one.waited).max(1) as f64;
        one.blame_share = match row.wait.saturating_sub(row.handoff) {
            0 => one.wait_share,
            held => (one.blame as f64 / held as f64).min(1.0),
        };
        one.risks.extend(
            risks::is_notable_sleep(one.blocked, one.work + one.blocked).then_some(Risk::Blocks),
        );
        one.end = one.ends.iter().max_by_key(|&(&frame, &ns)| (ns, frame)).map(|(&frame, _)| frame);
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

/// What is the same for the sections that make one candidate: those of a line that takes the elements
/// of an array, or heap locks of several rows, or that is in several instances of a template.
fn identity<'a>(
    selection: &Selection<'a>,
    lock: u32,
    frame: u32,
) -> (&'a str, bool, Option<Location<'a>>, &'a str) {
    let lock = &selection.profile.locks[lock as usize];
    let family = if lock.name.starts_with("heap lock") { "" } else { variable(&lock.name) };
    let location = selection.location(frame);
    let function = if location.is_some() { "" } else { &selection.function(frame).name };
    (family, lock.only_waits_seen, location, function)
}

fn merge(selection: &Selection, mut all: Vec<Candidate>) -> Vec<Candidate> {
    all.sort_by_cached_key(|one| Reverse(one.gain_ns()));
    let (mut merged, mut indexes) = (Vec::<Candidate>::new(), FxHashMap::default());
    for one in all {
        let index =
            *indexes.entry(identity(selection, one.lock, one.frame)).or_insert(merged.len());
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

/// Every section that passes the filters, with its figures. The largest gain comes first.
pub(crate) fn measure(selection: &Selection, left_out: &[Sample]) -> Vec<Candidate> {
    let profile = selection.profile;
    let (mut sections, mut all) = (Sections::new(selection, left_out), Vec::<Candidate>::new());
    let (mut is_chosen, mut asleep) = (Vec::new(), 0);
    let overheads = profile.samples.iter().filter(|sample| sample.metric() == Metric::Overhead);
    let overheads = FxHashSet::from_iter(overheads.map(|sample| (sample.thread, sample.context)));
    for sample in profile.samples.iter().filter(|sample| is_about_a_section(sample)) {
        asleep += if sample.metric() == Metric::Blocked { sample.value } else { 0 };
        let Some(index) = sections.of(sample) else { continue };
        all.resize_with(sections.list.len(), Candidate::default);
        is_chosen.resize(all.len(), false);
        let is_overhead = overheads.contains(&(sample.thread, sample.context));
        all[index].add(selection, sample, sections.site(sample), is_overhead);
        is_chosen[index] |= selection.passes(sample.lock, sample.thread, sample.context);
    }
    for chain in &profile.chains {
        for link in &chain.links[..chain.links.len() - 1] {
            if let Some(one) =
                sections.containing(link.lock, link.context).and_then(|at| all.get_mut(at))
            {
                one.passed += chain.wait_ns;
            }
        }
    }
    for (one, section) in all.iter_mut().zip(&sections.list) {
        (one.lock, one.lock_rows, one.frame) = (section.lock, 1, section.frame);
        one.locks = vec![section.lock];
        one.is_inside_library = one
            .contexts
            .iter()
            .take(8)
            .any(|&context| section.is_inside_library(selection, context));
    }
    for row in locks::rows_without_sites(selection) {
        distribute_lock_totals(&row, sections.of_lock(row.index), &mut all);
    }
    if all.iter().any(|one| !one.is_seen_whole) {
        unseen::add_times(selection, &mut all);
        unseen::add_risks(selection, &mut sections, &mut all);
        unseen::guess_risks(selection, left_out, &sections, &mut all);
    }

    let inner = inner_futexes(selection);
    let can_be_skipped = |one: &Candidate| {
        let lock = &profile.locks[one.lock as usize];
        lock.class() == Class::Lock && lock.kind != "once" && !inner.contains(&one.lock)
    };
    let chosen =
        all.into_iter().zip(is_chosen).filter_map(|(one, is_chosen)| is_chosen.then_some(one));
    let mut ranked = merge(selection, chosen.filter(can_be_skipped).collect());
    let whole = (selection.effort.total() + asleep).max(1);
    for one in &mut ranked {
        one.gain = (one.gain_ns() as f64 / whole as f64).min(1.0);
    }
    ranked.sort_by_cached_key(|one| Reverse(one.gain_ns()));
    ranked
}

fn add_speedups(selection: &Selection, all: &mut [Candidate]) {
    let mut savings = FxHashMap::<_, u64>::default();
    for skip in &selection.profile.skips {
        let sum =
            savings.entry((identity(selection, skip.lock, skip.frame), skip.percent)).or_default();
        *sum = sum.saturating_add(skip.saved_ns);
    }
    let before = runs::duration_ns(selection.profile).max(1);
    for one in all {
        let section = identity(selection, one.lock, one.frame);
        let saved = |percent| savings.get(&(section, percent)).copied().unwrap_or(0);
        one.speedups =
            Some(RATES.map(|percent| {
                before as f64 / before.saturating_sub(saved(percent)).max(1) as f64
            }));
    }
}

/// Best first: by the weight of their objections, and then by their speed-up. `left_out` is the
/// samples that are no longer in the profile.
pub fn rank(selection: &Selection, left_out: &[Sample]) -> Vec<Candidate> {
    let (mut ranked, overall) =
        (measure(selection, left_out), Speedups::new(selection.profile).of(None));
    if overall.is_ok() && runs::all_have_skips(selection.profile) {
        add_speedups(selection, &mut ranked);
    }
    for one in &mut ranked {
        objections::complete(selection, one, matches!(overall, Err(Unknown::Hang)));
    }
    ranked.sort_by_cached_key(|one| {
        // A prediction is not exact enough for a difference of less than 1% to count.
        let hundredths = one.best_speedup().map(|speedup| (100.0 * speedup).round() as u64);
        let size = (hundredths, one.gain_ns(), one.acquisitions);
        (objections::group(one), Reverse(size), selection.location(one.frame))
    });
    ranked
}

/// The first of the `ranked` candidates whose gain is worth recommending.
pub fn first_notable(ranked: &[Candidate]) -> Option<&Candidate> {
    ranked.iter().find(|candidate| candidate.gain >= NOTABLE_GAIN)
}
