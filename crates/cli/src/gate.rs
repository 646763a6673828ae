//! Failing a build on contention.

use lockprof_analysis::Measure;

use crate::input::Subject;
use crate::text::say;

/// Neither 1, which is an error, nor 2, which is a bad command line.
pub const FAILED: u8 = 3;

/// The contention that passes the filters, in percent of effort. Under `--metric blame` the filters
/// choose holders, and otherwise waiters.
pub fn contention(subject: &Subject) -> f64 {
    let measure = if subject.measure == Measure::Blame { Measure::Blame } else { Measure::Wait };
    100.0 * subject.share(subject.selection.total(measure))
}

/// As few decimals as show it to be over `limit`.
fn above(value: f64, limit: f64) -> String {
    let mut texts = (1..12).map(|decimals| format!("{value:.decimals$}"));
    texts
        .find(|text| text.parse().is_ok_and(|shown: f64| shown > limit))
        .unwrap_or(value.to_string())
}

/// Whether `value` is over the limit, which it is not if only rounding has put it there.
fn fails(
    subject: &Subject,
    value: f64,
    limit: Option<f64>,
    words: impl Fn(&str, f64) -> String,
) -> bool {
    let Some(limit) = limit else { return false };
    let has_failed = value > limit * (1.0 + 1e-12);
    if has_failed {
        say(format_args!("failed: {}", words(&above(value, limit), limit)));
    } else if subject.selection.profile.runs.iter().any(|run| run.incomplete) {
        say("warning: this is within the limit, but part of the run was out of sight");
    }
    has_failed
}

pub fn is_above(subject: &Subject, limit: Option<f64>) -> bool {
    fails(subject, contention(subject), limit, |share, limit| {
        format!("waiting is {share}% of effort, and the limit is {limit}%")
    })
}

pub fn has_grown(old: &Subject, new: &Subject, limit: Option<f64>) -> bool {
    fails(new, contention(new) - contention(old), limit, |growth, limit| {
        let [from, to] = [old, new].map(contention);
        format!(
            "waiting has gone from {from:.1}% of effort to {to:.1}%, which is {growth} points, and the limit is {limit}"
        )
    })
}

#[test]
fn a_figure_that_fails_never_reads_as_its_limit() {
    assert_eq!(
        [above(12.34, 5.0), above(5.004, 5.0), above(0.0002, 0.0)],
        ["12.3", "5.004", "0.0002"]
    );
}
