//! The search behind `lockprof tune`: how much of a program's approximate sections can be skipped?
//!
//! Nothing here prints or starts a process. The caller supplies a [`Runner`], which runs the program
//! once and scores its output, and [`tune`] decides which runs to make. It goes through these stages:
//!
//! | stage | what it does | module |
//! |---|---|---|
//! | exact runs | Learns the program's sections, output and time, and has a recording predict their worth | `baseline` |
//! | screening | Finds the rates at which the program survives each section's skipping | `screen` |
//! | sweeping | Measures each policy of each section that can matter, at ten strengths | `stages` |
//! | probing | Measures each other section at its highest rate only | `stages` |
//! | refining | Finds each section's best rate, to the nearest percent | `stages` |
//! | combining | Tries the best settings of several sections together | `stages` |
//! | shortlisting | Runs the fastest settings more often, while noise hides their order | `shortlist` |
//! | confirming | Measures the best setting again, on fresh runs, and then the next if need be | `confirm` |
//!
//! Every run goes through the `scheduler`, which keeps to the time budget and to the [`Journal`].

#![forbid(unsafe_code)]

mod baseline;
pub mod compare;
mod confirm;
mod error;
mod findings;
mod journal;
mod limits;
mod options;
mod point;
mod progress;
mod scheduler;
mod screen;
mod search;
mod section;
mod shortlist;
mod stages;
pub mod statistics;
mod trial;

use std::time::Duration;

pub use baseline::Baseline;
pub use confirm::Confirmed;
pub use error::Error;
pub use findings::Findings;
pub use journal::{Journal, JournalError, Resumption};
pub use options::Options;
pub use point::{Point, Stage};
pub use progress::Progress;
pub use search::Search;
pub use section::{Section, Verdict};
pub use trial::{Difference, Failure, Outcome, Runner, SectionUse, Trial, variable_value};

use confirm::{Ending, Finals};
use scheduler::Scheduler;

/// A smaller speed-up does not count as a gain, since even an idle machine's speed drifts by as much.
const MIN_SPEEDUP: f64 = 1.02;
/// How many settings are tried in turn, while each fails or falls below the accuracy floor.
const MAX_FINALISTS: usize = 30;

/// Searches for the fastest setting that keeps the accuracy asked for.
///
/// Runs that are already in `journal` are not made again.
pub fn tune<R: Runner>(
    options: &Options,
    runner: &mut R,
    journal: &mut Journal,
) -> Result<Findings, Error<R::Error>> {
    let earlier_failures = journal.failures();
    let mut scheduler = Scheduler::new(options, runner, journal);
    let (exact, mut sections) = baseline::measure(&mut scheduler)?;

    // Keep time for confirming. Delays can double a run, and the first finalist may be dropped.
    let seconds = 1.5 * (exact.seconds + exact.scoring) * confirm::planned_runs(options) as f64;
    let reserve = Duration::from_secs_f64(seconds).min(options.budget.unwrap_or_default() / 3);
    // Half as much again is for the stages between.
    scheduler.reserve = reserve * 3 / 2;

    let chosen = |section: &&Section| {
        options.sections.is_empty() || options.sections.contains(&section.name)
    };
    if sections.iter().filter(chosen).count() > 1 {
        scheduler.progress.begin("recording", 0);
        baseline::predict(&mut scheduler, &mut sections)?;
    }
    let major = sections.iter().filter(chosen).filter(|section| !section.is_minor).count();
    let mut search = Search::new(sections, options.accuracy);
    explore(&mut scheduler, &mut search, major)?;
    for failure in earlier_failures {
        let is_new = search.failures.iter().all(|known| known.command != failure.command);
        if let Some(setting) = failure.setting.parse().ok().filter(|_| is_new) {
            search.add_failure(&setting, failure);
        }
    }
    scheduler.reserve = reserve;
    let confirmed = conclude(&mut scheduler, &mut search)?;
    let (runs, is_complete) = (scheduler.progress.done, !scheduler.is_cut_short);
    if is_complete {
        journal.finish()?;
    }
    Ok(Findings { exact, search, confirmed, runs, is_complete })
}

/// Measures each section by itself. The `major` ones, which can matter, come first.
fn explore<R: Runner>(
    scheduler: &mut Scheduler<R>,
    search: &mut Search,
    major: usize,
) -> scheduler::Result<(), R> {
    let options = scheduler.options;
    let runs_to_end =
        |sections| stages::planned_runs(sections, options.runs) + confirm::planned_runs(options);
    let (major_locks, minor_locks) = screen::locks(search);
    scheduler.progress.begin("screening", major * screen::RATES.len() + runs_to_end(major));
    screen::screen(scheduler, search, &major_locks, &screen::RATES)?;
    scheduler.progress.begin("sweeping", runs_to_end(search.candidates(false).len()));
    search.sweep(scheduler)?;

    // The minor sections get no part of the budget's second half, unless there are no others.
    let reserve = scheduler.reserve;
    if !search.candidates(false).is_empty() {
        scheduler.reserve = options.budget.unwrap_or_default() / 2;
    }
    scheduler.progress.begin("probing", 3 * minor_locks.len() + runs_to_end(0));
    screen::screen(scheduler, search, &minor_locks, &screen::RATES[..1])?;
    let has_more = search.probe(scheduler)?;
    scheduler.reserve = reserve;
    if has_more {
        scheduler.progress.begin("sweeping", runs_to_end(1));
        search.sweep(scheduler)?;
    }
    Ok(())
}

/// Finds the best setting and confirms it. If it is dropped, finds the best of those that are left.
fn conclude<R: Runner>(
    scheduler: &mut Scheduler<R>,
    search: &mut Search,
) -> scheduler::Result<Option<Confirmed>, R> {
    let (options, reserve) = (scheduler.options, scheduler.reserve);
    let (confirming, runs) = (confirm::planned_runs(options), options.runs as usize);
    let (mut finals, mut has_changed) = (Finals::default(), true);
    for _ in 0..MAX_FINALISTS {
        if has_changed {
            let sections = search.candidates(false).len();
            scheduler.progress.begin("refining", 8 * sections * runs + confirming);
            search.refine(scheduler)?;
            scheduler.progress.begin("combining", sections.min(4).pow(2) * runs + confirming);
            search.combine(scheduler)?;
            scheduler.progress.begin("shortlisting", 8 * runs + confirming);
            search.shortlist(scheduler)?;
        }
        let Some(setting) = finals.next(search) else { break };
        scheduler.reserve = Duration::ZERO;
        scheduler.progress.begin("confirming", confirming);
        match finals.try_finalist(scheduler, search, setting.clone())? {
            Ending::OutOfTime => break,
            ending => has_changed = ending == Ending::Dropped,
        }
        scheduler.reserve = reserve;
        if has_changed {
            search.take_apart(scheduler, &setting)?;
        }
    }
    Ok(finals.finish(search))
}
