//! The headline answers: how much effort was lost, to which locks, and because of which lines.

use lockprof_profile::file::Metric;

use crate::locks::{self, Row, Site};
use crate::tree::{self, Naming, Node, Shape};
use crate::{Measure, Selection};

/// The waiting that passes the filters, as a fraction of all effort. If `measure` is blame or cause, the
/// filters choose holders. Otherwise they choose waiters.
pub fn contention(selection: &Selection, measure: Measure) -> f64 {
    let measure =
        if matches!(measure, Measure::Blame | Measure::Cause) { measure } else { Measure::Wait };
    selection.effort.share(selection.total(measure))
}

/// The lines that have blame, wait or cause, largest first. The other measures have no sites.
pub fn top_sites(selection: &Selection, measure: Measure) -> Vec<Site> {
    match measure {
        Measure::Blame => locks::sites(selection, Metric::Blame),
        Measure::Wait => locks::sites(selection, Metric::Wait),
        Measure::Cause => crate::causes::lines(selection).iter().map(|cause| cause.site).collect(),
        _ => Vec::new(),
    }
}

/// The frames, outermost first, of the heaviest context of the first of the [`top_sites`]. If there
/// are no sites, they are those of the heaviest context that ends in code.
pub fn hot_path(selection: &Selection, measure: Measure, top_sites: &[Site]) -> Vec<u32> {
    let heaviest = || {
        let values = selection.exclusive(measure, true).into_iter().zip(0..);
        let in_code = |&(value, context): &(u64, u32)| {
            // Wall time may end in a marker, beneath its code.
            value > 0
                && selection
                    .frames(context)
                    .take(1 + usize::from(measure == Measure::Wall))
                    .any(|frame| selection.module(frame).is_some())
        };
        values.filter(in_code).max().map(|(_, context)| context)
    };
    let context = top_sites.first().map(|site| site.context).or_else(heaviest);
    context.map(|leaf| selection.path(leaf)).unwrap_or_default()
}

/// The functions in which `measure` ends, largest exclusive value first.
pub fn top_functions<'a>(
    selection: &Selection<'a>,
    measure: Measure,
    naming: Naming,
) -> Vec<Node<'a>> {
    let mut nodes = tree::build(selection, measure, naming, Shape::Flat, 1).nodes;
    nodes.retain(|node| node.exclusive > 0);
    nodes
}

/// The part of `measure` that was recorded as `metric`, such as the part of blame that is hand-off.
pub fn part_of(selection: &Selection, measure: Measure, metric: Metric) -> u64 {
    let samples = selection.samples_of(measure).filter(|sample| sample.metric() == metric);
    samples.map(|sample| sample.value).sum()
}

/// Whether more than half of `measure` is hand-off, during which the lock was free.
pub fn is_mostly_hand_off(selection: &Selection, measure: Measure) -> bool {
    part_of(selection, measure, Metric::HandOff) > selection.total(measure) / 2
}

/// The first lock that has over a tenth of `total_ns` as its waiting, and whose holders were off the
/// processor for most of their time.
pub fn lock_held_off_cpu<'r, 'a>(rows: &'r [Row<'a>], total_ns: u64) -> Option<&'r Row<'a>> {
    rows.iter().find(|row| row.wait > total_ns / 10 && row.hold_off_cpu > row.hold / 2)
}
