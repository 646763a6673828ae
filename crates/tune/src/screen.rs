//! Finding a program's sections, and which of them it survives skipping.

use std::collections::BTreeSet;

use lockprof_sync::approx::{Policy, Setting};

use crate::error::Error;
use crate::scheduler::{Result, Scheduler};
use crate::statistics::median;
use crate::trial::{Failure, Runner, Trial};

/// The skip rates that a section must survive. The highest come first, since they are the likeliest to fail.
pub const RATES: [f32; 6] = [1.0, 0.9, 0.8, 0.6, 0.4, 0.2];
/// How many exact runs are timed. One more follows, with random delays.
const EXACT_RUNS: u64 = 3;

/// Whether the program survives the skipping of a section.
#[derive(Clone)]
#[non_exhaustive]
pub enum Verdict {
    /// It can be skipped together with every other section of its lock.
    Complete,
    /// It can be skipped by itself.
    Partial,
    Rejected(Failure),
    /// The budget ran out first, or the section was not among those asked for.
    Untried,
}

impl Verdict {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Partial => "partial",
            Self::Rejected(_) => "rejected",
            Self::Untried => "untried",
        }
    }
}

#[non_exhaustive]
pub struct Section {
    pub name: String,
    /// Sections with the same number share a lock.
    pub lock: usize,
    /// How often the first exact run entered it. Zero if the program did not end by `exit`.
    pub entries: u64,
    pub verdict: Verdict,
}

impl Section {
    pub fn is_candidate(&self) -> bool {
        matches!(self.verdict, Verdict::Complete | Verdict::Partial)
    }
}

/// What the runs with nothing skipped showed.
#[non_exhaustive]
pub struct Baseline {
    /// The median time of a run.
    pub seconds: f64,
    /// The longest time that scoring a run took, in seconds.
    pub scoring: f64,
    /// The lowest score of one exact run against another.
    pub accuracy: f64,
}

/// Runs the program as it is, to learn its sections, its output and its time.
pub fn measure_baseline<R: Runner>(
    scheduler: &mut Scheduler<R>,
) -> Result<(Baseline, Vec<Section>), R> {
    let options = scheduler.options;
    let (mut times, mut scoring, mut accuracy, mut found) = (Vec::new(), 0f64, 1f64, None);
    scheduler.progress.begin("exact runs", 0);
    for seed in 1..=EXACT_RUNS + 1 {
        let has_delays = seed > EXACT_RUNS;
        let trial = Trial { setting: Setting::default(), seed, has_delays, is_logged: true };
        let Some(outcome) = scheduler.run("exact", &trial)? else {
            return Err(Error::BudgetTooSmall);
        };
        match outcome.score {
            Ok(score) => accuracy = accuracy.min(score),
            Err(reason) => {
                let failure = scheduler.failure(&trial, reason);
                return Err(Error::BaselineFailed { failure, has_delays });
            }
        }
        if found.get_or_insert(outcome.sections).is_empty() {
            return Err(Error::NoSections);
        }
        if seed == 1 {
            scheduler.runner.check_exact_output().map_err(Error::Runner)?;
        }
        scoring = scoring.max(outcome.scoring);
        let longest = &mut scheduler.exact_seconds[usize::from(has_delays)];
        *longest = Some(outcome.seconds.max(longest.unwrap_or(0.0)));
        times.extend((!has_delays).then_some(outcome.seconds));
    }
    if accuracy < options.accuracy {
        return Err(Error::OutputVaries { accuracy, floor: options.accuracy });
    }

    let found = found.unwrap_or_default();
    if let Some(missing) = options.sections.iter().find(|&name| !found.contains_key(name)) {
        let used = found.into_keys().collect();
        return Err(Error::UnknownSection { name: missing.clone(), used });
    }
    let locks = group_overlapping(Vec::from_iter(found.values().map(|one| &one.locks)));
    let sections = found.iter().zip(locks).map(|((name, one), lock)| Section {
        name: name.clone(),
        lock,
        entries: one.entered,
        verdict: Verdict::Untried,
    });
    let mut sections: Vec<_> = sections.collect();
    // The busiest sections go first, in case the budget runs out.
    sections.sort_by_key(|section| std::cmp::Reverse(section.entries));
    Ok((Baseline { scoring, seconds: median(&times), accuracy }, sections))
}

/// Numbers the sets so that those which overlap, directly or through others, have the same number.
fn group_overlapping(sets: Vec<&BTreeSet<String>>) -> Vec<usize> {
    let mut numbers: Vec<_> = (0..sets.len()).collect();
    for (later, earlier) in
        (0..sets.len()).flat_map(|later| (0..later).map(move |earlier| (later, earlier)))
    {
        if !sets[later].is_disjoint(sets[earlier]) {
            let (from, to) = (numbers[later], numbers[earlier]);
            numbers.iter_mut().filter(|number| **number == from).for_each(|number| *number = to);
        }
    }
    numbers
}

/// Runs each of `settings` with random delays at the locks. Returns `Complete` if no run fails.
pub fn stress_test<R: Runner>(
    scheduler: &mut Scheduler<R>,
    settings: impl IntoIterator<Item = Setting>,
) -> Result<Verdict, R> {
    for (setting, seed) in settings.into_iter().zip(1..) {
        let trial = Trial { setting, seed, has_delays: true, is_logged: true };
        match scheduler.run("screen", &trial)?.map(|outcome| outcome.score) {
            Some(Ok(_)) => {}
            Some(Err(reason)) => return Ok(Verdict::Rejected(scheduler.failure(&trial, reason))),
            None => return Ok(Verdict::Untried),
        }
    }
    Ok(Verdict::Complete)
}

/// Gives each section its verdict. The sections of a lock are skipped together first. If that fails,
/// or only some of them were asked for, each is skipped by itself.
pub fn screen<R: Runner>(scheduler: &mut Scheduler<R>, sections: &mut [Section]) -> Result<(), R> {
    let wanted = &scheduler.options.sections;
    let mut locks = Vec::new();
    for section in &*sections {
        locks.extend((!locks.contains(&section.lock)).then_some(section.lock));
    }
    for lock in locks {
        let of_lock = sections.iter_mut().filter(|section| section.lock == lock);
        let (members, others): (Vec<_>, Vec<_>) =
            of_lock.partition(|one| wanted.is_empty() || wanted.contains(&one.name));
        let mut skip = |names: &[String]| {
            let setting = |rate| {
                Setting(names.iter().map(|name| (name.clone(), Policy::Rate(rate))).collect())
            };
            stress_test(scheduler, RATES.map(setting))
        };
        let names: Vec<_> = members.iter().map(|section| section.name.clone()).collect();
        let together = if others.is_empty() { Some(skip(&names)?) } else { None };
        for section in members {
            section.verdict = match &together {
                Some(verdict) if names.len() == 1 || !matches!(verdict, Verdict::Rejected(_)) => {
                    verdict.clone()
                }
                _ => match skip(std::slice::from_ref(&section.name))? {
                    Verdict::Complete => Verdict::Partial,
                    verdict => verdict,
                },
            };
        }
    }
    Ok(())
}

#[test]
fn sections_are_grouped_through_those_between_them() {
    let sets = ["a", "x", "b", "ab", ""].map(|locks| locks.chars().map(String::from).collect());
    let numbers = group_overlapping(sets.iter().collect());
    assert!(numbers[0] == numbers[2] && numbers[0] == numbers[3]);
    assert_eq!(BTreeSet::from_iter(numbers).len(), 3);
}
