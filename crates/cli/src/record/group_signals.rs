//! Telling a signal that was sent to the recorder alone from one that its whole group got.
//!
//! Nothing in a signal says which, so an idle process is kept in the group with those signals
//! blocked. Whatever is pending there has reached the program too.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{SigSet, Signal};

use crate::signals::pending;

/// It must start before the program does.
pub struct GroupSignals {
    idle: IdleProcess,
    /// The signals that were pending in earlier idle processes, and that nobody has asked about.
    seen: SigSet,
}

impl GroupSignals {
    pub fn start() -> Self {
        Self { idle: IdleProcess::start(), seen: SigSet::empty() }
    }

    /// Replaces the idle process, which is the one way to clear its signals. The two overlap, so
    /// none is missed.
    pub fn renew(&mut self) {
        let old = std::mem::replace(&mut self.idle, IdleProcess::start());
        self.seen.extend(old.pending().iter());
    }

    /// What the group has been sent. It then forgets the signals that it was `asked` about.
    pub fn take(&mut self, asked: impl Iterator<Item = Signal>) -> SigSet {
        self.renew();
        let seen = self.seen;
        asked.for_each(|signal| self.seen.remove(signal));
        seen
    }
}

/// `cat` ends with its input, so it cannot outlive the recorder. It also has another name, which
/// keeps it out of the way of `pkill lockprof`.
struct IdleProcess(Option<Child>);

impl IdleProcess {
    fn start() -> Self {
        let mut command = Command::new("/bin/cat");
        command
            .env_clear()
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // SAFETY: changing the mask is safe after `fork`.
        unsafe { command.pre_exec(|| Ok(SigSet::all().thread_block()?)) };
        Self(command.spawn().ok())
    }

    fn pending(&self) -> SigSet {
        let open = |child: &Child| File::open(format!("/proc/{}/status", child.id())).ok();
        self.0.as_ref().and_then(open).map_or(SigSet::empty(), |status| pending(&status))
    }
}

impl Drop for IdleProcess {
    fn drop(&mut self) {
        let _ = self.0.as_mut().map(|child| child.kill().and_then(|()| child.wait()));
    }
}
