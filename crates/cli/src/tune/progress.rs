//! Saying how far the search is, and how long it has to go.

use std::cell::Cell;
use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use lockprof_tune::{Progress, Trial};

use crate::text::{escape, fit, say};

/// Without a terminal, a line is logged when a stage begins and then at this interval.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub struct ProgressLine {
    /// The terminal's width, if standard error is one.
    width: Option<usize>,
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
        let is_terminal = std::io::stderr().is_terminal()
            && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
        let size = terminal_size::terminal_size_of(std::io::stderr());
        let width = is_terminal.then(|| size.map_or(80, |(wide, _)| wide.0.into()));
        Self { width, last_logged: Cell::new(None) }
    }

    pub fn show(&self, progress: &Progress, trial: &Trial) {
        let line = describe(progress, trial);
        let is_due =
            |(stage, time): (_, Instant)| stage != progress.stage || time.elapsed() >= LOG_INTERVAL;
        if let Some(width) = self.width {
            let line = fit::truncate(&escape(&line), width.saturating_sub(1));
            let _ = write!(std::io::stderr(), "\r{line}\x1b[K");
        } else if self.last_logged.get().is_none_or(is_due) {
            say(line);
            self.last_logged.set(Some((progress.stage, Instant::now())));
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.width.is_some() {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}
