//! The default view: the answer on one screen.

use lockprof_analysis::locks::{self, Row, Site};
use lockprof_analysis::names::base_name;
use lockprof_analysis::{Location, Measure, summary};
use lockprof_profile::file::{Class, Metric};

use super::{candidates, open_waits, processes, sites, time, time_cells, time_lost, write_heading};
use crate::arguments::Waits;
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent};

/// How many locks, sites and groups of open waits the summary lists.
pub const TOP: usize = 3;

const UNSEEN_LOCKS: &str = "Locks that spin on an atomic without marks, and those inside glibc \
    such as malloc's, are not seen.";

const MOSTLY_HAND_OFF: &str =
    "Mostly hand-off: take the lock less often, split it, or run fewer threads.";

pub fn write(page: &mut Page, subject: &Subject) {
    let (total, sites) = (subject.total(), summary::top_sites(&subject.selection, subject.measure));
    if total == 0 {
        write_heading(page, subject, subject.why_empty());
        let is_about_locks =
            !subject.measure.is_sampled() && subject.query.waits != Waits::Conditions;
        let has_time = lockprof_analysis::time::is_recorded(subject.selection.profile);
        if is_about_locks && !has_time && !subject.selection.is_filtered() {
            page.sentence(UNSEEN_LOCKS, Style::Plain);
        }
        if subject.query.waits == Waits::Locks && subject.left_out.ns > 0 && !has_time {
            page.sentence("Threads did wait on conditions: see --waits conditions.", Style::Dim);
        }
        open_waits::write(page, subject, TOP);
        time::write_summary(page, subject);
        return candidates::write_first(page, subject);
    }
    if subject.measure.is_sampled() {
        let what = match subject.measure {
            Measure::Held => "Work inside critical sections",
            Measure::Suspect => "Waiting that had suspects",
            Measure::Wall => "Wall time",
            _ => "Work",
        };
        let share = percent(subject.share(total));
        write_heading(
            page,
            subject,
            &format!("{what} was {share} of {}: {}.", subject.whole_name(), duration(total)),
        );
        write_functions(page, subject);
    } else {
        write_heading(page, subject, &time_lost(subject, total));
        open_waits::write(page, subject, TOP);
        let rows = locks::rows_without_sites(&subject.selection);
        write_locks(page, subject, &rows);
        // Who held such small locks would only distract from the waits that are unexplained.
        if subject.unexplained() / 20 > total {
            return time::write_summary(page, subject);
        }
        write_sites(page, subject, &rows, &sites);
    }
    write_path(page, subject, &sites);
    time::write_summary(page, subject);
    processes::write_worst(page, subject);
    candidates::write_first(page, subject);
}

fn write_functions(page: &mut Page, subject: &Subject) {
    let top = summary::top_functions(&subject.selection, subject.measure, subject.naming);
    let rows = top.iter().take(2 * TOP).map(|node| {
        let name = Cell::name(&node.name).place(node.locations.first().map(|(place, _)| place));
        time_cells(subject, node.exclusive).into_iter().chain([name]).collect()
    });
    page.end_line();
    page.table(&[subject.measure.name(), subject.whole_name(), "function"], rows.collect());
}

fn write_locks(page: &mut Page, subject: &Subject, rows: &[Row]) {
    let contended: Vec<_> = rows.iter().filter(|row| row.wait > 0).collect();
    let cells = |row: &&Row| {
        let figures =
            [count(row.wait_count()), duration(row.mean_wait()), duration(row.longest_wait)];
        let figures =
            figures.map(|text| Cell::number(if row.has_wait_counts() { &text } else { "" }));
        let cells = super::locks::wait_cells(subject, row).into_iter().chain(figures);
        cells.chain([Cell::name(&row.lock.name)]).collect()
    };
    let heading = match contended.len() {
        ..=TOP => "lock".into(),
        all => format!("lock (worst {TOP} of {})", count(all as u64)),
    };
    page.end_line();
    let headings = ["wait", "effort", "waits", "mean", "longest", &heading];
    let has_counts = contended.iter().take(TOP).any(|row| row.has_wait_counts());
    page.table_without(
        if has_counts { &[] } else { &[2, 3, 4] },
        &headings,
        contended.iter().take(TOP).map(cells).collect(),
    );
}

fn write_sites(page: &mut Page, subject: &Subject, locks: &[Row], sites: &[Site]) {
    let selection = &subject.selection;
    let row = |ns, cell| time_cells(subject, ns).into_iter().chain([cell]).collect();
    let mut rows: Vec<Vec<_>> = (sites.iter().take(TOP).enumerate())
        .map(|(rank, site)| {
            let style = if rank == 0 { Style::Hot } else { Style::Plain };
            row(site.value, sites::cell(subject, site).style(style))
        })
        .collect();
    let of_locks = subject.query.waits == Waits::Locks;
    let (role, waking, unseen) = match of_locks {
        true => {
            ("holder", "the lock was free, its waiters not yet running", "the holder is unknown")
        }
        false => ("waker", "woken, but not yet running", "timed out, or no waker was seen"),
    };
    for (metric, name, meaning) in
        [(Metric::HandOff, "[hand-off]", waking), (Metric::Unattributed, "[unattributed]", unseen)]
    {
        let ns = summary::part_of(selection, subject.measure, metric);
        if ns > subject.total() / 100 {
            rows.push(row(ns, Cell::name(name).place(Some(meaning))));
        }
    }
    let role = if subject.measure == Measure::Blame { role } else { "waiter" };
    let heading = match sites.len() {
        ..=TOP => role.into(),
        all => format!("{role} (worst {TOP} of {})", count(all as u64)),
    };
    page.end_line();
    page.table(&[subject.measure.name(), "effort", &heading], rows);
    if let Some(row) = summary::lock_held_off_cpu(locks, subject.total()) {
        let share = percent(row.off_cpu_share());
        let note = format!(
            "The holders of {} were off the processor for {share} of the time: look for I/O or sleep under it, or too many threads.",
            row.lock.name
        );
        page.sentence(&note, Style::Dim);
    } else if of_locks && summary::is_mostly_hand_off(selection, subject.measure) {
        page.sentence(MOSTLY_HAND_OFF, Style::Dim);
    }
}

fn write_path(page: &mut Page, subject: &Subject, sites: &[Site]) {
    let selection = &subject.selection;
    let path = summary::hot_path(selection, subject.measure, sites);
    let Some(&leaf) = path.last() else { return };
    let lock = sites.first().map(|site| &selection.profile.locks[site.lock as usize]);
    let title = match (subject.measure, lock) {
        (Measure::Blame, Some(lock)) if lock.class() == Class::Lock => {
            format!("Hot path, to the release of {}", lock.name)
        }
        (Measure::Blame, Some(lock)) => format!("Hot path, to the waking of {}", lock.name),
        (_, Some(lock)) => format!("Hot path, to the wait for {}", lock.name),
        (_, None) => "Hot path".into(),
    };
    page.end_line();
    page.rows(vec![vec![Cell::name(title).style(Style::Dim)]]);
    sites::write_path(page, subject, &path);

    if let Some(Location::Address { module, .. }) = selection.location(leaf) {
        let module = base_name(module);
        let hint = format!(
            "For lines, record with debug symbols for {module}: build it with -g, or try `record --debuginfod`."
        );
        page.sentence(&hint, Style::Dim);
    }
}
