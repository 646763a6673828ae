//! Telling a signal that was sent to the recorder alone from one that its whole group got.
//!
//! Nothing in a signal says which, so an idle process stands in the group with those signals
//! blocked. Whatever is pending there has reached the program too.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{SigSet, Signal};

/// `cat` ends with its input, so it cannot outlive the recorder. It also has another name, which
/// keeps it out of the way of `pkill lockprof`.
pub struct Witness(Option<Child>);

impl Witness {
    pub fn start() -> Self {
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

    /// Whether it has had each signal since it started.
    pub fn has_seen(&self) -> impl Fn(Signal) -> bool + use<> {
        let pending = self.0.as_ref().and_then(|child| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).ok()?;
            let mask = status.lines().find_map(|line| line.strip_prefix("ShdPnd:"))?;
            u64::from_str_radix(mask.trim(), 16).ok()
        });
        move |signal| pending.unwrap_or(0) >> (signal as u32 - 1) & 1 != 0
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        let _ = self.0.as_mut().map(|child| child.kill().and_then(|()| child.wait()));
    }
}
