//! Starting the program as it would have started without us.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};

use lockprof_profile::live::PATH_VARIABLE;

use super::{Failure, agent, descriptors, program};
use crate::signals::Signals;

pub fn spawn(
    path: &Path,
    words: &[OsString],
    agent: &Path,
    live: &Path,
    signals: &Signals,
) -> Result<Child, Failure> {
    let mut command = Command::new(path);
    command.arg0(&words[0]).args(&words[1..]);
    command
        .env("LD_PRELOAD", agent::preload(agent))
        .env(OsStr::from_bytes(PATH_VARIABLE.to_bytes()), live);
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
