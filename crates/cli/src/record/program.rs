//! Finding the program, and whether the agent can enter it.

use std::ffi::{CString, OsStr};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use lockprof_agent::target;
use lockprof_analysis::collect;
use lockprof_profile::live::Obstacle;

use super::Failure;
use crate::arguments::Record;
use crate::text::{cause, say};

// The exit statuses that a shell uses.
const NOT_EXECUTABLE: u8 = 126;
const NOT_FOUND: u8 = 127;

fn remedy(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Static | Obstacle::OtherAgent => {
            "relink it with the flags from `lockprof link-flags`"
        }
        Obstacle::OutOfReach => "record it as that user",
        Obstacle::Privileged => "record a plain copy of it",
        Obstacle::Bits32 | Obstacle::OtherProcessor => "build it for x86-64",
        Obstacle::Musl => "build it against glibc",
    }
}

/// The program's path, and whether it is to have the agent.
pub fn find(options: &Record) -> Result<(PathBuf, bool), Failure> {
    let name = &options.command[0];
    let shown = name.display();
    let text = CString::new(name.as_bytes()).expect("arguments are C strings");
    let mut buffer = [0; libc::PATH_MAX as usize];
    let Some(path) = target::search(&text, &mut buffer) else {
        let error = match Path::new(name).is_file() {
            true => anyhow!(
                "{shown}: command not found; for the one in this directory, write ./{shown}"
            ),
            false => anyhow!("{shown}: command not found; check its spelling and PATH"),
        };
        return Err(Failure { status: NOT_FOUND, error });
    };
    let found = PathBuf::from(OsStr::from_bytes(path.to_bytes()));
    let Some(obstacle) = target::obstacle(path) else { return Ok((found, !options.no_agent)) };
    let (why, remedy) = (collect::obstacle(obstacle), remedy(obstacle));
    if !matches!(obstacle, Obstacle::Static | Obstacle::Musl | Obstacle::OtherAgent) {
        return Err(anyhow!("{shown} {why}, so it cannot be recorded; {remedy}").into());
    }
    if options.order || options.no_observer {
        let flag = if options.order { "--order" } else { "--no-observer" };
        return Err(anyhow!(
            "{shown} {why}, so it cannot have the agent, which {flag} needs; {remedy}"
        )
        .into());
    }
    if !options.no_agent {
        say(format_args!(
            "{shown} {why}, so it is sampled from outside; for exact figures, {remedy}"
        ));
    }
    Ok((found, false))
}

pub fn cannot_run(path: &Path, error: &io::Error) -> Failure {
    let (status, why) = match error.kind() {
        io::ErrorKind::NotFound if path.exists() => {
            (NOT_FOUND, "its interpreter is missing".into())
        }
        io::ErrorKind::NotFound => (NOT_FOUND, "no such file; check the path".into()),
        _ if path.is_dir() => (NOT_EXECUTABLE, "it is a directory".into()),
        io::ErrorKind::PermissionDenied => {
            (NOT_EXECUTABLE, "permission denied; check that it is executable".into())
        }
        _ => (NOT_EXECUTABLE, cause(error)),
    };
    Failure { status, error: anyhow!("cannot run {}: {why}", path.display()) }
}
