//! Waiting for the program and what it leaves running, and passing signals on to it.

use std::os::unix::process::ExitStatusExt;
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{self, Signal};
use nix::unistd::{Pid, getpgid, getpgrp};

use super::Target;
use super::group_signals::GroupSignals;
use super::live::LiveFile;
use super::process_tracker::ProcessTracker;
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
    live: &'a LiveFile,
    processes: ProcessTracker,
    /// The exit status as a shell gives it.
    end: Option<u8>,
    /// How long to wait for descendants after that.
    linger: Duration,
    /// Whether a signal has cancelled the wait for descendants.
    is_cut_short: bool,
}

impl<'a> Watch<'a> {
    pub fn new(
        child: Child,
        signals: &'a Signals,
        group_signals: GroupSignals,
        live: &'a LiveFile,
        processes: ProcessTracker,
        linger: Duration,
    ) -> Self {
        Self {
            child,
            signals,
            group_signals,
            live,
            processes,
            end: None,
            linger,
            is_cut_short: false,
        }
    }

    pub fn finish(mut self) -> Result<u8> {
        Ok(self.wait(None)?.unwrap_or(0))
    }

    fn wait(&mut self, deadline: Option<Instant>) -> Result<Option<u8>> {
        while self.end.is_none() {
            if let Some(status) = self.child.try_wait().context("cannot wait for the program")? {
                let number = status.code().or(status.signal().map(|number| 128 + number));
                self.end = Some(number.unwrap_or(0) as u8);
                self.is_cut_short = status.signal().is_some();
                break;
            }
            let gap = if self.processes.is_quiet() { QUIET_POLL_INTERVAL } else { POLL_INTERVAL };
            let left = deadline.map_or(gap, |end| end.saturating_duration_since(Instant::now()));
            if left.is_zero() {
                break;
            }
            self.processes.update(self.live);
            let received = self.signals.take(Some(left.min(gap)));
            if !received.is_empty() {
                self.pass_on(received);
            }
        }
        Ok(self.end)
    }

    fn pass_on(&mut self, mut received: Vec<Received>) {
        std::thread::sleep(SIGNAL_PAIR_INTERVAL);
        received.extend(self.signals.take(Some(Duration::ZERO)));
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

    fn run_until(&mut self, deadline: Option<Instant>) -> Result<bool> {
        if self.wait(deadline)?.is_none() {
            return Ok(true);
        }
        let since = Instant::now();
        let mut explanation = deadline.is_none().then_some(LINGERING);
        while !self.is_cut_short && self.live.is_in_use() {
            match deadline {
                Some(deadline) if Instant::now() >= deadline => return Ok(true),
                None if since.elapsed() >= self.linger => break,
                _ => explanation.take_if(|_| since.elapsed() >= NOTICE_DELAY).map(say),
            };
            self.processes.update(self.live);
            self.is_cut_short =
                self.signals.take(Some(POLL_INTERVAL)).iter().any(|one| !one.is_ignored());
        }
        Ok(false)
    }

    fn processes(&mut self) -> &mut ProcessTracker {
        &mut self.processes
    }
}
