//! The file that holds the live tables. It is sparse, and only its owner can open it.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use lockprof_profile::live::{Arena, MAX_BYTES, PAGE_BYTES, Sampler, Word};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::statvfs;
use tempfile::NamedTempFile;

use crate::text::cause;

/// A place with less free space than this is a last resort.
const AMPLE_BYTES: u64 = 48 << 20;

pub struct LiveFile(NamedTempFile);

/// The program maps the whole file, so this leaves most of a limited address space to it.
fn length() -> u64 {
    let limit = |resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
    let bytes = (limit(Resource::RLIMIT_AS) / 32).min(limit(Resource::RLIMIT_FSIZE));
    bytes.min(MAX_BYTES as u64) & !(PAGE_BYTES as u64 - 1)
}

impl LiveFile {
    pub fn create(period_ns: u64, sampler: Sampler) -> Result<Self> {
        let page: Vec<_> = (0..PAGE_BYTES / 8).map(|_| Word::new(0)).collect();
        let header = Arena::create(&page).header();
        header.period.set(period_ns);
        sampler.store(&header.sampler);
        let page: Vec<_> = page.iter().flat_map(|word| word.get().to_ne_bytes()).collect();

        let create_in = |directory: &Path| {
            let directory = directory.canonicalize()?;
            let mut file =
                tempfile::Builder::new().prefix("lockprof-live-").tempfile_in(directory)?;
            file.write_all(&page)?;
            file.as_file().set_len(length())?;
            io::Result::Ok(Self(file))
        };
        // Memory first: a page of a file on disk faults again each time that it is written back.
        let mut places = ["/dev/shm".into(), std::env::temp_dir(), "/tmp".into(), ".".into()];
        places.sort_by_key(|place: &std::path::PathBuf| {
            !statvfs(place)
                .is_ok_and(|disk| disk.blocks_available() * disk.fragment_size() >= AMPLE_BYTES)
        });
        let first = create_in(&places[0]);
        places[1..].iter().fold(first, |found, place| found.or_else(|_| create_in(place))).map_err(
            |error| {
                anyhow!(
                    "found no place to record in ({}); set TMPDIR to a writable directory",
                    cause(&error)
                )
            },
        )
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Copies the pages in use, since a process that runs on may still be writing them.
    pub fn into_words(self) -> Result<Vec<Word>> {
        let read = |pages: u64| {
            let length = self.0.as_file().metadata()?.len().min(MAX_BYTES as u64);
            let mut bytes = vec![0; pages.saturating_mul(PAGE_BYTES as u64).min(length) as usize];
            self.0.as_file().read_exact_at(&mut bytes, 0)?;
            let words = bytes.as_chunks().0.iter().map(|&word| Word::new(u64::from_ne_bytes(word)));
            io::Result::Ok(words.collect::<Vec<_>>())
        };
        let pages = |first: Vec<Word>| {
            Arena::open(&first).map_or(0, |all| all.header().pages_claimed.get())
        };
        read(1).map(pages).and_then(read).context("cannot read the recording back")
    }
}
