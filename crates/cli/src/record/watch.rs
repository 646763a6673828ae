//! Waiting for the program and what it leaves running, and passing signals on to it.

use std::os::unix::process::ExitStatusExt;
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{self, Signal};
use nix::unistd::{Pid, getpgid, getpgrp};

use super::group_signals::GroupSignals;
use super::live::LiveFile;
use super::process_tracker::ProcessTracker;
use super::session::Target;
use crate::signals::{Received, Signals};
use crate::text::say;

/// `timeout` signals its child and then its group. Such a pair arrives within this time.
const SIGNAL_PAIR_INTERVAL: Duration = Duration::from_millis(20);
/// How often to look which of the program's processes are running.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The same, while the program stays one process. Each look may take a core from the holder of a
/// lock.
const QUIET_POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A longer wait for descendants is explained.
const NOTICE_DELAY: Duration = Duration::from_millis(500);
const LINGERING: &str = "waiting for processes that the program left running; Ctrl-C stops now, \
    and --linger sets how long";

pub struct Watch<'a> {
    child: Child,
    signals: &'a Signals,
    group_signals: GroupSignals,
    processes: ProcessTracker,
    /// The exit status as a shell gives it.
    end: Option<u8>,
    /// How long to wait for descendants after that.
    linger: Duration,
    /// Whether a signal has cancelled the wait for descendants.
    is_cut_short: bool,
    is_interrupted: bool,
}

impl<'a> Watch<'a> {
    pub fn new(
        child: Child,
        signals: &'a Signals,
        group_signals: GroupSignals,
        processes: ProcessTracker,
        linger: Duration,
    ) -> Self {
        Self {
            child,
            signals,
            group_signals,
            processes,
            end: None,
            linger,
            is_cut_short: false,
            is_interrupted: false,
        }
    }

    fn wait(&mut self, live: &LiveFile, deadline: Option<Instant>) -> Result<Option<u8>> {
        while self.end.is_none() {
            if let Some(status) = self.child.try_wait().context("cannot wait for the program")? {
                let number = status.code().or(status.signal().map(|number| 128 + number));
                self.end = Some(number.unwrap_or(0) as u8);
                self.is_cut_short = status.signal().is_some();
                break;
            }
            let gap = if self.processes.is_quiet() { QUIET_POLL_INTERVAL } else { POLL_INTERVAL };
            let left = deadline.map_or(gap, |end| end.saturating_duration_since(Instant::now()));
            self.processes.update(live);
            let received = self.signals.take(Some(left.min(gap)));
            if !received.is_empty() {
                self.pass_on(received);
            }
            if left.is_zero() {
                break;
            }
        }
        Ok(self.end)
    }

    fn pass_on(&mut self, mut received: Vec<Received>) {
        std::thread::sleep(SIGNAL_PAIR_INTERVAL);
        received.extend(self.signals.take(Some(Duration::ZERO)));
        self.is_interrupted |= received.iter().any(Received::asks_to_end);
        let seen = self.group_signals.take(received.iter().map(|one| one.signal));
        let pid = Pid::from_raw(self.child.id() as i32);
        let is_in_group = getpgid(Some(pid)) == Ok(getpgrp());
        let mut passed = Vec::<Signal>::new();
        for one in received.into_iter().filter(|one| one.sender != self.child.id()) {
            let has_reached_it = is_in_group && (one.is_from_keyboard || seen.contains(one.signal));
            if !has_reached_it && !passed.contains(&one.signal) {
                let _ = signal::kill(pid, one.signal);
                passed.push(one.signal);
            }
        }
    }
}

impl Target for Watch<'_> {
    fn status(&self) -> Option<u8> {
        self.end
    }

    fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }

    fn wait_for_exit(&mut self, live: &LiveFile, deadline: Option<Instant>) -> Result<Option<u8>> {
        self.wait(live, deadline)
    }

    fn run_until(&mut self, live: &LiveFile, deadline: Option<Instant>) -> Result<bool> {
        if self.wait(live, deadline)?.is_none() {
            return Ok(true);
        }
        let since = Instant::now();
        let mut explanation = deadline.is_none().then_some(LINGERING);
        while !self.is_cut_short && live.is_in_use() {
            if deadline.is_none() && since.elapsed() >= self.linger {
                break;
            }
            if let Some(text) = explanation.take_if(|_| since.elapsed() >= NOTICE_DELAY) {
                say(text);
            }
            let is_due = deadline.is_some_and(|deadline| Instant::now() >= deadline);
            let limit = if is_due { Duration::ZERO } else { POLL_INTERVAL };
            self.processes.update(live);
            self.is_cut_short = self.signals.take(Some(limit)).iter().any(|one| !one.is_ignored());
            self.is_interrupted |= self.is_cut_short;
            if is_due {
                return Ok(!self.is_cut_short);
            }
        }
        Ok(false)
    }

    fn processes(&mut self) -> &mut ProcessTracker {
        &mut self.processes
    }
}
