//! The parts of the main view, which the screen and the plain text share.

use super::reading::{Lock, Period, Reading};
use super::trends;
use crate::text::{Cell, Page, Style, duration, plural};

/// How many lines [`write_lock`] writes at most.
pub const LOCK_LINES: usize = 3;
/// On a narrower page, the trends would leave no room for names.
const WIDTH_FOR_TRENDS: usize = 60;

/// As `1:02` or `3:01:02`.
fn clock(ns: u64) -> String {
    match (ns + 500_000_000) / 1_000_000_000 {
        seconds @ ..3600 => format!("{}:{:02}", seconds / 60, seconds % 60),
        seconds => format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
    }
}

/// Such as `last 5.00 s at 1:02, 4 threads`.
pub fn circumstances(reading: &Reading) -> String {
    let (length, threads) = (duration(reading.duration_ns), plural(reading.threads, "thread"));
    let sampled = if reading.is_sampled { ", sampled" } else { "" };
    match reading.period {
        Period::Window { elapsed_ns, .. } => {
            format!("last {length} at {}, {threads}{sampled}", clock(elapsed_ns))
        }
        Period::Whole => format!("whole session of {length}, {threads}{sampled}"),
    }
}

pub fn write_answer(page: &mut Page, reading: &Reading) {
    page.sentence(&reading.headline, Style::Bold);
    reading.deadlock.iter().for_each(|text| page.sentence(text, Style::Hot));
    reading.division_of_time.iter().for_each(|text| page.sentence(text, Style::Plain));
    page.rows(reading.other_waits.clone());
    reading.advice.iter().for_each(|text| page.sentence(text, Style::Warning));
    if let Some(spacing) = reading.slowed_to {
        let seconds = spacing.as_secs();
        let note =
            format!("The next refresh is {seconds} s after this one, to save processor time.");
        page.sentence(&note, Style::Dim);
    }
}

/// The columns before a lock's name. The whole session has no trend.
fn figures(page: &Page, reading: &Reading, mark: char, [wait, share, trend]: [&str; 3]) -> Cell {
    let text = format!("{mark}{wait:>8}  {share:>6}");
    Cell::number(match reading.period {
        Period::Window { .. } if !page.is_narrower_than(WIDTH_FOR_TRENDS) => {
            format!("{text}  {trend:>0$}", trends::LENGTH)
        }
        _ => text,
    })
}

pub fn write_heading(page: &mut Page, reading: &Reading) {
    let title = match reading.period {
        Period::Window { causes_ns, .. } if causes_ns > reading.duration_ns => {
            format!("lock (causes: last {})", clock(causes_ns))
        }
        _ => "lock".into(),
    };
    let cells = [figures(page, reading, ' ', ["wait", "effort", "trend"]), Cell::code(title)];
    page.rows(vec![cells.map(|cell| cell.style(Style::Dim)).into()]);
}

/// The lock's own line.
pub fn write_name(page: &mut Page, reading: &Reading, lock: &Lock, is_selected: bool) {
    let texts = [&*lock.wait, &lock.share, &lock.trend.sparkline()];
    let style = if lock.wait_ns == 0 { Style::Dim } else { Style::Bold };
    let figures = figures(page, reading, if is_selected { '>' } else { ' ' }, texts);
    page.rows(vec![vec![figures, Cell::name(&lock.name).style(style)]]);
}

/// That line, then its top holder and its top cause.
pub fn write_lock(page: &mut Page, reading: &Reading, lock: &Lock, is_selected: bool) {
    write_name(page, reading, lock, is_selected);
    let stacks = &lock.stacks;
    for (role, entry) in [("holder", stacks.top_holder()), ("cause", stacks.causes.first())] {
        let Some(entry) = entry else { continue };
        entry.write_brief(page, &format!("{role:>9}  {:>6}", entry.share));
    }
}

#[test]
fn the_clock_shows_hours_only_when_there_are_some() {
    let times = [400, 61_999, 3_725_000].map(|ms| clock(ms * 1_000_000));
    assert_eq!(times, ["0:00", "1:02", "1:02:05"]);
}
