//! Saying how far the search is, and how long it has to go.

use std::cell::Cell;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use lockprof_tune::{Progress, Trial};

use crate::text::{escape, say};

/// Without a terminal, a line is logged when a stage begins and then at this interval.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub struct ProgressLine {
    /// It is hidden unless standard error is a terminal that can redraw a line.
    bar: ProgressBar,
    /// The stage and the time of the last line that was logged.
    last_logged: Cell<Option<(&'static str, Instant)>>,
}

fn rough_duration(time: Duration) -> String {
    match time.as_secs_f64().ceil() as u64 {
        seconds @ ..100 => format!("{seconds} s"),
        seconds @ ..6000 => format!("{} min", seconds.div_ceil(60)),
        seconds => format!("{:.1} h", seconds as f64 / 3600.0),
    }
}

fn describe(progress: &Progress, trial: &Trial) -> String {
    let estimate = progress.time_left().map(|time| {
        format!(" of about {}, {} left", progress.done + progress.left, rough_duration(time))
    });
    let setting = if trial.is_exact() { "exact".into() } else { trial.setting.to_string() };
    let (stage, run) = (progress.stage, progress.done + 1);
    format!("{stage}: run {run}{} ({setting})", estimate.unwrap_or_default())
}

impl ProgressLine {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{wide_msg}").expect("the template is valid");
        let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        Self { bar, last_logged: Cell::new(None) }
    }

    /// Says a line on standard error without mixing it with the progress line.
    pub fn say(&self, message: &str) {
        self.bar.suspend(|| say(message));
    }

    pub fn show(&self, progress: &Progress, trial: &Trial) {
        let line = describe(progress, trial);
        let is_due =
            |(stage, time): (_, Instant)| stage != progress.stage || time.elapsed() >= LOG_INTERVAL;
        if !self.bar.is_hidden() {
            self.bar.set_message(escape(&line).into_owned());
        } else if self.last_logged.get().is_none_or(is_due) {
            say(line);
            self.last_logged.set(Some((progress.stage, Instant::now())));
        }
    }
}
