//! Taking the signals that would end us while a program runs.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{self, SigHandler, SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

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

/// Of the signals that are passed on, those that are pending for the process that has this file in `/proc`.
pub fn pending(mut status: &File) -> SigSet {
    let mut text = Vec::new();
    let _ = status.read_to_end(&mut text);
    let text = String::from_utf8_lossy(&text);
    let mask = text.lines().find_map(|line| line.strip_prefix("ShdPnd:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    PASSED_ON.into_iter().filter(|&signal| mask >> (signal as u32 - 1) & 1 != 0).collect()
}

/// Our signals, and the state that the program must inherit in their place.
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

    /// Makes `command` start with the signals that we inherited.
    pub fn restore_in(&self, command: &mut Command) {
        let (mask, ignored) = (self.mask, self.ignored);
        // SAFETY: the closure only makes system calls that are safe after `fork`.
        unsafe {
            command.pre_exec(move || {
                for (signal, ignored) in ignored {
                    set_ignored(signal, ignored);
                }
                Ok(mask.thread_set_mask()?)
            });
        }
    }

    /// From now on, signals act on us as they would on any command.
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
