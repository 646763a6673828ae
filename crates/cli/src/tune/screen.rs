//! Finding a program's sections, and which of them it survives skipping.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use lockprof_sync::approx::{Policy, Setting};

use super::lab::{Failure, Lab};
use super::statistics::median;
use super::trial::Trial;
use crate::text::{percent, say, shell_words};

/// The highest come first, since they are the likeliest to fail.
pub const RATES: [f32; 6] = [1.0, 0.9, 0.8, 0.6, 0.4, 0.2];
const EXACT_RUNS: u64 = 3;

#[derive(Clone)]
pub enum Verdict {
    /// It can be skipped together with every other section of its lock.
    Complete,
    /// It can be skipped by itself.
    Partial,
    Rejected(Failure),
    /// The budget ran out first.
    Untried,
}

pub struct Section {
    pub name: String,
    /// Sections with the same number share a lock.
    pub lock: usize,
    /// In the exact run. Zero if the program did not end by `exit`.
    pub entries: u64,
    pub verdict: Verdict,
}

impl Section {
    pub fn is_candidate(&self) -> bool {
        matches!(self.verdict, Verdict::Complete | Verdict::Partial)
    }
}

pub struct Exact {
    pub seconds: f64,
    /// The longest that scoring took.
    pub scoring: f64,
    /// The least that one exact run scored against another.
    pub accuracy: f64,
}

/// Runs the program as it is, to learn its sections, its output and its time.
pub fn discover(lab: &mut Lab) -> Result<(Exact, Vec<Section>)> {
    let options = lab.subject.options;
    let (mut times, mut scoring, mut accuracy, mut found) = (Vec::new(), 0f64, 1f64, None);
    lab.progress.begin("exact runs", 0);
    for seed in 1..=EXACT_RUNS + 1 {
        let has_delays = seed > EXACT_RUNS;
        let trial = Trial { setting: Setting::default(), seed, has_delays, is_logged: true };
        let Some(outcome) = lab.run("exact", &trial)? else {
            bail!("the budget ran out during the exact runs; give it more, or a smaller input");
        };
        match outcome.score {
            Ok(score) => accuracy = accuracy.min(score),
            Err(reason) => {
                let Failure { reason, command, .. } = lab.failure(&trial, reason);
                let when = if has_delays { " and random delays" } else { "" };
                bail!(
                    "with nothing skipped{when}, the program {reason}; to repeat that: {command}"
                );
            }
        }
        if found.get_or_insert(outcome.sections).is_empty() {
            bail!(
                "the program used no named section; `lockprof report --candidates` shows where to put \
                 lockprof_lock (C and C++) or Section::lock (Rust)"
            );
        }
        if seed == 1 && options.score.is_none() && lab.subject.exact.metadata()?.len() == 0 {
            say("the program's output is empty, so only its failures count; --result names a file");
        }
        scoring = scoring.max(outcome.scoring);
        let longest = &mut lab.exact_seconds[usize::from(has_delays)];
        *longest = Some(outcome.seconds.max(longest.unwrap_or(0.0)));
        times.extend((!has_delays).then_some(outcome.seconds));
    }
    if accuracy < options.accuracy {
        bail!(
            "two exact runs score only {} against each other, below the floor of {}; leave times and \
             the like out of the output, or score it with --score or --result",
            percent(accuracy),
            percent(options.accuracy)
        );
    }

    let found = found.unwrap_or_default();
    if let Some(missing) = options.sections.iter().find(|&name| !found.contains_key(name)) {
        bail!(
            "the program used no section '{missing}', only {}",
            shell_words(&Vec::from_iter(found.into_keys()))
        );
    }
    let locks = group(Vec::from_iter(found.values().map(|one| &one.locks)));
    let sections = found.iter().zip(locks).map(|((name, one), lock)| Section {
        name: name.clone(),
        lock,
        entries: one.entered,
        verdict: Verdict::Untried,
    });
    let mut sections: Vec<_> = sections.collect();
    // If time is short, the busiest are the ones to have tried.
    sections.sort_by_key(|section| std::cmp::Reverse(section.entries));
    Ok((Exact { scoring, seconds: median(&times), accuracy }, sections))
}

/// Numbers the sets so that those which overlap, directly or through others, have the same number.
fn group(sets: Vec<&BTreeSet<String>>) -> Vec<usize> {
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

/// Tries each of `settings` under delays. `Complete` means that nothing went wrong.
pub fn shake(lab: &mut Lab, settings: impl IntoIterator<Item = Setting>) -> Result<Verdict> {
    for (setting, seed) in settings.into_iter().zip(1..) {
        let trial = Trial { setting, seed, has_delays: true, is_logged: true };
        match lab.run("screen", &trial)?.map(|outcome| outcome.score) {
            Some(Ok(_)) => {}
            Some(Err(reason)) => return Ok(Verdict::Rejected(lab.failure(&trial, reason))),
            None => return Ok(Verdict::Untried),
        }
    }
    Ok(Verdict::Complete)
}

/// Tries each lock's sections together, and if that fails each by itself.
pub fn screen(lab: &mut Lab, sections: &mut [Section]) -> Result<()> {
    let wanted = &lab.subject.options.sections;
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
            shake(lab, RATES.map(setting))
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
    let numbers = group(sets.iter().collect());
    assert!(numbers[0] == numbers[2] && numbers[0] == numbers[3]);
    assert_eq!(BTreeSet::from_iter(numbers).len(), 3);
}
