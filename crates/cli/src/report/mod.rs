//! `lockprof report`.

mod candidates;
mod json;
mod locks;
mod open_waits;
mod sites;
mod summary;
mod threads;
mod tree;

use std::io::Write;

use anyhow::{Context, Result, bail};
use lockprof_analysis::tree::Shape;

use crate::arguments::{self, Report, Waits};
use crate::input::{self, Subject};
use crate::text::{Cell, Page, Style, duration, percent};

const DEFAULT_MIN_PERCENT: f64 = 0.5;

#[derive(Clone, Copy)]
enum View {
    Summary,
    Tree(Shape),
    Locks,
    Threads,
    Candidates,
}

impl From<&arguments::View> for View {
    fn from(flags: &arguments::View) -> Self {
        match flags {
            arguments::View { top_down: true, .. } => Self::Tree(Shape::TopDown),
            arguments::View { bottom_up: true, .. } => Self::Tree(Shape::BottomUp),
            arguments::View { flat: true, .. } => Self::Tree(Shape::Flat),
            arguments::View { locks: true, .. } => Self::Locks,
            arguments::View { threads: true, .. } => Self::Threads,
            arguments::View { candidates: true, .. } => Self::Candidates,
            _ => Self::Summary,
        }
    }
}

/// The fraction of a total below which entries are folded into a count.
#[derive(Clone, Copy)]
struct Threshold(f64);

impl Threshold {
    fn of(self, total: u64) -> u64 {
        (total as f64 * self.0).ceil() as u64
    }
}

pub fn run(options: &Report) -> Result<()> {
    if options.view.candidates && options.query.waits == Waits::Conditions {
        bail!("only the sections of locks can be skipped; leave out --waits conditions");
    }
    let profile = input::load(&options.query)?;
    let subject = Subject::new(&profile, &options.query)?;
    let default = if options.json { 0.0 } else { DEFAULT_MIN_PERCENT };
    let threshold = Threshold(options.min_percent.unwrap_or(default) / 100.0);
    let view = View::from(&options.view);
    let text = match options.json {
        true => json::render(&subject, view, threshold),
        false => render(&subject, view, threshold),
    };
    std::io::stdout().write_all(text.as_bytes()).context("cannot write the report")
}

fn render(subject: &Subject, view: View, threshold: Threshold) -> String {
    let mut page = Page::for_stdout();
    match view {
        View::Summary => summary::write(&mut page, subject),
        View::Tree(shape) => tree::write(&mut page, subject, shape, threshold),
        View::Locks => locks::write(&mut page, subject, threshold),
        View::Candidates => candidates::write(&mut page, subject, threshold),
        View::Threads => threads::write(&mut page, subject, threshold),
    }
    match view {
        View::Summary => {}
        View::Locks => open_waits::write(&mut page, subject, usize::MAX),
        _ => open_waits::write(&mut page, subject, summary::TOP),
    }
    for warning in subject.warnings() {
        page.sentence(&format!("warning: {warning}"), Style::Warning);
    }
    page.into_text()
}

/// The lines that open every view: its answer, then what was run.
fn write_heading(page: &mut Page, subject: &Subject, answer: &str) {
    page.sentence(answer, Style::Bold);
    let command = Cell::name(subject.command()).style(Style::Dim);
    page.rows(vec![vec![
        command,
        Cell::number(format!("({})", subject.circumstances())).style(Style::Dim),
    ]]);
    if let Some(filters) = subject.filters() {
        page.sentence(&format!("Only {filters}"), Style::Dim);
    }
}

/// The answer of the views that are about all waiting.
fn time_lost(subject: &Subject, ns: u64) -> String {
    match ns {
        0 => subject.why_empty().into(),
        _ => format!(
            "{} {} of effort: {} of {}.",
            subject.kind_of_waiting(),
            percent(subject.share(ns)),
            duration(ns),
            duration(subject.selection.effort.total())
        ),
    }
}

/// A time and its share of effort. Zero is left blank, so that what is not stands out.
fn time_cells(subject: &Subject, ns: u64) -> [Cell; 2] {
    let texts =
        if ns == 0 { Default::default() } else { [duration(ns), percent(subject.share(ns))] };
    texts.map(Cell::number)
}
