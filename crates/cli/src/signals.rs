//! Blocking the signals that would end lockprof while a program runs, and reading them from a signalfd.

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
use procfs::FromBufRead;
use procfs::process::Status;

/// Signals that are meant for the program. They must not end the recorder before it has written the
/// profile.
const FORWARDED: [Signal; 7] = [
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

/// Which of the forwarded signals are pending for a process. `status` is its `/proc/PID/status`.
pub fn pending(mut status: &File) -> SigSet {
    let mut bytes = Vec::new();
    let _ = status.read_to_end(&mut bytes);
    // procfs rejects a file that is not UTF-8, and the name of a process can be any bytes.
    let status = Status::from_buf_read(String::from_utf8_lossy(&bytes).as_bytes());
    let mask = status.map_or(0, |status| status.shdpnd);
    FORWARDED.into_iter().filter(|&signal| mask >> (signal as u32 - 1) & 1 != 0).collect()
}

/// The queue of blocked signals, and the mask and dispositions that lockprof was started with. The
/// program must inherit those, and not our changes to them.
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
    /// Whether it is one of the signals by which a user or the system ends a command.
    pub fn asks_to_end(&self) -> bool {
        use Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
        matches!(self.signal, SIGHUP | SIGINT | SIGQUIT | SIGTERM) && !self.is_ignored()
    }

    /// Whether this process ignores the signal, as it does `SIGHUP` under `nohup`. The kernel queues a
    /// blocked signal even if it is ignored.
    pub fn is_ignored(&self) -> bool {
        // SAFETY: zero is a valid action, and with no new action the call changes nothing.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(self.signal as i32, std::ptr::null(), &mut action);
            action.sa_sigaction == libc::SIG_IGN
        }
    }
}

impl Signals {
    pub fn take_over() -> Result<Self> {
        let set: SigSet = FORWARDED.into_iter().chain([Signal::SIGCHLD]).collect();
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

#[test]
fn a_pending_signal_is_found_whatever_the_name_of_the_process() {
    use std::os::unix::ffi::OsStrExt;

    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join(std::ffi::OsStr::from_bytes(b"a) Z: (\xff\n"));
    std::os::unix::fs::symlink("/bin/sh", &program).unwrap();
    let mut command = Command::new(program);
    command.args(["-c", "read line"]).stdin(std::process::Stdio::piped());
    // SAFETY: changing the mask is safe after `fork`.
    unsafe { command.pre_exec(|| Ok(SigSet::all().thread_block()?)) };
    let mut child = command.spawn().unwrap();

    signal::kill(nix::unistd::Pid::from_raw(child.id() as i32), Signal::SIGUSR1).unwrap();
    let status = File::open(format!("/proc/{}/status", child.id())).unwrap();
    assert_eq!(Vec::from_iter(pending(&status).iter()), [Signal::SIGUSR1]);
    assert!(crate::processes::is_running(child.id()));
    assert!(crate::processes::children().contains(&child.id()));
    child.wait().unwrap();
}
