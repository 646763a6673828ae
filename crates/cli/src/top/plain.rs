//! Periodic text, for when standard output is not a terminal, and for the summary at the end.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::poll::{PollFd, PollFlags, ppoll};

use super::reading::Reading;
use super::{Display, Order, overview};
use crate::text::{Page, Style, cause, plural, say};

const MOST_LOCKS: usize = 5;
/// A lock with less than one part in this many of the worst one's waiting is only counted.
const SMALLEST_PART: u64 = 100;

/// It never waits for its reader while there is a program to attend to.
pub struct Plain {
    /// Standard output. The descriptor that lockprof inherited is left to the program.
    file: File,
    unwritten: Vec<u8>,
    /// Why nothing more can be written.
    failure: Option<io::Error>,
    /// Those of the last reading, so that each is given once for as long as it applies.
    warnings: Vec<String>,
}

impl Plain {
    pub fn new() -> Result<Self> {
        let file = io::stdout().as_fd().try_clone_to_owned();
        let file = file.context("cannot write to standard output")?.into();
        Ok(Self { file, unwritten: Vec::new(), failure: None, warnings: Vec::new() })
    }

    fn poll(&self, events: PollFlags, limit: Duration) -> PollFlags {
        let mut files = [PollFd::new(self.file.as_fd(), events)];
        let _ = ppoll(&mut files, Some(limit.into()), None);
        files[0].revents().unwrap_or(PollFlags::empty())
    }

    /// Writes as much as it can without waiting.
    pub fn write_some(&mut self) {
        while !self.unwritten.is_empty()
            && self.failure.is_none()
            && !self.poll(PollFlags::POLLOUT, Duration::ZERO).is_empty()
        {
            let length = self.unwritten.len().min(libc::PIPE_BUF);
            self.failure = self.file.write_all(self.unwritten.drain(..length).as_slice()).err();
        }
    }

    /// Writes the rest. A closed pipe is no error.
    pub fn finish(mut self) -> Result<()> {
        match self.failure.take().or_else(|| self.file.write_all(&self.unwritten).err()) {
            Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                bail!("cannot write to standard output: {}", cause(&error))
            }
            _ => Ok(()),
        }
    }

    pub fn add(&mut self, reading: Result<Reading>) {
        let reading = match reading {
            Ok(reading) => reading,
            Err(error) => {
                let error = format!("{error:#}");
                (!self.warnings.contains(&error)).then(|| say(&error));
                return self.warnings = vec![error];
            }
        };
        let mut page = Page::for_stream(&self.file);
        page.sentence(&format!("-- {} --", overview::circumstances(&reading)), Style::Dim);
        overview::write_answer(&mut page, &reading);
        write_locks(&mut page, &reading);
        for warning in reading.warnings.iter().filter(|&one| !self.warnings.contains(one)) {
            page.sentence(&format!("warning: {warning}"), Style::Warning);
        }
        page.end_line();
        self.warnings = reading.warnings;
        self.unwritten.extend(page.into_text().into_bytes());
    }
}

fn write_locks(page: &mut Page, reading: &Reading) {
    let waited = Vec::from_iter(reading.locks.iter().filter(|lock| lock.wait_ns > 0));
    let Some(worst) = waited.first() else { return };
    let large = waited.iter().take_while(|lock| lock.wait_ns >= worst.wait_ns / SMALLEST_PART);
    let (listed, rest) = waited.split_at(large.count().min(MOST_LOCKS));
    overview::write_heading(page, reading);
    listed.iter().for_each(|lock| overview::write_lock(page, reading, lock, false));
    let more = rest.len() + reading.unlisted;
    if more > 0 {
        page.sentence(&format!("… {}", plural(more as u64, "more lock")), Style::Dim);
    }
}

impl Display for Plain {
    fn attend(&mut self, limit: Duration) -> Result<Option<Order>> {
        self.write_some();
        // With no events asked for, this only sleeps, unless the reader goes.
        if self.failure.is_none() && !self.poll(PollFlags::empty(), limit).is_empty() {
            self.failure = Some(io::ErrorKind::BrokenPipe.into());
        }
        Ok(self.failure.as_ref().map(|_| Order::Quit))
    }

    /// A reader that has not yet taken the last reading misses this one.
    fn show(&mut self, reading: Result<Reading>) {
        if self.unwritten.is_empty() {
            self.add(reading);
        }
    }
}
