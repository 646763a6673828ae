//! Finding and reading the files that the user named.

use std::collections::HashSet;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use lockprof_profile::file::{self, Profile, ReadError};
use walkdir::{DirEntry, WalkDir};

use crate::text::cause;

pub fn read(path: &Path) -> Result<Profile> {
    let name = path.display();
    File::open(path).map_err(ReadError::Io).and_then(file::read).map_err(|error| match error {
        ReadError::Io(cause) if cause.kind() == ErrorKind::NotFound => anyhow!(
            "{name} does not exist; make a profile with `lockprof record -- COMMAND`, or name one with -i"
        ),
        ReadError::Newer(_) => anyhow!("{name} {error}; upgrade lockprof"),
        ReadError::Cut(_) | ReadError::Damaged(_) => anyhow!("{name} {error}; copy or record it again"),
        ReadError::Foreign | ReadError::Empty => anyhow!("{name} {error}; name a file that `lockprof record` wrote"),
        _ => anyhow!("{name} {error}"),
    })
}

/// Whether the file starts as a profile does, or is named `*.data`. The name counts so that a
/// damaged profile is reported, and not silently skipped.
pub fn is_profile(path: &Path) -> bool {
    let mut start = [0; file::MAGIC.len()];
    let mut read_start =
        || File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    path.is_file()
        && (path.extension().is_some_and(|end| end == "data")
            || read_start() && start == *file::MAGIC)
}

/// A search of a directory skips hidden files, which include profiles still being written, and the
/// `.old` copies that `record` keeps.
fn is_skipped(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    let unnumbered = name.trim_end_matches(|one: char| one.is_ascii_digit());
    let is_old = name.ends_with(".old") || unnumbered.ends_with(".old.");
    entry.depth() > 0 && (name.starts_with('.') || is_old && !entry.file_type().is_dir())
}

/// `paths`, with each directory replaced by the profiles beneath it that are not there already.
pub fn expand(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut seen =
        HashSet::<_>::from_iter(paths.iter().filter_map(|path| path.canonicalize().ok()));
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let mut is_empty = true;
        let entries = WalkDir::new(path).sort_by_file_name().into_iter();
        for entry in entries.filter_entry(|entry| !is_skipped(entry)) {
            let entry = entry.map_err(|error| {
                let place = error.path().unwrap_or(path).display().to_string();
                anyhow!("cannot list {place}: {}", cause(&error.into()))
            })?;
            let found = Some(entry.into_path()).filter(|path| is_profile(path));
            is_empty &= found.is_none();
            files.extend(
                found.filter(|path| seen.insert(path.canonicalize().unwrap_or(path.clone()))),
            );
        }
        if is_empty {
            bail!("{} is a directory with no profile in it", path.display());
        }
    }
    Ok(files)
}
