//! The view of processes, for a job or a fleet.

use lockprof_analysis::threads::{self, Row};
use lockprof_analysis::{Measure, runs};

use super::{Threshold, time_lost, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent};

/// How many are listed, unless `--min-percent 0` asks for all.
const LISTED: usize = 32;

/// Such as `app 4711, rank 3 on node7`. The host is named only if there are several.
pub fn label(row: &Row, has_hosts: bool) -> String {
    let rank = row.run.and_then(|run| run.rank).map(|rank| format!(", rank {rank}"));
    let host = row.run.filter(|run| has_hosts && !run.host.is_empty());
    let host = host.map(|run| format!(" on {}", run.host)).unwrap_or_default();
    format!("{} {}{}{host}", row.thread.process, row.thread.pid, rank.unwrap_or_default())
}

/// For a sum of runs, writes the summary's line about the process that waited most.
pub fn write_worst(page: &mut Page, subject: &Subject) {
    if subject.selection.profile.runs.len() < 2 {
        return;
    }
    let rows = threads::processes(&subject.selection, Measure::Wait);
    if let [worst, _, ..] = &rows[..] {
        let line = format!(
            "Of {} processes, {} waited most: {}, against a median of {} (see --processes).",
            count(rows.len() as u64),
            label(worst, runs::has_several_hosts(subject.selection.profile)),
            duration(worst.wait),
            duration(rows[rows.len() / 2].wait)
        );
        page.end_line();
        page.sentence(&line, Style::Dim);
    }
}

pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    let selection = &subject.selection;
    let rows = threads::processes(selection, subject.measure);
    write_heading(page, subject, &time_lost(subject, selection.total(Measure::Wait)));
    if rows.is_empty() {
        return;
    }
    let first = Some(subject.measure).filter(|&one| one != Measure::Wait && one != Measure::Work);
    let measures = [first.unwrap_or(Measure::Blame), Measure::Wait, Measure::Work];
    let line = |rows: &[Row], name: Cell| {
        let times = measures.map(|measure| threads::total(rows, measure));
        let waiting = percent(threads::wait_share(rows));
        let times = times.map(|ns| if ns > 0 { duration(ns) } else { String::new() });
        let figures = [waiting, count(rows.iter().map(|row| row.count).sum())];
        times.into_iter().chain(figures).map(Cell::number).chain([name]).collect()
    };
    let large =
        rows.iter().filter(|row| row.value(subject.measure) >= threshold.of(subject.total()));
    let (listed, rest) = rows.split_at(large.count().max(LISTED).min(rows.len()));
    let has_hosts = runs::has_several_hosts(subject.selection.profile);
    let mut lines: Vec<_> =
        listed.chunks(1).map(|row| line(row, Cell::name(label(&row[0], has_hosts)))).collect();
    if !rest.is_empty() {
        let more = Cell::name(format!("… {} more", count(rest.len() as u64)));
        lines.push(line(rest, more.style(Style::Dim)));
    }
    page.end_line();
    page.table(&[measures[0].name(), "wait", "work", "waiting", "threads", "process"], lines);
    page.sentence("Waiting is a share of the process's own effort.", Style::Dim);
}
