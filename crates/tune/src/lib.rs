//! The search behind `lockprof tune`: how much of a program's approximate sections can be skipped?
//!
//! Nothing here prints or starts a process. The caller supplies a [`Runner`], which runs the program
//! once and scores its output, and [`tune`] decides which runs to make. It goes through these stages:
//!
//! | stage | what it does | module |
//! |---|---|---|
//! | exact runs | Learns the program's sections, output and time, with nothing skipped | `screen` |
//! | screening | Rejects the sections whose skipping makes the program fail | `screen` |
//! | sweeping | Measures each policy of each section, at ten strengths | `search` |
//! | refining | Finds each section's best rate, to the nearest percent | `search` |
//! | combining | Tries the best settings of several sections together | `search` |
//! | confirming | Measures the fastest setting again, on fresh runs | `confirm` |
//!
//! Every run goes through the `scheduler`, which keeps to the time budget and to the [`Journal`].

#![forbid(unsafe_code)]

pub mod compare;
mod confirm;
mod error;
mod findings;
mod journal;
mod options;
mod point;
mod progress;
mod scheduler;
mod screen;
mod search;
pub mod statistics;
mod trial;

use std::time::Duration;

pub use confirm::Confirmed;
pub use error::Error;
pub use findings::Findings;
pub use journal::{Journal, JournalError, Resumption};
pub use options::Options;
pub use point::{Point, Stage};
pub use progress::Progress;
pub use screen::{Baseline, Section, Verdict};
pub use search::Search;
pub use trial::{Failure, Outcome, Runner, SectionUse, Trial, variable_value};

use scheduler::Scheduler;

/// Searches for the fastest setting that keeps the accuracy asked for.
///
/// Runs that are already in `journal` are not made again.
pub fn tune<R: Runner>(
    options: &Options,
    runner: &mut R,
    journal: &mut Journal,
) -> Result<Findings, Error<R::Error>> {
    let mut scheduler = Scheduler::new(options, runner, journal);
    let (exact, mut sections) = screen::measure_baseline(&mut scheduler)?;

    let confirming_runs = confirm::planned_runs(options);
    // Keep time for confirming. Delays can double a run, and the first finalist may be rejected.
    let reserved_runs = confirming_runs + 2 * confirm::STRESS_RUNS;
    let reserve =
        Duration::from_secs_f64(1.2 * (exact.seconds + exact.scoring) * reserved_runs as f64);
    scheduler.reserve = reserve.min(options.budget.unwrap_or_default() / 2);

    let runs_to_end = |sections| search::planned_runs(sections, options.runs) + confirming_runs;
    let chosen = if options.sections.is_empty() { sections.len() } else { options.sections.len() };
    scheduler.progress.begin("screening", chosen * screen::RATES.len() + runs_to_end(chosen));
    screen::screen(&mut scheduler, &mut sections)?;

    let candidates = sections.iter().filter(|section| section.is_candidate()).count();
    let runs = options.runs as usize;
    let mut search = Search::new(sections, options.accuracy);
    scheduler.progress.begin("sweeping", runs_to_end(candidates));
    search.sweep(&mut scheduler)?;
    scheduler.progress.begin("refining", 8 * candidates * runs + confirming_runs);
    search.refine(&mut scheduler)?;
    scheduler.progress.begin("combining", candidates * candidates * runs + confirming_runs);
    search.combine(&mut scheduler)?;

    scheduler.reserve = Duration::ZERO;
    scheduler.progress.begin("confirming", confirming_runs);
    let confirmed = confirm::confirm(&mut scheduler, &mut search)?;
    let (runs, is_complete) = (scheduler.progress.done, !scheduler.is_cut_short);
    if is_complete {
        journal.finish()?;
    }
    Ok(Findings { exact, search, confirmed, runs, is_complete })
}
