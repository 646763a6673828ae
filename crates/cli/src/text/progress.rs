//! A progress bar that shows only on a terminal, and only once the work has proved slow.

use std::io::IsTerminal;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const NOTICE_DELAY: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);
const TEMPLATE: &str = "lockprof: {msg} [{bar:24}] {percent}% {elapsed}";

pub struct Progress {
    bar: ProgressBar,
    /// One step can take seconds, so a thread draws until this is dropped.
    drawing: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    pub fn hidden() -> Self {
        Self {
            bar: ProgressBar::with_draw_target(Some(1), ProgressDrawTarget::hidden()),
            drawing: None,
        }
    }

    pub fn new(activity: &'static str) -> Self {
        let mut progress = Self::hidden();
        if !std::io::stderr().is_terminal() {
            return progress;
        }
        progress.rename(activity);
        let (bar, (end, ended)) = (progress.bar.clone(), channel());
        let draw = move || {
            let goes_on = |time| ended.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
            if goes_on(NOTICE_DELAY) {
                let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
                bar.set_style(style.progress_chars("=> "));
                bar.set_draw_target(ProgressDrawTarget::stderr());
                while goes_on(TICK) {
                    bar.tick();
                }
                bar.finish_and_clear();
            }
        };
        progress.drawing = std::thread::Builder::new().spawn(draw).ok().map(|thread| (end, thread));
        progress
    }

    /// Another activity begins, from nothing.
    pub fn rename(&self, activity: &'static str) {
        self.bar.set_message(activity);
        self.bar.set_position(0);
    }

    pub fn set(&self, done: u64, all: u64) {
        if self.drawing.is_some() {
            self.bar.set_length(all);
            self.bar.set_position(done);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((end, thread)) = self.drawing.take() {
            drop(end);
            let _ = thread.join();
        }
    }
}
