//! The default view: the answer on one screen.

use lockprof_analysis::locks::{self, Row, Site};
use lockprof_analysis::names::base_name;
use lockprof_analysis::{Location, Measure, summary};
use lockprof_profile::file::{Class, Metric};

use super::headline::{
    NOTABLE_OVERHEAD, causes_to_show, headline_with, is_worth_predicting, matters,
};
use super::{
    candidates, causes, open_waits, over_time, processes, sites, speedup, time, time_cells,
    write_heading,
};
use crate::arguments::Waits;
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent};

/// How many locks, sites and groups of open waits the summary lists.
pub const TOP: usize = 3;

const UNSEEN_LOCKS: &str = "Locks that spin on an atomic without marks, and those inside glibc \
    such as malloc's, are not seen.";

const MOSTLY_HAND_OFF: &str =
    "Mostly hand-off: take the lock less often, split it, or run fewer threads.";

/// The lines of a small terminal.
const SCREEN_LINES: usize = 24;

/// If a stall's lines would push the summary off the screen, its tables get shorter, and then it loses its advice.
pub fn write(page: &mut Page, subject: &Subject) {
    let (empty, has_stall) = (page.clone(), !over_time::stalls(subject).is_empty());
    for (top, advises) in [(TOP, true), (2, true), (1, true), (2, false), (1, false)] {
        *page = empty.clone();
        write_with(page, subject, top, advises);
        if !has_stall || page.line_count() <= SCREEN_LINES {
            return;
        }
    }
}

/// `top` is how many causes, locks and sites to list.
fn write_with(page: &mut Page, subject: &Subject, top: usize, advises: bool) {
    let (total, sites) = (subject.total(), summary::top_sites(&subject.selection, subject.measure));
    if total == 0 {
        write_heading(page, subject, subject.why_empty());
        let is_about_locks =
            !subject.measure.is_sampled() && subject.query.waits != Waits::Conditions;
        let has_time = lockprof_analysis::time::is_recorded(subject.selection.profile);
        if is_about_locks
            && !has_time
            && subject.window.is_none()
            && !subject.selection.is_filtered()
        {
            page.sentence(UNSEEN_LOCKS, Style::Plain);
        }
        if subject.query.waits == Waits::Locks && subject.left_out.ns > 0 && !has_time {
            page.sentence("Threads did wait on conditions: see --waits conditions.", Style::Dim);
        }
        open_waits::write(page, subject, TOP);
        time::write_summary(page, subject);
        return candidates::write_first(page, subject);
    }
    if subject.measure.is_sampled() && subject.measure != Measure::Cause {
        let what = match subject.measure {
            Measure::Held => "Work inside critical sections",
            Measure::Suspect => "Waiting that had suspects",
            Measure::Wall => "Wall time",
            Measure::Overhead => "Lock overhead",
            _ => "Work",
        };
        let share = percent(subject.share(total));
        write_heading(
            page,
            subject,
            &format!("{what} was {share} of {}: {}.", subject.whole_name(), duration(total)),
        );
        write_functions(page, subject);
        write_path(page, subject, &sites);
    } else {
        let (causes, rows) =
            (causes_to_show(subject), locks::rows_without_sites(&subject.selection));
        write_heading(page, subject, &headline_with(subject, &causes));
        if let Some(basis) =
            speedup::basis(subject).filter(|_| advises && is_worth_predicting(subject))
        {
            page.sentence(&basis, Style::Dim);
        }
        over_time::write_longest_stall(page, subject);
        open_waits::write(page, subject, TOP);
        // Who held such small locks would only distract from the waits that are unexplained.
        if subject.unexplained() / 20 > total {
            write_locks(page, subject, &rows, top);
            return time::write_summary(page, subject);
        }
        let is_of_cause = subject.measure == Measure::Cause;

        if !causes.is_empty() || is_of_cause {
            causes::write_table(page, subject, &causes, if is_of_cause { 2 * top } else { top });
            if let Some(first) = causes.first().filter(|first| first.site.value >= total / 10) {
                write_path_to_cause(page, subject, &first.site);
            }
            causes::write_chains(page, subject, None, total);
        }
        write_locks(page, subject, &rows, top);
        if !is_of_cause {
            write_sites(page, subject, &sites, causes.is_empty(), top);
        }
        if advises {
            write_advice(page, subject, &rows);
        }
        if causes.is_empty() && !is_of_cause {
            write_path(page, subject, &sites);
        }
    }
    time::write_summary(page, subject);
    processes::write_worst(page, subject);
    if advises {
        candidates::write_first(page, subject);
    }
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

fn write_locks(page: &mut Page, subject: &Subject, rows: &[Row], top: usize) {
    let loss = |row: &Row| row.wait + row.overhead;
    let mut contended: Vec<_> = rows.iter().filter(|row| row.wait > 0).collect();
    contended.sort_by_key(|row| std::cmp::Reverse(loss(row)));
    let shown = Vec::from_iter(
        contended.iter().take(top).filter(|row| loss(row) >= loss(contended[0]) / 100),
    );
    let speedup = |row: &Row| {
        subject.speedups.of(Some(row.index)).ok().filter(|_| row.lock.class() != Class::Condition)
    };
    let cells = |row: &&&Row| {
        let figures =
            [count(row.wait_count()), duration(row.mean_wait()), duration(row.longest_wait)];
        let figures =
            figures.map(|text| Cell::number(if row.has_wait_counts() { &text } else { "" }));
        let worth =
            Cell::number(speedup(row).map(|one| speedup::times(one.likely)).unwrap_or_default());
        let cells = super::locks::wait_cells(subject, row).into_iter().chain(figures);
        cells
            .chain([
                time_cells(subject, row.overhead)[0].clone(),
                worth,
                Cell::name(&row.lock.name),
            ])
            .collect()
    };
    let heading = match contended.len() {
        all if all > shown.len() => {
            format!("lock (worst {} of {})", shown.len(), count(all as u64))
        }
        _ => "lock".into(),
    };
    page.end_line();
    let headings = ["wait", "effort", "waits", "mean", "longest", "overhead", "speed-up", &heading];
    let mut omitted =
        if shown.iter().any(|row| row.has_wait_counts()) { Vec::new() } else { vec![2, 3, 4] };
    omitted
        .extend((!matters(subject) || shown.iter().all(|row| speedup(row).is_none())).then_some(6));
    omitted.extend(
        shown.iter().all(|row| subject.share(row.overhead) < NOTABLE_OVERHEAD).then_some(5),
    );
    page.table_without(&omitted, &headings, shown.iter().map(cells).collect());
}

/// `with_markers` adds the waiting that has no holder.
fn write_sites(page: &mut Page, subject: &Subject, sites: &[Site], with_markers: bool, top: usize) {
    let selection = &subject.selection;
    let row = |ns, cell| -> Vec<_> { time_cells(subject, ns).into_iter().chain([cell]).collect() };
    let least = sites.first().map_or(0, |first| first.value.min(subject.total() / 50));
    let shown = sites.iter().take(top).filter(|site| site.value >= least);
    let mut rows = Vec::from_iter(shown.enumerate().map(|(rank, site)| {
        let style = if rank == 0 && with_markers { Style::Hot } else { Style::Plain };
        let lock = Cell::name(&selection.profile.locks[site.lock as usize].name);
        [row(site.value, sites::cell(subject, site).style(style)), vec![lock]].concat()
    }));
    let listed = rows.len();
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
        if with_markers && ns > subject.total() / 100 {
            rows.push(row(ns, Cell::name(name).place(Some(meaning))));
        }
    }
    let role = if subject.measure == Measure::Blame { role } else { "waiter" };
    let heading = match sites.len() {
        all if all > listed => format!("{role} (worst {listed} of {})", count(all as u64)),
        _ => role.into(),
    };
    if !rows.is_empty() {
        page.end_line();
        page.table(&[subject.measure.name(), "effort", &heading, "lock"], rows);
    }
}

fn write_advice(page: &mut Page, subject: &Subject, locks: &[Row]) {
    let (selection, total) = (&subject.selection, subject.total());
    if !subject.is_notable(total) {
        return;
    }
    let of_locks = subject.query.waits == Waits::Locks;
    let freest = locks.iter().max_by_key(|row| row.handoff).filter(|_| of_locks);
    // Where there are causes, they say what the holders were doing.
    let off_cpu = summary::lock_held_off_cpu(locks, total).filter(|_| !subject.has_causes());
    if let Some(text) = freest.and_then(|row| causes::explain_hand_off(subject, row, total)) {
        page.sentence(&text, Style::Plain);
    } else if let Some(row) = off_cpu {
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

    write_hint_for_lines(page, subject, leaf);
}

/// The table has the cause's line, so its callers need only their names.
fn write_path_to_cause(page: &mut Page, subject: &Subject, cause: &Site) {
    const MOST_CALLERS: usize = 4;
    let frames = subject
        .selection
        .frames(cause.context)
        .filter(|&frame| !subject.selection.is_runtime(frame));
    let mut names =
        Vec::from_iter(frames.map(|frame| subject.naming.name(&subject.selection, frame)));
    names.dedup();
    if names.len() > MOST_CALLERS + 1 {
        names.splice(MOST_CALLERS + 1.., ["…".into()]);
    }
    if names.len() > 1 {
        page.rows(vec![vec![
            Cell::code(format!("Hot path: {}", names.join(" ← "))).style(Style::Dim),
        ]]);
    }
    write_hint_for_lines(page, subject, cause.frame);
}

fn write_hint_for_lines(page: &mut Page, subject: &Subject, frame: u32) {
    if let Some(Location::Address { module, .. }) = subject.selection.location(frame) {
        let module = base_name(module);
        let hint = format!(
            "For lines, record with debug symbols for {module}: build it with -g, or try `record --debuginfod`."
        );
        page.sentence(&hint, Style::Dim);
    }
}
