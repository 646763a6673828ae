//! The default view: the answer on one screen.

use lockprof_analysis::locks::{self, Row, Site};
use lockprof_analysis::names::base_name;
use lockprof_analysis::tree::{self, Shape};
use lockprof_analysis::{Location, Measure};
use lockprof_profile::file::Metric;

use super::{sites, time_cells, time_lost, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent, plural};

pub const TOP: usize = 3;
const PATH_FRAMES: usize = 6;

const OUT_OF_SIGHT: &str = "Read-write locks, condition waits and locks built on futexes or \
    atomics, such as Rust's and OpenMP's, are not recorded.";

const MOSTLY_HAND_OFF: &str =
    "Mostly hand-off: take the lock less often, split it, or run fewer threads.";

/// The lines with the most of the metric: holders, or waiters for `--metric wait`.
pub fn top_sites(subject: &Subject) -> Vec<Site> {
    match subject.measure {
        Measure::Blame => locks::sites(&subject.selection, Metric::Blame),
        Measure::Wait => locks::sites(&subject.selection, Metric::Wait),
        Measure::Work => Vec::new(),
    }
}

/// The frames of the top site's heaviest context, or else of the heaviest of all, outermost first.
pub fn hot_path(subject: &Subject, sites: &[Site]) -> Vec<u32> {
    let selection = &subject.selection;
    let heaviest = || {
        let values = selection.exclusive(subject.measure, true).into_iter().zip(0..);
        let in_code = |&(value, context): &(u64, u32)| {
            value > 0 && selection.module(selection.frame_of(context)).is_some()
        };
        values.filter(in_code).max().map(|(_, context)| context)
    };
    let context = sites.first().map(|site| site.context).or_else(heaviest);
    let mut frames: Vec<_> = context.into_iter().flat_map(|leaf| selection.frames(leaf)).collect();
    frames.reverse();
    frames
}

pub fn write(page: &mut Page, subject: &Subject) {
    let (total, sites) = (subject.total(), top_sites(subject));
    if total == 0 {
        write_heading(page, subject, subject.why_empty());
        if !subject.selection.is_filtered() && subject.measure != Measure::Work {
            page.sentence(OUT_OF_SIGHT, Style::Plain);
        }
        return;
    }
    if subject.measure == Measure::Work {
        let share = percent(subject.share(total));
        write_heading(page, subject, &format!("Work was {share} of effort: {}.", duration(total)));
        write_functions(page, subject);
    } else {
        write_heading(page, subject, &time_lost(subject, total));
        let rows = locks::rows(&subject.selection);
        write_locks(page, subject, &rows);
        write_sites(page, subject, &sites);
    }
    write_path(page, subject, &sites);
}

fn write_functions(page: &mut Page, subject: &Subject) {
    let level = tree::grow(&subject.selection, subject.measure, subject.naming, Shape::Flat, 1);
    let top = level.nodes.iter().filter(|node| node.exclusive > 0).take(2 * TOP);
    let rows = top.map(|node| {
        let name = Cell::name(&node.name).place(node.locations.first().map(|(place, _)| place));
        time_cells(subject, node.exclusive).into_iter().chain([name]).collect()
    });
    page.end_line();
    page.table(&["work", "effort", "function"], rows.collect());
}

fn write_locks(page: &mut Page, subject: &Subject, rows: &[Row]) {
    let contended: Vec<_> = rows.iter().filter(|row| row.wait > 0).collect();
    let cells = |row: &&Row| {
        let figures =
            [count(row.wait_count()), duration(row.mean_wait()), duration(row.longest_wait)];
        let cells = time_cells(subject, row.wait).into_iter().chain(figures.map(Cell::number));
        cells.chain([Cell::name(&row.lock.name)]).collect()
    };
    let heading = match contended.len() {
        ..=TOP => "lock".into(),
        all => format!("lock (worst {TOP} of {})", count(all as u64)),
    };
    page.end_line();
    let headings = ["wait", "effort", "waits", "mean", "longest", &heading];
    page.table(&headings, contended.iter().take(TOP).map(cells).collect());
}

fn write_sites(page: &mut Page, subject: &Subject, sites: &[Site]) {
    let selection = &subject.selection;
    let row = |ns, cell| time_cells(subject, ns).into_iter().chain([cell]).collect();
    let mut rows: Vec<Vec<_>> = (sites.iter().take(TOP).enumerate())
        .map(|(rank, site)| {
            let style = if rank == 0 { Style::Hot } else { Style::Plain };
            row(site.value, sites::cell(subject, site).style(style))
        })
        .collect();
    let sum = |metric| -> u64 {
        let samples = selection.samples_of(subject.measure).filter(|one| one.metric() == metric);
        samples.map(|sample| sample.value).sum()
    };
    for (metric, name, meaning) in [
        (Metric::HandOff, "[hand-off]", "the lock was free, its waiters not yet running"),
        (Metric::Unattributed, "[unattributed]", "the holder was out of sight"),
    ] {
        let ns = sum(metric);
        if ns > subject.total() / 100 {
            rows.push(row(ns, Cell::name(name).place(Some(meaning))));
        }
    }
    let role = if subject.measure == Measure::Blame { "holder" } else { "waiter" };
    let heading = match sites.len() {
        ..=TOP => role.into(),
        all => format!("{role} (worst {TOP} of {})", count(all as u64)),
    };
    page.end_line();
    page.table(&[subject.metric_name(), "effort", &heading], rows);
    if sum(Metric::HandOff) > subject.total() / 2 {
        page.sentence(MOSTLY_HAND_OFF, Style::Dim);
    }
}

fn write_path(page: &mut Page, subject: &Subject, sites: &[Site]) {
    let selection = &subject.selection;
    let path = hot_path(subject, sites);
    let Some(&leaf) = path.last() else { return };
    let lock = sites.first().map(|site| &selection.profile.locks[site.lock as usize].name);
    let title = match (subject.measure, lock) {
        (Measure::Blame, Some(lock)) => format!("Hot path, to the release of {lock}"),
        (_, Some(lock)) => format!("Hot path, to the wait for {lock}"),
        (_, None) => "Hot path".into(),
    };
    page.end_line();
    page.rows(vec![vec![Cell::name(title).style(Style::Dim)]]);

    // The frames that start a thread say nothing, nor do the standard library's in between.
    let telling =
        path.iter().copied().filter(|&frame| frame == leaf || !selection.is_runtime(frame));
    let telling: Vec<_> = telling.collect();
    let hidden = if telling.len() > PATH_FRAMES { telling.len() + 1 - PATH_FRAMES } else { 0 };
    let callers = (hidden > 0).then(|| format!("… {}", plural(hidden as u64, "caller")));
    let frames = telling.iter().enumerate().skip(hidden).map(|(depth, &frame)| {
        let style = if depth + 1 == telling.len() { Style::Hot } else { Style::Plain };
        Cell::name(subject.naming.name(selection, frame))
            .place(selection.location(frame))
            .style(style)
    });
    let cells = callers.map(|text| Cell::name(text).style(Style::Dim)).into_iter().chain(frames);
    page.rows(cells.map(|cell| vec![cell.indent("  ".into())]).collect());

    if let Some(Location::Address { module, .. }) = selection.location(leaf) {
        let module = base_name(module);
        let hint =
            format!("For lines, record with debug symbols for {module}, or build it with -g.");
        page.sentence(&hint, Style::Dim);
    }
}
