//! Running one command to its end or its time limit, and leaving nothing of it behind.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::sys::prctl::{set_child_subreaper, set_pdeathsig};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;

use crate::processes::children;
use crate::signals::Signals;
use crate::text::cause;

/// How often a caller gets to look at a run.
const LOOKING: Duration = Duration::from_millis(100);

/// The error for a signal that asks us to stop.
#[derive(Debug)]
pub struct Interrupted(pub Signal);

impl std::fmt::Display for Interrupted {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "stopped by {}", self.0)
    }
}

impl std::error::Error for Interrupted {}

pub enum Ending {
    Exited(ExitStatus),
    TimedOut,
    /// The caller's look has ended it.
    Stopped,
}

pub struct Runner {
    signals: Signals,
    /// Children that we had from a shell which made way for us. They are not ours to end.
    inherited: Vec<u32>,
}

/// A run's process group. Its leader kills it on seeing us go, even if that is by `SIGKILL`.
struct Group<'a>(Child, &'a Runner);

impl Drop for Group<'_> {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.0.id() as i32), Signal::SIGKILL);
        // Those that left the group come to us as their parents die.
        let strays =
            || Vec::from_iter(children().into_iter().filter(|pid| !self.1.inherited.contains(pid)));
        let end = |pid: &u32| {
            let pid = Pid::from_raw(*pid as i32);
            kill(pid, Signal::SIGKILL).and_then(|()| waitpid(pid, None)).is_ok()
        };
        while strays().iter().filter(|pid| end(pid)).count() > 0 {}
    }
}

impl Runner {
    pub fn new() -> Result<Self> {
        set_child_subreaper(true).context("cannot adopt the program's processes")?;
        Ok(Self { signals: Signals::take_over()?, inherited: children() })
    }

    /// Returns how it ended and how long it took. `look` returns whether to go on.
    pub fn run(
        &self,
        command: &mut Command,
        limit: Duration,
        mut look: impl FnMut() -> bool,
    ) -> Result<(Ending, Duration)> {
        let mut leader = Command::new("/bin/sh");
        leader
            .args(["-c", "trap '' HUP INT TERM; read line; kill -9 0"])
            .env_clear()
            .process_group(0);
        let leader =
            leader.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let group = Group(leader.context("cannot run /bin/sh")?, self);

        self.signals.restore_in(command);
        // SAFETY: these are plain system calls. Crashes are expected, and their cores are not wanted.
        unsafe {
            command.process_group(group.0.id() as i32).pre_exec(|| {
                set_pdeathsig(Signal::SIGKILL)?;
                Ok(setrlimit(Resource::RLIMIT_CORE, 0, getrlimit(Resource::RLIMIT_CORE)?.1)?)
            });
        }
        let name = command.get_program().display().to_string();
        let start = Instant::now();
        let mut child =
            command.spawn().map_err(|error| anyhow!("cannot run {name}: {}", cause(&error)))?;
        loop {
            let left = limit.saturating_sub(start.elapsed());
            if let Some(one) =
                self.signals.take(Some(left.min(LOOKING))).iter().find(|one| !one.is_ignored())
            {
                return Err(Interrupted(one.signal).into());
            }
            let ending = match child.try_wait().context("cannot wait for the program")? {
                Some(status) => Ending::Exited(status),
                None if left.is_zero() => Ending::TimedOut,
                None if !look() => Ending::Stopped,
                None => continue,
            };
            return Ok((ending, start.elapsed()));
        }
    }
}
