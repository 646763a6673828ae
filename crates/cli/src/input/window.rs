//! Applying `--from` and `--to`, and refusing them where a profile cannot answer.

use std::ops::Range;

use anyhow::{Result, bail};
use lockprof_analysis::timeline::{self, Missing};
use lockprof_analysis::{Filters, Measure, Selection, other_waits, runs};
use lockprof_profile::file::Profile;

use crate::arguments::{Query, Waits};
use crate::text::{duration, instant};

/// The part of the run to which a profile has been narrowed.
pub struct Window {
    pub range: Range<u64>,
    missing: Missing,
    /// The waiting that is in the narrowed profile.
    wait_ns: u64,
    /// In the whole run, the waiting that is not counted and may be for locks.
    unexplained_ns: u64,
}

/// The checks that need no profile.
pub fn check(query: &Query) -> Result<()> {
    if !query.has_window() {
        return Ok(());
    }
    if !matches!(query.measure(), Measure::Blame | Measure::Wait | Measure::Work) {
        bail!(
            "{} is known only for the whole run; leave out --from and --to, or use --metric blame, wait or work",
            query.measure().name()
        );
    }
    if query.to.is_some_and(|to| to <= query.from.unwrap_or_default()) {
        bail!("--to must be later than --from; both count from the start of the run");
    }
    Ok(())
}

/// Fails unless `profile` has a timeline, which `user` needs.
pub fn require_timeline(profile: &Profile, user: &str) -> Result<()> {
    match (profile.runs.len(), &profile.timeline) {
        (runs @ 2.., _) => {
            bail!("{user} needs a single run, and this is a sum of {runs}; give one profile")
        }
        (_, None) => bail!(
            "{user} needs a timeline, and this profile has none; record again with --timeline"
        ),
        _ => Ok(()),
    }
}

impl Window {
    pub fn apply(query: &Query, profile: &mut Profile) -> Result<Self> {
        require_timeline(profile, if query.from.is_some() { "--from" } else { "--to" })?;
        let end = runs::duration_ns(profile);
        let from = query.from.map_or(0, |from| from.as_nanos() as u64);
        if from >= end {
            bail!("--from is after the end of the run, at {}; give an earlier time", instant(end));
        }
        let range = from..query.to.map_or(end, |to| end.min(to.as_nanos() as u64));
        let unexplained_ns =
            if query.waits == Waits::Conditions { 0 } else { unexplained(profile, query) };
        let missing = timeline::narrow(profile, range.clone());
        let wait_ns = lockprof_analysis::Effort::of(profile).wait;
        let window = Self { range, missing, wait_ns, unexplained_ns };
        if !window.warnings().is_empty() {
            profile.runs.iter_mut().for_each(|run| run.incomplete = true);
        }
        Ok(window)
    }

    /// The reasons for which the window may lack waiting.
    pub fn warnings(&self) -> Vec<String> {
        let Missing { in_run_ns, in_window_ns, .. } = self.missing;
        let is_incomplete = in_window_ns > self.wait_ns / 100 || in_run_ns > 0 && self.wait_ns == 0;
        let dropped = is_incomplete.then(|| {
            let share = match in_window_ns {
                0 => "some of it may have been".into(),
                ns => format!("about {} of it was", duration(ns)),
            };
            format!(
                "this window is incomplete: the timeline lacks {} of the run's waiting, and {share} in the window",
                duration(in_run_ns)
            )
        });
        let unexplained = (self.unexplained_ns > 0).then(|| {
            format!(
                "the run has {} of other waiting that may be for locks, and is not in the timeline; see `lockprof report --time`",
                duration(self.unexplained_ns)
            )
        });
        dropped.into_iter().chain(unexplained).collect()
    }
}

fn unexplained(profile: &Profile, query: &Query) -> u64 {
    let whole = Selection::even_if_unmatched(profile, &Filters::default());
    other_waits::unexplained(&whole, &other_waits::of(&whole, query.waits == Waits::Locks))
}
