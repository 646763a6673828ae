//! Writing a file atomically, so that it is either complete or untouched.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use nix::unistd::{AccessFlags, access};
use tempfile::NamedTempFile;

use crate::text::cause;

/// As many links as the kernel follows.
const MAX_LINKS: usize = 40;

/// What becomes of a file that is already there.
#[derive(Clone, Copy, PartialEq)]
pub enum Earlier {
    Replace,
    /// Becomes `FILE.old`, in place of the one before it.
    Keep,
    /// Becomes `FILE.old`, or the first `FILE.old.N` that is free.
    KeepAll,
}

pub struct Destination {
    /// As the user gave it.
    name: PathBuf,
    /// Where its links lead, or `None` for a device or pipe, which is written directly.
    file: Option<PathBuf>,
}

fn follow_links(mut path: PathBuf) -> PathBuf {
    for _ in 0..MAX_LINKS {
        let Ok(target) = path.read_link() else { break };
        path = path.parent().unwrap_or(&path).join(target);
    }
    path
}

fn temporary_beside(file: &Path) -> io::Result<NamedTempFile> {
    // Errors from tempfile name its own file, which would only confuse.
    let directory = file.parent().ok_or(io::ErrorKind::IsADirectory)?;
    access(directory, AccessFlags::W_OK | AccessFlags::X_OK)?;
    let mode = file.metadata().map_or(Permissions::from_mode(0o666), |old| old.permissions());
    let created =
        tempfile::Builder::new().prefix(".lockprof-").permissions(mode).tempfile_in(directory);
    created.map_err(|error| error.kind().into())
}

fn old_name(file: &Path, earlier: Earlier) -> PathBuf {
    let numbered = |number: u32| {
        let mut name = OsString::from(file);
        name.push(if number == 0 { ".old".into() } else { format!(".old.{number}") });
        PathBuf::from(name)
    };
    let usable = |name: &PathBuf| match name.symlink_metadata() {
        Ok(taken) => earlier == Earlier::Keep && taken.is_file(),
        Err(_) => true,
    };
    (0..).map(numbered).find(usable).expect("some name is free")
}

impl Destination {
    /// Checks that `name` can be written, without creating or changing it.
    pub fn check(name: &Path) -> Result<Self> {
        let examine = || {
            match name.metadata() {
                Ok(found) if found.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
                Ok(found) => {
                    access(name, AccessFlags::W_OK)?;
                    if found.file_type().is_char_device() {
                        File::options().write(true).open(name)?.write(&[]).map(drop)?;
                    }
                    if !found.is_file() {
                        return Ok(None);
                    }
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                Err(error) if name.as_os_str().as_bytes().ends_with(b"/") => return Err(error),
                Err(_) => {}
            }
            let file = follow_links(std::path::absolute(name)?);
            temporary_beside(&file)?.write_all(&[0])?;
            io::Result::Ok(Some(file))
        };
        let file = examine().map_err(|error| {
            anyhow!(
                "cannot write {}: {}; choose another place with -o",
                name.display(),
                cause(&error)
            )
        })?;
        Ok(Self { name: name.into(), file })
    }

    pub fn is_stream(&self) -> bool {
        self.file.is_none()
    }

    /// Returns where the earlier file went, if one was kept.
    pub fn write(&self, bytes: &[u8], earlier: Earlier) -> Result<Option<PathBuf>> {
        let write = || {
            let Some(file) = &self.file else {
                return File::options()
                    .write(true)
                    .open(&self.name)?
                    .write_all(bytes)
                    .map(|()| None);
            };
            let mut new = temporary_beside(file)?;
            new.as_file_mut().write_all(bytes)?;
            let has_earlier = file.metadata().is_ok_and(|old| old.is_file() && old.len() > 0);
            let old = (has_earlier && earlier != Earlier::Replace).then(|| old_name(file, earlier));
            if let Some(old) = &old {
                fs::rename(file, old)?;
            }
            new.persist(file)?;
            io::Result::Ok(old)
        };
        write().with_context(|| format!("cannot write {}", self.name.display()))
    }
}
