//! The view of fairness: in what order each lock served its threads.

use anyhow::{Result, bail};
use lockprof_analysis::fairness::{self, LogGaps, Row};
use lockprof_profile::file::Order;
use serde_json::{Value, json};

use super::json::joined;
use super::{Threshold, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent, plural};

/// How many are listed, unless `--min-percent 0` asks for all.
const LOCKS: usize = 10;
const THREADS: usize = 8;
const LEGEND: &str = "FCFS: acquisitions that went ahead of a thread which was queued before they arrived. \
    LRU: ahead of one which had had the lock less recently.";

pub fn check(subject: &Subject) -> Result<()> {
    if !subject.query.function.is_empty() {
        bail!("the order of acquisitions has no stacks; leave out --function");
    }
    if !subject.selection.profile.runs.iter().any(|run| run.logs_order) {
        bail!(
            "this profile has no order of acquisitions; make one with `lockprof record --order -- COMMAND`"
        );
    }
    Ok(())
}

/// What the log cannot show, as sentences.
fn notes(gaps: &LogGaps) -> Vec<String> {
    let cut = gaps.cut_ns.map(|(logged, all)| {
        format!(
            "The log was full after {} of {}, so these figures are for that part; --delay chooses a later one.",
            duration(logged),
            duration(all)
        )
    });
    let without = gaps.unlogged_runs as u64;
    let without = (without > 0)
        .then(|| format!("{} had no --order, and so no part here.", plural(without, "run")));
    let unmarked = gaps.without_arrivals.map(|lock| {
        format!(
            "{} does not mark its arrivals, so only some of its FCFS violations can be proved.",
            lock.name
        )
    });
    let unseen = gaps.has_futex_locks.then(|| {
        "Locks that show only as futexes, as Rust's do, are not logged unless they are marked."
            .into()
    });
    [cut, without, unmarked, unseen].into_iter().flatten().collect()
}

fn answer(rows: &[Row]) -> String {
    match (rows.first(), fairness::most_unfair(rows)) {
        (None, _) => "No acquisition was logged.".into(),
        (Some(Row { lock, all, .. }), _) if all.exclusion_violations > 0 => format!(
            "{} is broken: {} entered while another thread was inside.",
            lock.name,
            plural(all.exclusion_violations, "acquisition")
        ),
        (_, Some(row)) => format!(
            "{} of the acquisitions of {} went ahead of a thread that had come first.",
            percent(row.fcfs_violation_share()),
            row.lock.name
        ),
        (Some(row), None) if row.all.contenders == row.all.acquisitions => {
            "No acquisition had another contender, so there was no order to keep.".into()
        }
        _ => "No acquisition went ahead of a thread that had come first.".into(),
    }
}

fn write_threads(page: &mut Page, subject: &Subject, row: &Row, most: usize) {
    page.end_line();
    page.rows(vec![vec![
        Cell::name(&row.lock.name).style(Style::Bold).place(Some(&row.lock.kind)),
    ]]);
    let starvation = format!(
        "Longest starvation: {} waited {}, while {} went ahead.",
        subject.thread_label(row.all.thread),
        duration(row.all.longest_wait_ns),
        plural(row.all.longest_wait_passed, "acquisition")
    );
    page.sentence(&starvation, Style::Plain);
    let line = |one: &&Order| {
        let figures = [
            count(one.acquisitions),
            percent(row.share(one)),
            duration(one.longest_wait_ns),
            count(one.most_passed),
        ];
        figures
            .map(Cell::number)
            .into_iter()
            .chain([Cell::name(subject.thread_label(one.thread))])
            .collect()
    };
    let mut lines: Vec<Vec<_>> = row.threads.iter().map(line).collect();
    // Keep the threads with the most acquisitions and those with the fewest, and fold the middle.
    if lines.len() > most.saturating_add(1) {
        let between = Cell::name(format!("… {} more", count((lines.len() - most) as u64)));
        let between = [vec![Cell::number(""); 4], vec![between.style(Style::Dim)]].concat();
        lines.splice(most / 2..lines.len() - most / 2, [between]);
    }
    page.table(&["acquisitions", "share", "longest wait", "most passed by", "thread"], lines);
}

pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    let rows = fairness::rows(&subject.selection);
    write_heading(page, subject, &answer(&rows));
    let [locks, threads] = if threshold.0 > 0.0 { [LOCKS, THREADS] } else { [usize::MAX; 2] };
    let (listed, rest) = rows.split_at(locks.min(rows.len()));
    let line = |row: &Row| {
        let Order { acquisitions, exclusion_violations, fcfs_violations, lru_violations, .. } =
            row.all;
        let style = if exclusion_violations > 0 { Style::Hot } else { Style::Plain };
        vec![
            Cell::number(count(acquisitions)),
            Cell::number(
                row.throughput().map(|rate| count(rate.round() as u64)).unwrap_or_default(),
            ),
            Cell::number(format!("{:.2}", row.mean_contenders())),
            Cell::number(count(exclusion_violations)).style(style),
            Cell::number(count(fcfs_violations)),
            Cell::number(count(lru_violations)),
            Cell::name(&row.lock.name),
        ]
    };
    let more = Cell::name(format!("… {} more", count(rest.len() as u64))).style(Style::Dim);
    let more = (!rest.is_empty()).then(|| [vec![Cell::number(""); 6], vec![more]].concat());
    if !rows.is_empty() {
        page.end_line();
        let headings =
            ["acquisitions", "a second", "contenders", "not exclusive", "FCFS", "LRU", "lock"];
        page.table(&headings, listed.iter().map(line).chain(more).collect());
        page.sentence(LEGEND, Style::Dim);
    }
    for row in listed
        .iter()
        .filter(|row| row.all.most_passed > 0 || row.all.contenders > row.all.acquisitions)
    {
        write_threads(page, subject, row, threads);
    }
    let notes = notes(&LogGaps::new(subject.selection.profile, &rows));
    if !notes.is_empty() {
        page.end_line();
    }
    notes.iter().for_each(|note| page.sentence(note, Style::Warning));
}

pub fn json(subject: &Subject) -> Value {
    let (profile, rows) = (subject.selection.profile, fairness::rows(&subject.selection));
    let gaps = LogGaps::new(profile, &rows);
    let who = |order: &Order| {
        let thread = &profile.threads[order.thread as usize];
        json!({ "name": thread.name, "tid": thread.tid, "pid": thread.pid })
    };
    let counts = |order: &Order| {
        json!({
            "acquisitions": order.acquisitions,
            "exclusion_violations": order.exclusion_violations,
            "fcfs_violations": order.fcfs_violations,
            "lru_violations": order.lru_violations,
            "longest_wait_ns": order.longest_wait_ns,
            "longest_wait_passed": order.longest_wait_passed,
            "most_passed": order.most_passed,
        })
    };
    let lock = |row: &Row| {
        let thread = |one: &&Order| {
            joined(joined(who(one), json!({ "share": row.share(one) })), counts(one))
        };
        let rest = json!({
            "mean_contenders": row.mean_contenders(),
            "throughput": row.throughput(),
            "longest_waiter": (row.all.longest_wait_ns > 0).then(|| who(&row.all)),
            "threads": Value::from_iter(row.threads.iter().map(thread)),
        });
        joined(
            joined(json!({ "name": row.lock.name, "kind": row.lock.kind }), counts(&row.all)),
            rest,
        )
    };
    json!({
        "locks": Value::from_iter(rows.iter().map(lock)),
        "complete": gaps.covers_all_runs(),
        "notes": notes(&gaps),
    })
}
