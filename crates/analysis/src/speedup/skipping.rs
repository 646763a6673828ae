//! What skipping a share of the entries to one section would save. There are two parts:
//!
//! - Its threads are spared that share of the time inside it.
//! - The lock's contention costs less, by that share of the waits in which the section is the holder or
//!   the waiter.
//!
//! The run still lasts as long as the lock is taken by the entries that are left.

use lockprof_profile::file::Skip;
use rustc_hash::FxHashSet;

use super::model::{Model, Outlook, Spared};
use super::phases;
use crate::Selection;
use crate::candidates::{self, Candidate, Part, RATES};

/// A section gets a prediction if its gain is this share of the run's length, and it is among this many with the
/// largest gains. The others are taken to be worth nothing.
const PREDICTED: [(f64, usize); 2] = [(0.002, 24), (0.04, 200)];
/// What would be left of a run is too small to measure beyond this ratio.
const MAX_SPEEDUP: f64 = 50.0;
/// Timing lengthens a shorter section by much, so only samples are trusted to measure it.
const SHORT_NS: f64 = 2000.0;

pub fn predict(model: &Model, selection: &Selection) -> Vec<Skip> {
    let all = candidates::measure(selection, &[]);
    let matters = |&(rank, one): &(usize, &Candidate)| {
        PREDICTED
            .iter()
            .any(|&(share, count)| rank < count && one.gain_ns() as f64 >= share * model.duration)
    };
    let skips = all.iter().enumerate().filter(matters).flat_map(|(_, one)| {
        let savings = RATES.into_iter().zip(savings(model, one));
        savings.map(|(percent, ns)| Skip::new(one.lock, one.frame, percent, ns as u64))
    });
    skips.collect()
}

/// What each thread would be spared if the section were always skipped, beyond the cost of contention.
fn inside(model: &Model, section: &Candidate) -> Spared {
    let total = |figure: fn(&Part) -> u64| {
        section.threads.values().map(|part| figure(part) as f64).sum::<f64>()
    };
    let weights: [fn(&Part) -> u64; 3] =
        [|part| part.held, |part| part.acquisitions, |part| part.waited];
    let weight = weights.into_iter().find(|&weight| total(weight) > 0.0).unwrap_or(weights[0]);
    let all_weight = total(weight).max(1.0);
    let is_short = (section.work as f64) < SHORT_NS * total(|part| part.acquisitions);
    let spared = |(&index, part): (&u32, &Part)| {
        let thread = model.threads.get(index as usize)?;
        let (mut work, mut sleep) = (part.held as f64, part.blocked as f64);
        if section.is_seen_whole {
            work = if is_short {
                work
            } else {
                section.work as f64 * weight(part) as f64 / all_weight
            };
        } else {
            // The thread held the lock at least while it kept others waiting.
            let missing =
                (part.blame as f64 / section.mean_waiters().max(1.0) - work - sleep).max(0.0);
            let busy_share = thread.work / (thread.work + thread.asleep).max(1.0);
            (work, sleep) = (work + missing * busy_share, sleep + missing * (1.0 - busy_share));
        }
        let uses = section.locks.iter().filter_map(|&lock| thread.locks.get(&Some(lock)));
        let misses = uses.map(|one| one.shared_data.min(model.excess(one))).sum::<f64>()
            * section.blame_share;
        // Deciding to skip costs about as much as taking a free lock.
        let work = (work - misses).max(0.0);
        Some((thread.index, (work.min(thread.work), sleep.min(thread.asleep))))
    };
    section.threads.iter().filter_map(spared).collect()
}

/// Removes from `spared` what a first thread does while it is alone, and returns that time. All of it
/// is saved.
fn take_serial(model: &Model, spared: &mut Spared) -> f64 {
    let mut threads = model.threads.iter();
    let Some(first) = threads.find(|thread| thread.is_main && spared.contains_key(&thread.index))
    else {
        return 0.0;
    };
    let others = Vec::from_iter(model.threads.iter().map(|thread| thread.index != first.index));
    let alone = first.end.saturating_sub(first.start) as f64
        - phases::overlap(first, &phases::find(&model.threads, &others));
    let share = (alone / (first.work + first.asleep).max(1.0)).clamp(0.0, 1.0);
    let (work, sleep) = spared[&first.index];
    spared.insert(first.index, (work * (1.0 - share), sleep * (1.0 - share)));
    (work + sleep) * share
}

fn savings(model: &Model, section: &Candidate) -> [f64; RATES.len()] {
    let mut spared = inside(model, section);
    let serial = take_serial(model, &mut spared);
    let mut fix =
        model.fix(Some(FxHashSet::from_iter(section.locks.iter().copied())), spared.clone());
    let mut estimate = |rate: f64| {
        fix.spared = spared
            .iter()
            .map(|(&index, (work, sleep))| (index, (rate * work, rate * sleep)))
            .collect();
        model.estimate(&fix, Outlook::Likely)
    };
    let uncontended = estimate(0.0);
    let usages = section.locks.iter().filter_map(|lock| model.locks.get(lock));
    let taken = usages.map(|usage| usage.taken).fold(0.0, f64::max).min(uncontended.before);
    let taken = if section.blame_share > 0.0 { taken } else { 0.0 };
    let involved = 1.0 - (1.0 - section.blame_share) * (1.0 - section.wait_share);
    RATES.map(|percent| {
        let rate = f64::from(percent) / 100.0;
        let saved = rate * involved * uncontended.saved
            + (uncontended.after - estimate(rate).after).max(0.0);
        let saved = saved.min(uncontended.before - taken * (1.0 - rate * section.blame_share))
            + rate * serial;
        saved.min(model.duration * (1.0 - 1.0 / MAX_SPEEDUP))
    })
}
