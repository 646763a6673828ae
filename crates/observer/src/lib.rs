//! Samples every thread of a recording from outside: whether it is running or asleep, in which
//! system call, and with which stack. It also finds the loops in which threads spin, and the
//! holders of the locks that no hook sees. It knows addresses, never names.
//!
//! The observer is a thread of the recorder process. It reads `/proc`, so it sends no signal and
//! stops no thread. It needs only the right to trace, which a process has over its descendants. It
//! writes to the same live tables as the agent, and leaves out the waits that the agent is timing.
//! For a program that has no agent, it writes them all.

mod agentless;
mod arch;
mod budget;
mod calls;
mod code;
mod event;
mod long_sleep;
mod loops;
mod memory;
mod modules;
mod process;
mod processors;
mod recording;
mod tables;
mod task;
mod thread;
mod unwind;
mod unwind_tables;
mod watch;

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::mpsc::{Receiver, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::time::ClockId;

/// Observes until it is dropped.
#[non_exhaustive]
pub struct Observer {
    /// A byte on the pipe asks its thread for a search, and closing the pipe stops it.
    running: Option<(PipeWriter, JoinHandle<()>)>,
    searches: Receiver<()>,
}

impl Observer {
    /// Starts to observe the processes that record into the live tables at `path`.
    pub fn start(path: &Path) -> io::Result<Self> {
        Self::spawn(path, None)
    }

    /// Starts to observe process `pid` and its descendants, which have no agent. The observer then also
    /// finds their threads and samples their work.
    pub fn attach(path: &Path, pid: u32) -> io::Result<Self> {
        Self::spawn(path, Some(pid))
    }

    fn spawn(path: &Path, root: Option<u32>) -> io::Result<Self> {
        let mapping = tables::Mapping::new(&File::options().read(true).write(true).open(path)?)?;
        let ((mut stopped, stop), (answer, searches)) = (io::pipe()?, channel());
        let observe = move || {
            let Some(tables) = mapping.tables() else { return };
            budget::wake_promptly();
            let (mut recording, mut budget) =
                (recording::Recording::new(tables, root), budget::Budget::new(root.is_none()));
            if root.is_some() {
                recording.sample();
            }
            loop {
                let pause = budget.pause(
                    recording.thread_count(),
                    recording.resolved(),
                    recording.is_contended(),
                );
                if !recording.pause(pause, stopped.as_fd()) {
                    if stopped.read_exact(&mut [0]).is_err() {
                        break;
                    }
                    recording.search_now();
                    let _ = answer.send(());
                }
                recording.sample();
            }
            recording.finish();
        };
        let thread = std::thread::Builder::new().name("observer".into()).spawn(observe)?;
        Ok(Self { running: Some((stop, thread)), searches })
    }

    /// Looks at once for threads that a program without an agent has started.
    pub fn catch_up(&mut self) {
        let is_asked = self.running.as_mut().is_some_and(|(pipe, _)| pipe.write_all(&[0]).is_ok());
        if is_asked {
            let _ = self.searches.recv();
        }
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn read_clock(clock: ClockId) -> u64 {
    clock.now().map_or(0, |now| Duration::from(now).as_nanos() as u64)
}

/// `CLOCK_MONOTONIC`, as the agent reads it.
fn now() -> u64 {
    read_clock(ClockId::CLOCK_MONOTONIC)
}
