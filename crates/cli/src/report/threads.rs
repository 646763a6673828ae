//! The view of threads.

use lockprof_analysis::threads::{self, Row};
use lockprof_analysis::{Measure, runs};

use super::{Threshold, processes, time_cells, time_lost, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration};

/// How many threads are listed, however little they did.
const ALWAYS_LISTED: usize = 32;

pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    let selection = &subject.selection;
    let rows = threads::rows(selection, subject.measure);
    write_heading(page, subject, &time_lost(subject, selection.total(Measure::Wait)));
    if rows.is_empty() {
        return;
    }
    // Held replaces the column of work, and the other metrics replace that of blame.
    let measures = match subject.measure {
        own @ (Measure::Suspect | Measure::Wall | Measure::Cause | Measure::Overhead) => {
            [own, Measure::Wait, Measure::Work]
        }

        Measure::Held => [Measure::Blame, Measure::Wait, Measure::Held],
        _ => [Measure::Blame, Measure::Wait, Measure::Work],
    };
    let times = |row: &Row| measures.map(|measure| row.value(measure));
    let sum = |rows: &[&Row]| measures.map(|measure| threads::total(rows.iter().copied(), measure));
    let totals = sum(&rows.iter().collect::<Vec<_>>());
    let matters = |row: &Row| {
        let mut columns = times(row).into_iter().zip(totals);
        threshold.0 == 0.0 || columns.any(|(ns, total)| ns >= threshold.of(total).max(1))
    };
    let several_processes = threads::span_processes(&rows);
    let has_hosts = runs::has_several_hosts(selection.profile);

    let line = |times: [u64; 3], id: String, name: Cell| {
        let times = times.into_iter().flat_map(|ns| time_cells(subject, ns));
        times.chain([Cell::number(id), name]).collect()
    };
    let (mut lines, mut rest) = (Vec::new(), Vec::new());
    for (rank, row) in rows.iter().enumerate() {
        let thread = row.thread;
        if rank >= ALWAYS_LISTED && !matters(row) {
            rest.push(row);
            continue;
        }
        let notes = [
            (thread.count > 1).then(|| format!("{} short threads", count(thread.count))),
            several_processes.then(|| format!("in {}", processes::label(row, has_hosts))),
            (thread.tid == thread.pid).then(|| "main thread".into()),
        ];
        let notes = notes.into_iter().flatten().reduce(|all, next| format!("{all}, {next}"));
        lines.push(line(times(row), thread.tid.to_string(), Cell::name(&thread.name).place(notes)));
    }
    if !rest.is_empty() {
        let more = Cell::name(format!("… {} more", count(rest.len() as u64))).style(Style::Dim);
        lines.push(line(sum(&rest), String::new(), more));
    }
    page.end_line();
    let whole = subject.whole_name();
    let [first, second, third] = measures.map(Measure::name);
    page.table(&[first, whole, second, whole, third, whole, "id", "thread"], lines);
    match selection.total(measures[0]) - totals[0] {
        0 => {}
        ns => {
            let note =
                format!("{} of hand-off and unattributed {first} is no thread's.", duration(ns));
            page.sentence(&note, Style::Dim);
        }
    }
}
