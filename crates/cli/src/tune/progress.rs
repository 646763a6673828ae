//! Saying how far the search is, and how long it has to go.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::text::{escape, fit, say};

/// Without a terminal, there is a line for each stage and one this often.
const LOG_GAP: Duration = Duration::from_secs(10);

pub struct Progress {
    /// The terminal's width, if standard error is one.
    width: Option<usize>,
    last_said: Option<Instant>,
    stage: &'static str,
    pub done: usize,
    /// An estimate of the runs to come.
    pub left: usize,
    /// The runs that were made and not replayed, and their time.
    spent: (u32, Duration),
    deadline: Option<Instant>,
}

pub fn clock(time: Duration) -> String {
    match time.as_secs_f64().ceil() as u64 {
        seconds @ ..100 => format!("{seconds} s"),
        seconds @ ..6000 => format!("{} min", seconds.div_ceil(60)),
        seconds => format!("{:.1} h", seconds as f64 / 3600.0),
    }
}

impl Progress {
    pub fn new(deadline: Option<Instant>) -> Self {
        let is_terminal = std::io::stderr().is_terminal()
            && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
        let size = terminal_size::terminal_size_of(std::io::stderr());
        let width = is_terminal.then(|| size.map_or(80, |(wide, _)| wide.0.into()));
        Self {
            width,
            last_said: None,
            stage: "",
            done: 0,
            left: 0,
            spent: (0, Duration::ZERO),
            deadline,
        }
    }

    pub fn begin(&mut self, stage: &'static str, left: usize) {
        (self.stage, self.left, self.last_said) = (stage, left, None);
    }

    pub fn count(&mut self, time: Option<Duration>) {
        (self.done, self.left) = (self.done + 1, self.left.saturating_sub(1));
        if let Some(time) = time {
            self.spent = (self.spent.0 + 1, self.spent.1 + time);
        }
    }

    pub fn show(&mut self, setting: &str) {
        let budget = self
            .deadline
            .map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()));
        let each = self.spent.1.checked_div(self.spent.0).filter(|_| self.left > 0);
        let left = each.map(|each| {
            format!(
                " of about {}, {} left",
                self.done + self.left,
                clock(budget.min(each * self.left as u32))
            )
        });
        let line = format!(
            "{}: run {}{} ({setting})",
            self.stage,
            self.done + 1,
            left.unwrap_or_default()
        );
        if let Some(width) = self.width {
            let line = fit::truncate(&escape(&line), width.saturating_sub(1));
            let _ = write!(std::io::stderr(), "\r{line}\x1b[K");
        } else if self.last_said.is_none_or(|last| last.elapsed() >= LOG_GAP) {
            say(line);
            self.last_said = Some(Instant::now());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.width.is_some() {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}
