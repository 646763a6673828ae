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

/// How often the caller's `poll` function is called while a command runs.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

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
    /// The caller's `poll` function returned false.
    Stopped,
}

/// Runs commands, and kills every process that they leave behind.
pub struct Supervisor {
    signals: Signals,
    /// Children of the shell that started us with `exec`. They are not ours to kill.
    inherited: Vec<u32>,
}

/// A run's process group. Its leader is a shell that reads a pipe from us. When the pipe closes, the
/// shell kills the group, so the run ends even if we are killed by `SIGKILL`.
struct ProcessGroup<'a>(Child, &'a Supervisor);

impl Drop for ProcessGroup<'_> {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.0.id() as i32), Signal::SIGKILL);
        // We are a subreaper, so processes that left the group become our children as their parents die.
        let orphans =
            || Vec::from_iter(children().into_iter().filter(|pid| !self.1.inherited.contains(pid)));
        let end = |pid: &u32| {
            let pid = Pid::from_raw(*pid as i32);
            kill(pid, Signal::SIGKILL).and_then(|()| waitpid(pid, None)).is_ok()
        };
        while orphans().iter().filter(|pid| end(pid)).count() > 0 {}
    }
}

impl Supervisor {
    pub fn new() -> Result<Self> {
        set_child_subreaper(true).context("cannot adopt the program's processes")?;
        Ok(Self { signals: Signals::take_over()?, inherited: children() })
    }

    /// Returns how the command ended and how long it took. It is stopped if `poll` returns false.
    pub fn run(
        &self,
        command: &mut Command,
        limit: Duration,
        mut poll: impl FnMut() -> bool,
    ) -> Result<(Ending, Duration)> {
        let mut leader = Command::new("/bin/sh");
        leader
            .args(["-c", "trap '' HUP INT TERM; read line; kill -9 0"])
            .env_clear()
            .process_group(0);
        let leader =
            leader.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let group = ProcessGroup(leader.context("cannot run /bin/sh")?, self);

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
            if let Some(one) = self
                .signals
                .take(Some(left.min(POLL_INTERVAL)))
                .iter()
                .find(|one| !one.is_ignored())
            {
                return Err(Interrupted(one.signal).into());
            }
            let ending = match child.try_wait().context("cannot wait for the program")? {
                Some(status) => Ending::Exited(status),
                None if left.is_zero() => Ending::TimedOut,
                None if !poll() => Ending::Stopped,
                None => continue,
            };
            return Ok((ending, start.elapsed()));
        }
    }
}
