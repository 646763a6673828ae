//! `lockprof report`.

mod advice;
pub mod candidates;
mod causes;
mod fairness;
mod headline;
pub mod json;
pub mod labels;
mod locks;
mod open_waits;
mod over_time;
mod pairs;
mod processes;
mod sites;
pub mod speedup;
mod summary;
mod threads;
mod time;
mod tree;

use anyhow::{Result, bail};
use lockprof_analysis::Measure;
use lockprof_analysis::names::base_name;
use lockprof_analysis::tree::Shape;

pub use causes::{NOT_RECORDED as CAUSES_NOT_RECORDED, doing as holder_activity, notable_chains};
pub use headline::headline;
pub use over_time::{end_of as end_of_series, longest_stall};
pub use sites::cell as site_cell;
pub use time::{
    NOT_RECORDED as WALL_NOT_RECORDED, how as how_it_waited, sentence as division_of_time,
};

use crate::arguments::{self, Report, Waits};
use crate::gate;
use crate::input::{self, Subject};
use crate::text::{Cell, Page, Style, duration, json_line, percent, print};

const DEFAULT_MIN_PERCENT: f64 = 0.5;

#[derive(Clone, Copy)]
pub enum View {
    Summary,
    Tree(Shape),
    Locks,
    Pairs,
    Time,
    Threads,
    Processes,
    Candidates,
    Fairness,
}

impl From<&arguments::View> for View {
    fn from(flags: &arguments::View) -> Self {
        match flags {
            arguments::View { top_down: true, .. } => Self::Tree(Shape::TopDown),
            arguments::View { bottom_up: true, .. } => Self::Tree(Shape::BottomUp),
            arguments::View { flat: true, .. } => Self::Tree(Shape::Flat),
            arguments::View { locks: true, .. } => Self::Locks,
            arguments::View { pairs: true, .. } => Self::Pairs,
            arguments::View { time: true, .. } => Self::Time,
            arguments::View { threads: true, .. } => Self::Threads,
            arguments::View { processes: true, .. } => Self::Processes,
            arguments::View { candidates: true, .. } => Self::Candidates,
            arguments::View { fairness: true, .. } => Self::Fairness,
            _ => Self::Summary,
        }
    }
}

/// The fraction of a total below which entries are folded into a count.
#[derive(Clone, Copy)]
pub struct Threshold(pub f64);

impl Threshold {
    pub fn new(min_percent: Option<f64>, is_for_json: bool) -> Self {
        Self(min_percent.unwrap_or(if is_for_json { 0.0 } else { DEFAULT_MIN_PERCENT }) / 100.0)
    }

    pub fn of(self, total: u64) -> u64 {
        (total as f64 * self.0).ceil() as u64
    }
}

/// Returns the exit status.
pub fn run(options: &Report) -> Result<u8> {
    if options.view.candidates && options.query.waits == Waits::Conditions {
        bail!("only the sections of locks can be skipped; leave out --waits conditions");
    }
    if options.view.fairness && options.query.waits == Waits::Conditions {
        bail!("only locks have an order; leave out --waits conditions");
    }
    if options.view.time && !options.query.lock.is_empty() {
        bail!("time is divided by thread, and not by lock; leave out --lock");
    }
    let arguments::View { candidates, fairness, time, .. } = options.view;
    if options.query.has_window() && (candidates || fairness || time) {
        bail!("this view is known only for the whole run; leave out --from and --to");
    }
    let loaded = input::load(&options.inputs.and(&options.more_inputs), &options.query)?;
    let subject = Subject::new(&loaded, &options.query)?;
    if options.view.fairness {
        fairness::check(&subject)?;
    }
    let threshold = Threshold::new(options.min_percent, options.json);
    let view = View::from(&options.view);
    let text = match options.json {
        true => json_line(&json::document(&subject, view, threshold)),
        false => render(&subject, view, threshold),
    };
    print(text)?;
    Ok(if gate::is_above(&subject, options.fail_above) { gate::FAILED } else { 0 })
}

fn render(subject: &Subject, view: View, threshold: Threshold) -> String {
    let mut page = Page::for_stdout();
    match view {
        View::Summary => summary::write(&mut page, subject),
        View::Tree(shape) => tree::write(&mut page, subject, shape, threshold),
        View::Locks => locks::write(&mut page, subject, threshold),
        View::Pairs => pairs::write(&mut page, subject, threshold),
        View::Candidates => candidates::write(&mut page, subject, threshold),
        View::Fairness => fairness::write(&mut page, subject, threshold),
        View::Processes => processes::write(&mut page, subject, threshold),
        View::Time => time::write(&mut page, subject, threshold),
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
    let text = page.into_text();
    let hint = hint_for_unnamed(subject, &text).unwrap_or_default();
    text + &hint
}

/// Says how to get names, if `text` shows a function that has none.
fn hint_for_unnamed(subject: &Subject, text: &str) -> Option<String> {
    let profile = subject.selection.profile;
    let module = profile.functions.iter().find_map(|function| {
        let module = base_name(&profile.modules[function.module? as usize].path);
        let is_unnamed = function.name.strip_prefix(module)?.starts_with("+0x");
        (is_unnamed && text.contains(&function.name)).then_some(module)
    });
    let module = module.filter(|_| !text.contains("--debuginfod"))?;
    let mut page = Page::for_stdout();
    let hint =
        format!("Some functions of {module} have no names: try `lockprof record --debuginfod`.");
    page.sentence(&hint, Style::Dim);
    Some(page.into_text())
}

/// The lines that open every view: its answer, then what was run.
pub fn write_heading(page: &mut Page, subject: &Subject, answer: &str) {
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
pub fn time_lost(subject: &Subject, ns: u64) -> String {
    let answer = match ns {
        0 if subject.measure == Measure::Wall => return subject.metric_meaning().into(),
        1.. if subject.lacks_metric() => return subject.why_empty().into(),
        0 => subject.why_empty().into(),
        _ => format!(
            "{} {} of effort: {} of {}.",
            subject.kind_of_waiting(),
            percent(subject.selection.effort.share(ns)),
            duration(ns),
            duration(subject.selection.effort.total())
        ),
    };
    match subject.unexplained() {
        more if ns > 0 && more > ns => {
            format!("{answer} Another {} may be for locks too.", duration(more))
        }
        _ => answer,
    }
}

/// A time and its share of effort. Zero is left blank, so that the other values stand out.
fn time_cells(subject: &Subject, ns: u64) -> [Cell; 2] {
    let texts =
        if ns == 0 { Default::default() } else { [duration(ns), percent(subject.share(ns))] };
    texts.map(Cell::number)
}
