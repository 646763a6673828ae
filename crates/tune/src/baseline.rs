//! Running the program as it is, to learn its sections, its output and its time.

use std::collections::BTreeSet;

use crate::MIN_SPEEDUP;
use crate::error::Error;
use crate::scheduler::{Result, Scheduler};
use crate::section::{Section, Verdict};
use crate::statistics::median;
use crate::trial::{Difference, Runner, Trial};

/// How many exact runs are timed. One more follows, with random delays.
const EXACT_RUNS: u64 = 3;
const MINOR_WORK_SHARE: f64 = 0.04;

/// What the runs with nothing skipped showed.
#[non_exhaustive]
pub struct Baseline {
    /// The median time of a run.
    pub seconds: f64,
    /// The longest time that scoring a run took, in seconds.
    pub scoring: f64,
    /// The lowest score of one exact run against another.
    pub accuracy: f64,
    /// Where two of their outputs first differ.
    pub difference: Option<Difference>,
}

pub fn measure<R: Runner>(scheduler: &mut Scheduler<R>) -> Result<(Baseline, Vec<Section>), R> {
    let options = scheduler.options;
    let (mut times, mut scoring, mut accuracy, mut found) = (Vec::new(), 0f64, 1f64, None);
    let mut difference = None;
    scheduler.progress.begin("exact runs", 0);
    for seed in 1..=EXACT_RUNS + 1 {
        let has_delays = seed > EXACT_RUNS;
        let trial = Trial { has_delays, ..Trial::exact(seed) };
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
        difference = difference.or(outcome.difference);
        scoring = scoring.max(outcome.scoring);
        let longest = &mut scheduler.exact_seconds[usize::from(has_delays)];
        *longest = Some(outcome.seconds.max(longest.unwrap_or(0.0)));
        times.extend((!has_delays).then_some(outcome.seconds));
    }
    if accuracy < options.accuracy {
        let floor = options.accuracy;
        return Err(match difference {
            Some(difference) => Error::LineVaries { accuracy, floor, difference },
            None => Error::OutputVaries { accuracy, floor },
        });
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
        predicted: None,
        is_minor: false,
    });
    let mut sections: Vec<_> = sections.collect();
    // The busiest sections go first, in case the budget runs out.
    sections.sort_by_key(|section| std::cmp::Reverse(section.entries));
    Ok((Baseline { scoring, seconds: median(&times), accuracy, difference }, sections))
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

/// Records one run, and puts the sections in the order of the speed-ups that it predicts.
pub fn predict<R: Runner>(scheduler: &mut Scheduler<R>, sections: &mut [Section]) -> Result<(), R> {
    let trial = Trial { is_recorded: true, ..Trial::exact(1) };
    let Some(outcome) = scheduler.run("record", &trial)? else { return Ok(()) };
    for section in sections.iter_mut() {
        let Some(recorded) = outcome.sections.get(&section.name) else { continue };
        section.predicted = recorded.predicted;
        // A section with much work inside may gain nothing until another is skipped too.
        section.is_minor = recorded.predicted.is_some_and(|speedup| speedup < MIN_SPEEDUP)
            && recorded.work_share.is_none_or(|share| share < MINOR_WORK_SHARE);
    }
    let order = |section: &Section| section.predicted.unwrap_or(f64::INFINITY);
    sections.sort_by(|one, other| order(other).total_cmp(&order(one)));
    Ok(())
}

#[test]
fn sections_are_grouped_through_those_between_them() {
    let sets = ["a", "x", "b", "ab", ""].map(|locks| locks.chars().map(String::from).collect());
    let numbers = group_overlapping(sets.iter().collect());
    assert!(numbers[0] == numbers[2] && numbers[0] == numbers[3]);
    assert_eq!(BTreeSet::from_iter(numbers).len(), 3);
}
