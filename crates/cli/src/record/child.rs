//! Starting the program as it would have started without us.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use lockprof_profile::live::PATH_VARIABLE;
use nix::sys::signal::raise;

use super::{Failure, agent, descriptors, program};
use crate::signals::{Signals, pending};

/// The standard streams that the program is not to inherit.
#[derive(Default)]
pub struct Streams {
    pub input: Option<Stdio>,
    pub output: Option<Stdio>,
    pub error: Option<Stdio>,
}

pub fn spawn(
    path: &Path,
    words: &[OsString],
    agent: Option<&Path>,
    live: &Path,
    signals: &Signals,
    streams: Streams,
) -> Result<Child, Failure> {
    let mut command = Command::new(path);
    command.arg0(&words[0]).args(&words[1..]);
    let or_ours = |stream: Option<Stdio>| stream.unwrap_or_else(Stdio::inherit);
    command.stdin(or_ours(streams.input));
    command.stdout(or_ours(streams.output)).stderr(or_ours(streams.error));
    if let Some(agent) = agent {
        command
            .env("LD_PRELOAD", agent::preload(agent))
            .env(OsStr::from_bytes(PATH_VARIABLE.to_bytes()), live);
    }
    // A signal that the process group was sent before the fork would count as having reached the
    // program, so the child raises it. Only the child can look late enough to miss none. It still
    // blocks these signals, so it gets none twice.
    if let Ok(ours) = File::open("/proc/self/status") {
        // SAFETY: the recorder has one thread so far, so its child may allocate.
        unsafe { command.pre_exec(move || Ok(pending(&ours).iter().try_for_each(raise)?)) };
    }
    signals.restore_in(&mut command);
    // SAFETY: closing descriptors is safe after `fork`.
    unsafe {
        command.pre_exec(|| {
            descriptors::close_as_inherited();
            Ok(())
        });
    }
    command.spawn().map_err(|error| program::cannot_run(path, &error))
}
