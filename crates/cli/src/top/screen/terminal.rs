//! Taking over the terminal, and giving it back however `top` stops or ends.
//!
//! The terminal goes on making signals of Ctrl-C, Ctrl-\ and Ctrl-Z, so they reach the program as they
//! would without lockprof.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::termios::{self, InputFlags, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use nix::unistd::{getpgrp, tcgetpgrp};

use crate::text;

/// The alternate screen, with no cursor and no wrapping of lines.
const ENTER: &[u8] = b"\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &[u8] = b"\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l";
const CLEAR: &[u8] = b"\x1b[0m\x1b[2J";
/// For a terminal that does not give its size.
const USUAL_SIZE: (u16, u16) = (80, 24);

/// The terminal's own settings, for as long as `top` has it. A panic in any thread must reach them.
static SETTINGS: Mutex<Option<Termios>> = Mutex::new(None);

fn settings() -> MutexGuard<'static, Option<Termios>> {
    SETTINGS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A terminal that fails has hung up, which reading it shows.
fn send(bytes: &[u8]) {
    let mut output = io::stdout();
    let _ = output.write_all(bytes).and_then(|()| output.flush());
}

fn is_in_foreground() -> bool {
    tcgetpgrp(io::stdout()) == Ok(getpgrp())
}

fn give_back() {
    if let Some(settings) = settings().take() {
        send(LEAVE);
        // A shell that has taken the terminal has set it as it wants.
        if is_in_foreground() {
            let _ = termios::tcsetattr(io::stdout(), SetArg::TCSANOW, &settings);
        }
        text::release_messages();
    }
}

/// Sends each frame in one piece, and only while `top` has the terminal.
#[derive(Default)]
pub struct Frames(Vec<u8>);

impl Write for Frames {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Some(_settings) = &*settings() {
            send(&self.0);
        }
        self.0.clear();
        Ok(())
    }
}

pub enum Event {
    Input(Vec<u8>),
    /// What was drawn may be gone.
    Disturbed,
    HungUp,
}

/// Dropping this gives the terminal back.
pub struct Terminal {
    keyboard: File,
    signals: SignalFd,
}

impl Terminal {
    /// `None` unless standard output is a terminal that can be drawn on, with lockprof in its foreground.
    /// Call while lockprof has one thread. It changes nothing on the terminal yet.
    pub fn open() -> Result<Option<Self>> {
        let can_draw =
            is_in_foreground() && std::env::var_os("TERM").is_none_or(|one| one != "dumb");
        let Some(keyboard) = File::open("/dev/tty").ok().filter(|_| can_draw) else {
            return Ok(None);
        };
        // With the last two blocked, losing the foreground cannot stop the program's process group.
        let set =
            [Signal::SIGTSTP, Signal::SIGCONT, Signal::SIGWINCH, Signal::SIGTTIN, Signal::SIGTTOU];
        SigSet::from_iter(set).thread_block()?;
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let signals = SignalFd::with_flags(&SigSet::from_iter(set), flags);
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            give_back();
            report(panic);
        }));
        Ok(Some(Self { keyboard, signals: signals.context("cannot watch signals")? }))
    }

    /// Takes the terminal, unless `top` has it already or is in the background. Returns whether it did.
    pub fn take(&self) -> bool {
        let mut settings = settings();
        if settings.is_some() || !is_in_foreground() {
            return false;
        }
        *settings = termios::tcgetattr(&self.keyboard).ok();
        settings.as_ref().map(|own| self.enter(own)).is_some()
    }

    fn enter(&self, own: &Termios) {
        let mut raw = own.clone();
        raw.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::IEXTEN);
        raw.local_flags.insert(LocalFlags::ISIG | LocalFlags::NOFLSH);
        raw.input_flags.remove(InputFlags::IXON);
        raw.control_chars[SpecialCharacterIndices::VMIN as usize] = 0;
        raw.control_chars[SpecialCharacterIndices::VTIME as usize] = 0;
        let _ = termios::tcsetattr(&self.keyboard, SetArg::TCSANOW, &raw);
        text::hold_messages();
        send(ENTER);
    }

    pub fn clear(&self) {
        let _ = Frames(CLEAR.into()).flush();
    }

    /// Columns and rows.
    pub fn size(&self) -> (u16, u16) {
        let size = terminal_size::terminal_size_of(&self.keyboard);
        size.map_or(USUAL_SIZE, |(columns, rows)| (columns.0, rows.0))
    }

    pub fn wait(&mut self, limit: Duration) -> Option<Event> {
        // In the background, what is typed is the shell's.
        let keys = if settings().is_some() { PollFlags::POLLIN } else { PollFlags::empty() };
        let mut files = [
            PollFd::new(self.keyboard.as_fd(), keys),
            PollFd::new(self.signals.as_fd(), PollFlags::POLLIN),
        ];
        let _ = ppoll(&mut files, Some(limit.into()), None);
        let ready = files[0].revents().unwrap_or(PollFlags::empty());
        if let Ok(Some(signal)) = self.signals.read_signal() {
            match Signal::try_from(signal.ssi_signo as i32) {
                Ok(Signal::SIGTSTP) => suspend(),
                // After SIGSTOP, the shell has had the terminal.
                Ok(Signal::SIGCONT) => give_back(),
                _ => {}
            }
            return Some(Event::Disturbed);
        }
        let mut bytes = [0; 1024];
        match ready {
            _ if ready.intersects(PollFlags::POLLHUP | PollFlags::POLLERR) => Some(Event::HungUp),
            PollFlags::POLLIN => {
                let length = self.keyboard.read(&mut bytes).inspect_err(|_| give_back()).ok()?;
                Some(Event::Input(bytes[..length].into()))
            }
            _ => None,
        }
    }
}

/// Stops as Ctrl-Z stops any command, and returns when lockprof is continued.
fn suspend() {
    give_back();
    let stop = SigSet::from(Signal::SIGTSTP);
    let _ = raise(Signal::SIGTSTP).and_then(|()| stop.thread_unblock());
    let _ = stop.thread_block();
}

impl Drop for Terminal {
    fn drop(&mut self) {
        give_back();
        let _ = SigSet::from(Signal::SIGTSTP).thread_unblock();
    }
}
