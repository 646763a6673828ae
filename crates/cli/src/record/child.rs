//! Starting the program as it would have started without us, and taking its signals for it.

use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use lockprof_profile::live::PATH_VARIABLE;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{self, SigHandler, SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::{Failure, descriptors, program};

/// Signals that are meant for the program, and must not end the recorder before it has written.
const PASSED_ON: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGALRM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

/// Relaxed: it is written before `main`.
static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

/// Rust's runtime ignores `SIGPIPE` before `main`, so only a constructor sees what we inherited.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_SIGPIPE: extern "C" fn() = {
    extern "C" fn note() {
        SIGPIPE_WAS_IGNORED.store(set_ignored(Signal::SIGPIPE, true), Ordering::Relaxed);
    }
    note
};

/// Returns whether the signal was ignored before.
fn set_ignored(signal: Signal, ignored: bool) -> bool {
    let handler = if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: neither disposition runs any code.
    matches!(unsafe { signal::signal(signal, handler) }, Ok(SigHandler::SigIgn))
}

/// The recorder's signals, and the state that the program must inherit in their place.
pub struct Signals {
    queue: SignalFd,
    mask: SigSet,
    ignored: [(Signal, bool); 3],
}

pub struct Received {
    pub signal: Signal,
    pub sender: u32,
    pub is_from_keyboard: bool,
}

impl Received {
    /// As `SIGHUP` is under `nohup`. A blocked signal is queued all the same.
    pub fn is_ignored(&self) -> bool {
        // SAFETY: zero is a valid action, and this only asks.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(self.signal as i32, std::ptr::null(), &mut action);
            action.sa_sigaction == libc::SIG_IGN
        }
    }
}

impl Signals {
    pub fn take_over() -> Result<Self> {
        let set: SigSet = PASSED_ON.into_iter().chain([Signal::SIGCHLD]).collect();
        Ok(Self {
            mask: set.thread_swap_mask(SigmaskHow::SIG_BLOCK)?,
            queue: SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)
                .context("cannot watch signals")?,
            ignored: [
                (Signal::SIGPIPE, SIGPIPE_WAS_IGNORED.load(Ordering::Relaxed)),
                (Signal::SIGCHLD, set_ignored(Signal::SIGCHLD, false)),
                (Signal::SIGXFSZ, set_ignored(Signal::SIGXFSZ, true)),
            ],
        })
    }

    /// From now on, signals act on the recorder as they would on any command.
    pub fn give_back(&self) {
        self.take(Some(Duration::ZERO));
        let _ = self.mask.thread_set_mask();
    }

    /// Waits up to `limit` for a signal or a child's end, and returns the signals that have come.
    pub fn take(&self, limit: Option<Duration>) -> Vec<Received> {
        let _ = ppoll(
            &mut [PollFd::new(self.queue.as_fd(), PollFlags::POLLIN)],
            limit.map(Into::into),
            None,
        );
        let all = std::iter::from_fn(|| self.queue.read_signal().ok()?).filter_map(|info| {
            let signal = Signal::try_from(info.ssi_signo as i32).ok()?;
            let is_from_keyboard = info.ssi_code == libc::SI_KERNEL
                && matches!(signal, Signal::SIGINT | Signal::SIGQUIT);
            Some(Received { signal, sender: info.ssi_pid, is_from_keyboard })
        });
        all.filter(|one| one.signal != Signal::SIGCHLD).collect()
    }
}

pub fn spawn(
    path: &Path,
    words: &[OsString],
    agent: &Path,
    live: &Path,
    signals: &Signals,
) -> Result<Child, Failure> {
    // The agent goes last, so that a library which has to be first still is.
    let mut preload = std::env::var_os("LD_PRELOAD").unwrap_or_default();
    if !preload.is_empty() {
        preload.push(":");
    }
    preload.push(agent);

    let mut command = Command::new(path);
    command.arg0(&words[0]).args(&words[1..]);
    command.env("LD_PRELOAD", preload).env(OsStr::from_bytes(PATH_VARIABLE.to_bytes()), live);
    let (mask, ignored) = (signals.mask, signals.ignored);
    // SAFETY: the closure only makes system calls that are safe after `fork`.
    unsafe {
        command.pre_exec(move || {
            for (signal, ignored) in ignored {
                set_ignored(signal, ignored);
            }
            descriptors::close_as_inherited();
            Ok(mask.thread_set_mask()?)
        });
    }
    command.spawn().map_err(|error| program::cannot_run(path, &error))
}

/// A field of `/proc/PID/stat`, counted from the one after the name.
fn status_field(pid: u32, index: usize) -> Option<String> {
    let status = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = status.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(index).map(Into::into)
}

/// A process that has ended but has not been waited for is not running.
pub fn is_running(pid: u32) -> bool {
    status_field(pid, 0).is_some_and(|state| state != "Z" && state != "X")
}

pub fn parent(pid: u32) -> Option<u32> {
    status_field(pid, 1)?.parse().ok()
}
