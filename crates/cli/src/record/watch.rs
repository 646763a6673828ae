//! Waiting for the program and what it leaves running, and passing signals on to it.

use std::os::unix::process::ExitStatusExt;
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{self, Signal};
use nix::unistd::{Pid, getpgid, getpgrp};

use super::child::Signals;
use super::live::LiveFile;
use super::witness::Witness;
use crate::text::say;

/// `timeout` signals its child and then its group. Such a pair arrives within this time.
const SETTLING: Duration = Duration::from_millis(20);
/// How often to look whether the program's last descendant has gone.
const LOOKING: Duration = Duration::from_millis(20);
/// A longer wait for descendants is explained.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Watch<'a> {
    child: Child,
    signals: &'a Signals,
    witness: Witness,
    /// The exit status as a shell gives it, and when it came.
    end: Option<(u8, Instant)>,
    /// How long to wait for descendants after that. A signal cuts it to nothing.
    linger: Duration,
}

impl<'a> Watch<'a> {
    pub fn new(child: Child, signals: &'a Signals, linger: Duration) -> Self {
        Self { child, signals, witness: Witness::start(), end: None, linger }
    }

    pub fn status(&self) -> Option<u8> {
        self.end.map(|(status, _)| status)
    }

    /// Returns true at `deadline`, or false sooner if there is nothing left to record.
    pub fn run_until(&mut self, deadline: Option<Instant>, live: &LiveFile) -> Result<bool> {
        let Some((_, ended)) = self.wait(deadline)? else { return Ok(true) };
        let mut explanation = deadline.is_none().then_some("waiting for processes that the program left running; Ctrl-C stops now, and --linger sets how long");
        while !self.linger.is_zero() && live.is_in_use() {
            match deadline {
                Some(deadline) if Instant::now() >= deadline => return Ok(true),
                None if ended.elapsed() >= self.linger => break,
                _ => explanation.take_if(|_| ended.elapsed() >= PATIENCE).map(say),
            };
            if !self.signals.take(Some(LOOKING)).is_empty() {
                self.linger = Duration::ZERO;
            }
        }
        Ok(false)
    }

    pub fn finish(mut self) -> Result<u8> {
        Ok(self.wait(None)?.map_or(0, |(status, _)| status))
    }

    fn wait(&mut self, deadline: Option<Instant>) -> Result<Option<(u8, Instant)>> {
        while self.end.is_none() {
            if let Some(status) = self.child.try_wait().context("cannot wait for the program")? {
                let number = status.code().or(status.signal().map(|number| 128 + number));
                self.end = Some((number.unwrap_or(0) as u8, Instant::now()));
                if status.signal().is_some() {
                    self.linger = Duration::ZERO;
                }
                break;
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_some_and(|left| left.is_zero()) {
                break;
            }
            let received = self.signals.take(left);
            if !received.is_empty() {
                self.pass_on(received);
            }
        }
        Ok(self.end)
    }

    fn pass_on(&mut self, mut received: Vec<super::child::Received>) {
        std::thread::sleep(SETTLING);
        received.extend(self.signals.take(Some(Duration::ZERO)));
        let witness = std::mem::replace(&mut self.witness, Witness::start());
        let (has_seen, pid) = (witness.has_seen(), Pid::from_raw(self.child.id() as i32));
        let is_in_group = getpgid(Some(pid)) == Ok(getpgrp());
        let mut passed = Vec::<Signal>::new();
        for one in received.into_iter().filter(|one| one.sender != self.child.id()) {
            let has_reached_it = is_in_group && (one.is_from_keyboard || has_seen(one.signal));
            if !has_reached_it && !passed.contains(&one.signal) {
                let _ = signal::kill(pid, one.signal);
                passed.push(one.signal);
            }
        }
    }
}
