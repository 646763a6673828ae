//! One program under observation, from finding it to removing its live tables. `record` and `top` both
//! drive a [`Session`].

use std::ffi::OsString;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use lockprof_observer::Observer;
use lockprof_profile::live::{Header, Sampler, Word};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::attach::Attachment;
use super::attachable::Attachable;
use super::child::{self, Streams};
use super::group_signals::GroupSignals;
use super::table_socket::TableSocket;
use super::watch::Watch;
use super::{
    Failure, LiveFile, Moment, OWN_FAILURE, Observed, ProcessTracker, Sink, Subject, agent, date,
    descriptors, now, program, sampler, saving,
};
use crate::arguments::Record;
use crate::signals::Signals;
use crate::text::{cause, say};

/// What is to be recorded.
pub enum Program {
    Running(Attachable),
    ToStart { path: PathBuf, has_agent: bool },
}

impl Program {
    pub fn find(options: &Record) -> Result<Self, Failure> {
        if let Some(missing) = options.debug_directories.iter().find(|path| !path.is_dir()) {
            return Err(anyhow!("--debug-dir {} is not a directory", missing.display()).into());
        }
        Ok(match options.pid {
            Some(pid) => Self::Running(Attachable::find(pid)?),
            None => {
                let (path, has_agent) = program::find(options)?;
                Self::ToStart { path, has_agent }
            }
        })
    }

    pub fn executable(&self) -> PathBuf {
        match self {
            Self::Running(process) => process.executable(),
            Self::ToStart { path, .. } => path.clone(),
        }
    }
}

/// Waiting for the program, which differs between one that lockprof started and one that it did not.
pub trait Target {
    /// Returns true at `deadline`, or false sooner if there is nothing left to record. It deals with
    /// the signals that have come even if `deadline` has passed.
    fn run_until(&mut self, live: &LiveFile, deadline: Option<Instant>) -> Result<bool>;
    /// The status for lockprof to exit with, or `None` if it must still wait for the program at `deadline`.
    fn wait_for_exit(&mut self, live: &LiveFile, deadline: Option<Instant>) -> Result<Option<u8>>;
    /// Its exit status as a shell gives it, if it has ended and that is known.
    fn status(&self) -> Option<u8>;
    /// Whether lockprof has had a signal that asks a command to end.
    fn is_interrupted(&self) -> bool;
    fn processes(&mut self) -> &mut ProcessTracker;
}

pub struct Session<'a> {
    pub subject: Subject,
    pub live: LiveFile,
    options: &'a Record,
    target: Box<dyn Target + 'a>,
    observer: Option<Observer>,
}

impl<'a> Session<'a> {
    /// Call while lockprof has one thread. `streams` are for a program that has yet to start.
    pub fn start(
        options: &'a Record,
        program: Program,
        signals: &'a Signals,
        sink: Option<&Sink>,
        streams: Streams,
    ) -> Result<Self, Failure> {
        let (path, has_agent) = match program {
            Program::Running(process) => return Ok(Self::attach(options, process, signals)?),
            Program::ToStart { path, has_agent } => (path, has_agent),
        };
        let sampler = has_agent.then(|| sampler::choose(options.sampler)).transpose()?;
        let agent = has_agent.then(agent::install).transpose()?;
        let live = create_tables(options, &options.command, sampler)?;
        let socket = has_agent.then(|| TableSocket::new(live.path())).flatten();

        let processes = ProcessTracker::new();
        let mut group_signals = GroupSignals::start();
        // The program may be well under way by the time that we run again.
        let start = (now(), date());
        let (words, agent) = (&options.command, agent.as_deref());
        let child = match child::spawn(&path, words, agent, live.path(), signals, streams) {
            Ok(child) => child,
            Err(failure) => {
                live.remove();
                return Err(failure);
            }
        };
        if descriptors::release(sink.map(Sink::file)) {
            // The idle process has inherited those descriptors too.
            group_signals.renew();
        }
        // The program has its own limit by now.
        allow_many_files();
        if let Some(socket) = socket {
            socket.serve();
        }
        let pid = child.id();
        let subject = Subject::new(options, pid, words, has_agent, Moment::at(start, pid));
        let target = Box::new(Watch::new(child, signals, group_signals, processes, options.linger));
        Ok(Self { subject, live, options, target, observer: None })
    }

    fn attach(options: &'a Record, process: Attachable, signals: &'a Signals) -> Result<Self> {
        allow_many_files();
        let (pid, live) = (process.pid, create_tables(options, &process.command, None)?);
        let processes = ProcessTracker::attached_to(pid);
        let subject = Subject::new(options, pid, &process.command, false, Moment::now(pid));
        let target = Box::new(Attachment::new(process, signals, processes));
        Ok(Self { subject, live, options, target, observer: None })
    }

    /// A recording that has the agent goes on without an observer, with a warning.
    pub fn start_observer(&mut self) -> Result<()> {
        let path = self.live.path();
        if !self.subject.has_agent {
            let observer = Observer::attach(path, self.subject.pid);
            self.observer = Some(observer.context("cannot start the observer")?);
        } else if !self.options.no_observer {
            match Observer::start(path) {
                Ok(observer) => self.observer = Some(observer),
                Err(error) => self.subject.warn(format!(
                    "the observer could not start ({}), so waits outside the known locks have no class or stack",
                    cause(&error)
                )),
            }
        }
        Ok(())
    }

    /// Tells the agents that all before now is to be left out.
    pub(super) fn begin_again(&self) {
        self.live.set(offset_of!(Header, window_start), now());
        // The log of spans starts again at its full detail.
        let thinning = offset_of!(Header, ticks_thinned_at)..size_of::<Header>();
        thinning.step_by(size_of::<Word>()).rev().for_each(|offset| self.live.set(offset, 0));
    }

    /// Ends the recording, and returns what it has seen since `start`. The program may run on.
    pub fn stop(&mut self, start: &Moment) -> Result<Observed> {
        self.live.end_turns(now());
        self.observer = None;
        let (status, processes) = (self.status(), std::mem::take(self.processes()));
        let observed = Observed::take(&self.subject, &self.live, start, status, processes)?;
        self.live.set(offset_of!(Header, window_end), observed.ended());
        Ok(observed)
    }

    pub fn run_until(&mut self, deadline: Option<Instant>) -> Result<bool> {
        self.target.run_until(&self.live, deadline)
    }

    pub fn wait_for_exit(&mut self, deadline: Option<Instant>) -> Result<Option<u8>> {
        self.target.wait_for_exit(&self.live, deadline)
    }

    pub fn status(&self) -> Option<u8> {
        self.target.status()
    }

    pub fn is_interrupted(&self) -> bool {
        self.target.is_interrupted()
    }

    pub fn processes(&mut self) -> &mut ProcessTracker {
        self.target.processes()
    }

    /// Removes the live tables, unless they are all that is left of a profile which was not saved.
    /// Returns lockprof's exit status, given the program's and the `outcome` of lockprof's own work.
    pub fn close(self, status: Result<Option<u8>>, outcome: &Result<()>) -> Result<u8> {
        if outcome.as_ref().is_err_and(|error| error.is::<saving::Unsaved>()) {
            say("the recording is kept: `lockprof recover -o FILE` writes its profile");
        } else {
            self.live.remove();
        }
        let status = status?.unwrap_or(0);
        if self.subject.has_agent && i32::from(status) == 128 + libc::SIGSYS {
            say("the program's seccomp filter may have killed it for a system call of the agent's");
        }
        Ok(if outcome.is_err() && status == 0 { OWN_FAILURE } else { status })
    }
}

/// `sampler` is that of the agent, if there is to be one.
fn create_tables(
    options: &Record,
    command: &[OsString],
    sampler: Option<Sampler>,
) -> Result<LiveFile> {
    let command: Vec<_> =
        command.iter().flat_map(|word| [word.as_bytes(), &[0]].concat()).collect();
    let live = LiveFile::create(
        options.tables_in.as_deref(),
        options.table_size << 20,
        &command,
        |header| {
            header.period.set(options.period_ns());
            sampler.unwrap_or(Sampler::Perf).store(&header.sampler);
            header.is_agentless.set(sampler.is_none().into());
            header.may_change_sampler.set(sampler::may_change(options).into());
            header.is_observed.set((!options.no_observer).into());
            header.samples_kernel.set(sampler::has_quiet_timers().into());
            header.logs_order.set(options.order.into());
            header.keeps_timeline.set(options.timeline.into());
            header.started.set(now());
            header.date.set(date());
        },
    )?;
    if options.delay.is_none() {
        live.allow_turns();
    }
    Ok(live)
}

/// We keep files open for each of the program's processes, threads and modules.
fn allow_many_files() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
}
