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

pub fn is_above(subject: &Subject, limit: Option<f64>) -> bool {
    let share = contention(subject);
    let passed = limit.filter(|&limit| share > limit).inspect(|&limit| {
        say(format_args!(
            "failed: waiting is {}% of effort, and the limit is {limit}%",
            above(share, limit)
        ));
    });
    passed.is_some()
}

pub fn has_grown(old: &Subject, new: &Subject, limit: Option<f64>) -> bool {
    let growth = contention(new) - contention(old);
    let passed = limit.filter(|&limit| growth > limit).inspect(|&limit| {
        say(format_args!(
            "failed: waiting has grown by {} points of effort, and the limit is {limit}",
            above(growth, limit)
        ));
    });
    passed.is_some()
}

#[test]
fn a_figure_that_fails_never_reads_as_its_limit() {
    assert_eq!(
        [above(12.34, 5.0), above(5.004, 5.0), above(0.0002, 0.0)],
        ["12.3", "5.004", "0.0002"]
    );
}
