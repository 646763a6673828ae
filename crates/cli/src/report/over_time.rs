//! When the waiting happened: stalls, and each lock's waiting over time.

use lockprof_analysis::locks::Row;
use lockprof_analysis::timeline;
use lockprof_profile::file::{Series, Stall};
use serde_json::{Value, json};

use super::json::frame;
use super::sites;
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, instant, plural};

const MILLISECOND: u64 = 1_000_000;
const SPARKLINE_COLUMNS: usize = 48;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// Stands for no waiting at all.
const NO_BAR: char = '·';

pub fn stalls<'a>(subject: &Subject<'a>) -> Vec<&'a Stall> {
    timeline::stalls(&subject.selection)
}

/// The frame in which the holder released the lock.
fn holder(subject: &Subject, stall: &Stall) -> Option<u32> {
    stall.release.map(|context| site(subject, context))
}

fn site(subject: &Subject, context: u32) -> u32 {
    let selection = &subject.selection;
    selection.frame_of(selection.roles.site(selection.profile, context))
}

/// Its times are written as `--from` and `--to` take them.
fn when(subject: &Subject, stall: &Stall) -> String {
    let profile = subject.selection.profile;
    let (from, to) = (instant(stall.from_ns), instant(stall.to_ns().next_multiple_of(MILLISECOND)));
    match (profile.runs.len(), &profile.timeline) {
        (2.., _) => format!("from {from} to {to} of run {}", stall.run + 1),
        (_, Some(_)) => format!("(--from {from} --to {to})"),
        _ => format!("from {from} to {to}"),
    }
}

fn sentence(subject: &Subject, stall: &Stall) -> String {
    let lock = &subject.selection.profile.locks[stall.lock as usize].name;
    let waiters = plural(stall.waiters, "thread");
    let what = match holder(subject, stall) {
        Some(frame) => {
            format!("{} held {lock} while {waiters} waited", sites::named(subject, frame))
        }
        None => format!("{waiters} waited for {lock}, whose holder is unknown"),
    };
    let about = if stall.is_sampled { "about " } else { "" };
    format!("Stall of {about}{} {}: {what}.", duration(stall.length_ns), when(subject, stall))
}

pub fn longest_stall(subject: &Subject) -> Option<String> {
    stalls(subject).first().map(|longest| sentence(subject, longest))
}

/// Writes the summary's sentence about the longest stall, if there is one.
pub fn write_longest_stall(page: &mut Page, subject: &Subject) {
    let stalls = stalls(subject);
    let Some(longest) = stalls.first() else { return };
    let more = if stalls.len() > 1 { " See --locks for more." } else { "" };
    page.sentence(&(sentence(subject, longest) + more), Style::Hot);
}

fn series<'a>(subject: &Subject<'a>, row: &Row) -> Option<&'a Series> {
    timeline::series(subject.selection.profile, row.index, row.wait)
}

/// When the last bucket of `series` ends. It may be shorter than the others.
pub fn end_of(subject: &Subject, series: &Series) -> u64 {
    let runs = subject.selection.profile.runs.iter().map(|run| run.duration_ns);
    let end = subject.window.map_or(runs.max().unwrap_or(0), |window| window.range.end);
    let last = series.start_ns + series.bucket_ns * (series.wait_ns.len() as u64).saturating_sub(1);
    end.clamp(last + 1, last + series.bucket_ns)
}

/// The mean number of waiters in each of at most `most` equal parts of the series.
fn mean_waiters(series: &Series, end: u64, most: usize) -> Vec<f64> {
    let buckets = series.wait_ns.len().div_ceil(most).max(1);
    let width = series.bucket_ns * buckets as u64;
    let mean = |(values, number): (&[u64], u64)| {
        // A sliver at the end would make one wait look like a peak.
        let length = width.min(end - series.start_ns - number * width).max(width / 2);
        values.iter().sum::<u64>() as f64 / length.max(1) as f64
    };
    series.wait_ns.chunks(buckets).zip(0..).map(mean).collect()
}

fn sparkline(values: &[f64], peak: f64) -> String {
    let bar = |&value: &f64| match (value / peak * BARS.len() as f64).ceil() as usize {
        0 => NO_BAR,
        height => BARS[height.min(BARS.len()) - 1],
    };
    values.iter().map(bar).collect()
}

/// Writes a lock's waiting over time, and its stalls.
pub fn write_lock(page: &mut Page, subject: &Subject, row: &Row) {
    if let Some(series) = series(subject, row) {
        let end = end_of(subject, series);
        let values = mean_waiters(series, end, SPARKLINE_COLUMNS);
        let peak = values.iter().copied().fold(0.0, f64::max);
        let (from, to) = (instant(series.start_ns), instant(end));
        let waiting = if peak < 0.005 { "<0.01".into() } else { format!("{peak:.2}") };
        let line = format!("{from} {} {to}, peak {waiting} waiters", sparkline(&values, peak));
        page.rows(vec![vec![Cell::code(line)]]);
    }
    let own = Vec::from_iter(stalls(subject).into_iter().filter(|one| one.lock == row.index));
    own.iter().for_each(|stall| page.sentence(&sentence(subject, stall), Style::Hot));
    let is_whole = subject.window.is_none() && subject.selection.profile.runs.len() == 1;
    if let Some(first) = own.first().filter(|one| is_whole && one.count > own.len() as u64) {
        page.sentence(&format!("It had {} stalls in all.", count(first.count)), Style::Plain);
    }
}

fn stall_json(subject: &Subject, stall: &Stall) -> Value {
    let profile = subject.selection.profile;
    let thread = stall.holder.map(|thread| &profile.threads[thread as usize]);
    json!({
        "lock": profile.locks[stall.lock as usize].name,
        "run": stall.run,
        "from_ns": stall.from_ns,
        "to_ns": stall.to_ns(),
        "length_ns": stall.length_ns,
        "estimated": stall.is_sampled,
        "waiters": stall.waiters,
        "wait_ns": stall.wait_ns,
        "waiter": frame(subject, site(subject, stall.waiter)),
        "holder": holder(subject, stall).map(|at| frame(subject, at)),
        "acquired": stall.acquired.map(|at| frame(subject, at)),
        "holder_thread": thread.map(|thread| json!({ "name": thread.name, "tid": thread.tid })),
        "stalls_of_lock": stall.count,
    })
}

pub fn summary_json(subject: &Subject) -> Value {
    json!({ "stalls": Value::from_iter(stalls(subject).iter().map(|one| stall_json(subject, one))) })
}

pub fn lock_json(subject: &Subject, row: &Row) -> Value {
    let own = stalls(subject).into_iter().filter(|one| one.lock == row.index);
    let over_time = series(subject, row).map(|series| {
        json!({
            "start_ns": series.start_ns,
            "end_ns": end_of(subject, series),
            "bucket_ns": series.bucket_ns,
            "wait_ns": series.wait_ns,
        })
    });
    json!({ "over_time": over_time, "stalls": Value::from_iter(own.map(|one| stall_json(subject, one))) })
}

#[test]
fn a_sparkline_tells_nothing_from_little() {
    assert_eq!(sparkline(&[0.0, 0.001, 1.0, 2.0], 2.0), "·▁▄█");
}
