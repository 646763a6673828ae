//! `--fail-above` and `--fail-on-growth`, which fail a build that has too much contention.

use lockprof_analysis::{runs, summary};

use crate::diff::Estimate;
use crate::input::Subject;
use crate::text::{duration, say};

/// The exit status when a limit is exceeded. 1 means an error, and 2 a bad command line.
pub const FAILED: u8 = 3;

/// In percent of effort.
fn contention(subject: &Subject) -> f64 {
    100.0 * summary::contention(&subject.selection, subject.measure)
}

/// Formats `value` with the fewest decimals that still show it to be over `limit`.
fn above(value: f64, limit: f64) -> String {
    let mut texts = (1..12).map(|decimals| format!("{value:.decimals$}"));
    texts
        .find(|text| text.parse().is_ok_and(|shown: f64| shown > limit))
        .unwrap_or(value.to_string())
}

/// Says so if a check that passed may have missed some waiting.
fn warn_of_gaps(subject: &Subject, verdict: &str) {
    if let ns @ 1.. = subject.unexplained() {
        say(format_args!(
            "warning: {verdict}, but {} of other waiting is unexplained and may be for locks; see `lockprof report --time`",
            duration(ns)
        ));
    } else if runs::is_incomplete(subject.selection.profile) {
        say(format_args!("warning: {verdict}, but part of the run was out of sight"));
    }
}

/// Whether `value` is over the limit by more than a rounding error.
fn is_over(value: f64, limit: f64) -> bool {
    value > limit * (1.0 + 1e-12)
}

/// Whether `value` is over the limit. If so, it says `words`.
fn fails(
    subject: &Subject,
    value: f64,
    limit: Option<f64>,
    words: impl Fn(&str, f64) -> String,
) -> bool {
    let Some(limit) = limit else { return false };
    let has_failed = is_over(value, limit);
    if has_failed {
        say(format_args!("failed: {}", words(&above(value, limit), limit)));
    } else {
        warn_of_gaps(subject, "this is within the limit");
    }
    has_failed
}

pub fn is_above(subject: &Subject, limit: Option<f64>) -> bool {
    fails(subject, contention(subject), limit, |share, limit| {
        format!("waiting is {share}% of effort, and the limit is {limit}%")
    })
}

/// `per_run` is the change in each run's share of effort, if both sides have repeated runs.
pub fn has_grown(
    old: &Subject,
    new: &Subject,
    limit: Option<f64>,
    per_run: Option<Estimate>,
) -> bool {
    let [from, to] = [old, new].map(contention);
    let words = |growth: &str, limit: f64| {
        format!(
            "waiting has gone from {from:.1}% of effort to {to:.1}%, which is {growth} points, and the limit is {limit}"
        )
    };
    if let Some(limit) = limit.filter(|&limit| is_over(to - from, limit))
        && let Some(per_run) = per_run.filter(|per_run| !per_run.has_risen())
    {
        say(format_args!(
            "warning: {}; this passes, since the runs vary too much to show growth ({:+.1} to {:+.1} points per run, at 95% confidence); more runs would narrow that",
            words(&above(to - from, limit), limit),
            100.0 * per_run.low,
            100.0 * per_run.high
        ));
        warn_of_gaps(new, "this is within the noise");
        return false;
    }
    fails(new, to - from, limit, words)
}

#[test]
fn a_figure_that_fails_never_reads_as_its_limit() {
    assert_eq!(
        [above(12.34, 5.0), above(5.004, 5.0), above(0.0002, 0.0)],
        ["12.3", "5.004", "0.0002"]
    );
}
