//! `-p`: watching a process that is running already. It is never stopped or signalled.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::attachable::{Attachable, Fate};
use super::session::Target;
use super::{LiveFile, ProcessTracker, Subject};
use crate::arguments::Record;
use crate::signals::Signals;
use crate::text::{duration, fit, say, shell_words};

/// How often to look whether the process has ended, and which others have started.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Attachment<'a> {
    process: Attachable,
    signals: &'a Signals,
    processes: ProcessTracker,
    is_interrupted: bool,
}

impl<'a> Attachment<'a> {
    pub fn new(process: Attachable, signals: &'a Signals, processes: ProcessTracker) -> Self {
        Self { process, signals, processes, is_interrupted: false }
    }
}

impl Target for Attachment<'_> {
    fn run_until(&mut self, live: &LiveFile, deadline: Option<Instant>) -> Result<bool> {
        let pid = self.process.pid;
        loop {
            self.processes.update(live);
            let left =
                deadline.map_or(POLL_INTERVAL, |end| end.saturating_duration_since(Instant::now()));
            if self.signals.take(Some(left.min(POLL_INTERVAL))).iter().any(|one| !one.is_ignored())
            {
                self.is_interrupted = true;
                return Ok(false);
            }
            match self.process.fate() {
                Fate::Running if left <= POLL_INTERVAL && deadline.is_some() => return Ok(true),
                Fate::Running => continue,
                Fate::Ended => say(format_args!("process {pid} has ended")),
                Fate::Replaced => say(format_args!(
                    "process {pid} has ended, and another has its id; to record that one, attach again"
                )),
            }
            return Ok(false);
        }
    }

    fn wait_for_exit(&mut self, _: &LiveFile, _: Option<Instant>) -> Result<Option<u8>> {
        Ok(Some(0))
    }

    fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }

    fn status(&self) -> Option<u8> {
        None
    }

    fn processes(&mut self) -> &mut ProcessTracker {
        &mut self.processes
    }
}

pub fn announce(options: &Record, subject: &Subject) {
    let length = match options.duration {
        Some(time) => format!("for {}", duration(time.as_nanos() as u64)),
        None => "until Ctrl-C".into(),
    };
    say(format_args!(
        "recording process {} ({}) {length}",
        subject.pid,
        fit::truncate(&shell_words(subject.command()), 60)
    ));
}
