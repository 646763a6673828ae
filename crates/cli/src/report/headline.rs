//! The summary's first sentences: what contention cost, its main cause, and what a fix would be worth.

use lockprof_analysis::Measure;
use lockprof_analysis::causes::Cause;

use super::{causes, speedup, time_lost};
use crate::arguments::{Query, Waits};
use crate::input::Subject;
use crate::text::percent;

/// The summary mentions overhead if it is this share of effort.
pub const NOTABLE_OVERHEAD: f64 = 0.05;

/// Whether the waiting and the overhead are together large enough to deserve advice.
pub fn matters(subject: &Subject) -> bool {
    subject.is_notable(
        subject.selection.total(Measure::Wait) + subject.selection.total(Measure::Overhead),
    )
}

/// A figure for the known locks alone would mislead if most of the waiting may be for others.
pub fn is_worth_predicting(subject: &Subject) -> bool {
    matters(subject)
        && subject.window.is_none()
        && subject.unexplained() <= subject.selection.effort.wait
}

/// The default view leads with causes. Filters on threads and functions would choose other waiting for cause than for
/// blame, so then it does not.
pub fn causes_to_show<'a>(subject: &Subject<'a>) -> Vec<Cause<'a>> {
    let Query { thread, process, function, waits, .. } = subject.query;
    let is_default = subject.measure == Measure::Blame
        && *waits == Waits::Locks
        && [thread, process, function].iter().all(|filter| filter.is_empty());
    let is_shown =
        subject.measure == Measure::Cause || is_default && subject.has_causes() && matters(subject);
    if is_shown { lockprof_analysis::causes::lines(&subject.selection) } else { Vec::new() }
}

pub fn headline(subject: &Subject) -> String {
    headline_with(subject, &causes_to_show(subject))
}

pub fn headline_with(subject: &Subject, causes: &[Cause]) -> String {
    let is_waiting = matches!(subject.measure, Measure::Blame | Measure::Cause);
    let lost = time_lost(
        subject,
        subject.selection.total(if is_waiting { subject.measure } else { Measure::Wait }),
    );
    let overhead = subject.selection.total(Measure::Overhead);
    let overhead = (subject.query.waits == Waits::Locks
        && subject.selection.effort.share(overhead) >= NOTABLE_OVERHEAD)
        .then(|| {
            format!(
                "Operating the locks took another {}.",
                percent(subject.selection.effort.share(overhead))
            )
        });
    let parts = [
        Some(lost),
        overhead,
        causes::headline(subject, causes),
        speedup::headline(subject).filter(|_| is_worth_predicting(subject)),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(" ")
}
