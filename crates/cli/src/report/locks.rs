//! The view of locks: a table of them all, then the holders and waiters of each.

use lockprof_analysis::locks::{self, Row, Site};
use lockprof_analysis::{Measure, advice};
use lockprof_profile::WAIT_CLASSES;
use lockprof_profile::file::Class;

use super::advice::Advice;
use super::{Threshold, causes, over_time, sites, speedup, time_cells, time_lost, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent, plural};

const SITES: usize = 5;
/// How many locks are listed, whatever their waiting.
const ALWAYS_LISTED: usize = 10;
/// The width from which the table has room for every column.
const WIDE: usize = 130;
const CLASSES: [&str; WAIT_CLASSES] =
    ["<1 µs", "<10 µs", "<100 µs", "<1 ms", "<10 ms", "<100 ms", "<1 s", "1 s or more"];

pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    let rows = locks::rows(&subject.selection);
    let wait = rows.iter().map(|row| row.wait).sum();
    write_heading(page, subject, &time_lost(subject, wait));
    if rows.is_empty() {
        return;
    }
    let smallest = if threshold.0 > 0.0 { threshold.of(wait).max(1) } else { 0 };
    let large = rows.iter().take_while(|row| row.wait >= smallest).count();
    let (listed, rest) = rows.split_at(large.max(ALWAYS_LISTED).min(rows.len()));
    page.end_line();
    write_table(page, subject, listed, rest);
    // A symptom is judged from figures that only the whole run has.
    let judged = if subject.window.is_some() { &[][..] } else { &rows };
    let symptoms = advice::symptoms(&subject.selection, judged);
    let stalls = over_time::stalls(subject);
    for (row, place) in rows.iter().zip(0..) {
        let symptom = symptoms.get(&row.index);
        let has_stall = stalls.iter().any(|stall| stall.lock == row.index);
        if symptom.is_some() || has_stall || place < large && row.wait > 0 {
            page.end_line();
            write_details(page, subject, row, threshold);
        }
        if let Some(Advice { symptom, evidence, remedy }) = super::advice::of(subject, row, symptom)
        {
            page.sentence(&format!("Advice ({symptom}): {evidence}. {remedy}."), Style::Good);
        }
    }
}

/// The lock's waiting and its share, marked if that is an estimate.
pub fn wait_cells(subject: &Subject, row: &Row) -> [Cell; 2] {
    let [time, share] = time_cells(subject, row.wait);
    [
        if row.lock.is_sampled { Cell::number(format!("~{}", duration(row.wait))) } else { time },
        share,
    ]
}

fn how_seen(row: &Row) -> &'static str {
    match row.seen_by() {
        "name" => ", known by the names on its waiters' stacks",
        "behaviour" => ", known by its behaviour",
        "shape" => ", suspected from the code of its loop",
        "user" => ", declared on the command line",
        _ => "",
    }
}

fn write_table(page: &mut Page, subject: &Subject, listed: &[Row], rest: &[Row]) {
    let headings = [
        "wait",
        subject.whole_name(),
        "hand-off",
        "acquisitions",
        "contended",
        "waiters",
        "mean wait",
        "longest",
        "hold",
        "off CPU",
        "lock",
    ];
    let cells = |row: &Row| {
        let if_waited = |text: String| if row.has_wait_counts() { text } else { String::new() };
        let figures = [
            if row.wait > 0 { duration(row.handoff) } else { String::new() },
            if row.has_holds() { format!("~{}", count(row.acquisitions)) } else { String::new() },
            if row.lock.is_sampled { String::new() } else { count(row.contended) },
            if_waited(format!("{:.1}", row.mean_waiters())),
            if_waited(duration(row.mean_wait())),
            if_waited(duration(row.longest_wait)),
            if row.hold > 0 { format!("~{}", duration(row.hold)) } else { String::new() },
            if row.hold > 0 { percent(row.off_cpu_share()) } else { String::new() },
        ];
        let cells = wait_cells(subject, row).into_iter().chain(figures.map(Cell::number));
        cells.chain([Cell::name(&row.lock.name)]).collect()
    };
    let mut rows: Vec<Vec<_>> = listed.iter().map(cells).collect();
    if !rest.is_empty() {
        let mut row = time_cells(subject, rest.iter().map(|row| row.wait).sum()).to_vec();
        row.resize(headings.len() - 1, Cell::number(""));
        row.push(Cell::name(format!("… {} more", count(rest.len() as u64))).style(Style::Dim));
        rows.push(row);
    }
    // The details repeat the columns that a narrow terminal loses.
    let omitted = if page.is_narrower_than(WIDE) { &[2, 4, 5, 6, 7][..] } else { &[] };
    page.table_without(omitted, &headings, rows);
    let notes = [
        (
            (|row| row.has_holds()) as fn(&Row) -> bool,
            "~ marks an estimate: acquisitions and holds are sampled.",
        ),
        (
            |row| row.lock.is_sampled,
            "A wait marked ~ is for a lock that no hook sees, so it and its holders are sampled.",
        ),
        (
            |row| row.lock.only_waits_seen,
            "A lock with no hold time is seen only when threads wait for it.",
        ),
    ];
    // A window has no hold times for any lock.
    let notes = notes.into_iter().take(if subject.window.is_some() { 2 } else { 3 });
    for (_, note) in notes.filter(|(applies, _)| listed.iter().any(applies)) {
        page.sentence(note, Style::Dim);
    }
}

fn write_details(page: &mut Page, subject: &Subject, row: &Row, threshold: Threshold) {
    let kind = match row.lock.instances {
        0 | 1 => row.lock.kind.clone(),
        many => format!("{}, {} seen", row.lock.kind, plural(many, "instance")),
    };
    page.rows(vec![vec![
        Cell::name(&row.lock.name).style(Style::Bold).place(Some(kind + how_seen(row))),
    ]]);
    let waits = format!(
        "{}: mean {}, longest {}, mean waiters {:.1}",
        plural(row.wait_count(), "wait"),
        duration(row.mean_wait()),
        duration(row.longest_wait),
        row.mean_waiters()
    );
    let classes = CLASSES.iter().zip(row.waits).filter(|&(_, waits)| waits > 0);
    let classes: Vec<_> =
        classes.map(|(class, waits)| format!("{class}: {}", count(waits))).collect();
    if row.has_wait_counts() {
        page.sentence(&waits, Style::Plain);
        page.sentence(&classes.join(" | "), Style::Plain);
    }
    over_time::write_lock(page, subject, row);

    let line = |ns: u64, cell: Cell| {
        vec![Cell::number(duration(ns)), Cell::number(percent(row.share(ns))), cell]
    };
    let lines = |sites: &[Site]| {
        let shown = if threshold.0 > 0.0 { SITES.min(sites.len()) } else { sites.len() };
        let (shown, rest) = sites.split_at(shown);
        let more = Cell::name(format!("… {} more", count(rest.len() as u64))).style(Style::Dim);
        let more = (!rest.is_empty()).then(|| line(rest.iter().map(|site| site.value).sum(), more));
        shown
            .iter()
            .map(|site| line(site.value, sites::cell(subject, site)))
            .chain(more)
            .collect::<Vec<_>>()
    };
    let heading = |measure, role| {
        let metric = if measure == Measure::Blame { "blame" } else { "wait" };
        [Cell::number(metric), Cell::number("of lock"), Cell::name(role)]
            .map(|cell| cell.style(Style::Dim))
            .to_vec()
    };
    let role = if row.lock.class() == Class::Lock { "holder" } else { "waker" };
    let mut rows = vec![heading(Measure::Blame, role)];
    rows.extend(lines(&row.holders));
    let unheld = [("[hand-off]", row.handoff), ("[unattributed]", row.unattributed)];
    rows.extend(
        unheld.into_iter().filter(|&(_, ns)| ns > 0).map(|(name, ns)| line(ns, Cell::name(name))),
    );
    rows.push(heading(Measure::Wait, "waiter"));
    rows.extend(lines(&row.waiters));
    page.rows(rows);
    if row.lock.class() != Class::Condition && subject.is_notable(row.wait + row.overhead) {
        causes::write_chains(page, subject, Some(row.index), row.wait);
        let overhead = subject
            .is_notable(row.overhead)
            .then(|| format!("Operating it took {} of processor time.", duration(row.overhead)));
        let notes = [
            causes::explain_hand_off(subject, row, row.wait),
            overhead,
            speedup::of_lock(subject, row.index),
        ];
        notes.into_iter().flatten().for_each(|note| page.sentence(&note, Style::Plain));
    }
}
