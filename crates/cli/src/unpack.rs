//! Putting the embedded agent where the loader or the linker can find it.
//!
//! The file stays after the recording, since a process that runs on may still `exec`. Anyone may
//! read it, so that a program can drop its privileges; only its owner can replace it.

use std::fs::{self, DirBuilder, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;

use crate::text::cause;

/// Returns the path of a file that holds `bytes`.
pub fn install(bytes: &[u8], extension: &str) -> Result<PathBuf> {
    let fixed = ["/tmp", "/var/tmp", "/dev/shm"].map(PathBuf::from);
    let personal = ["XDG_RUNTIME_DIR", "XDG_CACHE_HOME", "HOME"].map(std::env::var_os);
    let personal = personal.into_iter().flatten().map(PathBuf::from);
    let mut first_refusal = None;
    for parent in
        [std::env::temp_dir()].into_iter().chain(fixed).chain(personal).chain([".".into()])
    {
        match install_in(&parent, bytes, extension) {
            Ok(path) => return Ok(path),
            Err(error) => {
                first_refusal.get_or_insert(format!("{}: {}", parent.display(), cause(&error)))
            }
        };
    }
    let refusal = first_refusal.unwrap_or_default();
    bail!(
        "found no place for the agent ({refusal}); set TMPDIR to a directory that may hold programs"
    )
}

/// Whether another user could rename what is in `directory`.
fn is_exposed(directory: &Path) -> io::Result<bool> {
    let found = directory.metadata()?;
    let (open, sticky) = (found.mode() & 0o022 != 0, found.mode() & libc::S_ISVTX != 0);
    // In a user namespace, root goes by another number.
    let trusted = [0, geteuid().as_raw(), Path::new("/").metadata()?.uid()];
    Ok(open && !sticky || !trusted.contains(&found.uid()))
}

fn install_in(parent: &Path, agent: &[u8], extension: &str) -> io::Result<PathBuf> {
    let parent = parent.canonicalize()?;
    let user = geteuid().as_raw();
    // LD_PRELOAD splits at the first two, and expands the third.
    if parent.as_os_str().as_bytes().iter().any(|byte| b" :$".contains(byte)) {
        return Err(io::Error::other("the loader cannot take this path"));
    }
    if statvfs(&parent)?.flags().contains(FsFlags::ST_NOEXEC) {
        return Err(io::Error::other("mounted noexec"));
    }
    for directory in parent.ancestors() {
        if is_exposed(directory)? {
            return Err(io::Error::other("other users can change it"));
        }
    }

    let directory = parent.join(format!(".lockprof-{user}"));
    if DirBuilder::new().mode(0o700).create(&directory).is_ok() {
        fs::set_permissions(&directory, Permissions::from_mode(0o755))?;
    }
    let found = directory.symlink_metadata()?;
    if !found.is_dir() || found.uid() != user || found.mode() & 0o022 != 0 {
        return Err(io::Error::other("another user has taken lockprof's directory"));
    }

    let mut hash = DefaultHasher::new();
    hash.write(agent);
    let path = directory.join(format!("lockprof-agent-{:016x}.{extension}", hash.finish()));
    if !fs::read(&path).is_ok_and(|bytes| bytes == agent) {
        let mut new = tempfile::NamedTempFile::new_in(&directory)?;
        new.as_file_mut().write_all(agent)?;
        new.as_file().set_permissions(Permissions::from_mode(0o555))?;
        new.persist(&path)?;
    }
    Ok(path)
}
