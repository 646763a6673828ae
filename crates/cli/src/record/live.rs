//! The file that holds the live tables. It is sparse, and only its owner can open it.

use std::fs::File;
use std::io::{self, Write};
use std::mem::offset_of;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use lockprof_profile::live::{
    Arena, COMMON_BYTES, Command, Header, Log, MAX_BYTES, PAGE_BYTES, Process, Turn, Word,
};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::statvfs;
use nix::unistd::geteuid;

use crate::processes::is_running;
use crate::text::cause;

const PREFIX: &str = "lockprof-live-";
/// A place with less free space than this is a last resort.
const AMPLE_BYTES: u64 = 48 << 20;

/// Dropping this leaves the file, for `lockprof recover`.
pub struct LiveFile {
    file: File,
    path: PathBuf,
}

/// Memory comes first: a page of a file on disk faults again each time that it is written back.
fn places() -> [PathBuf; 4] {
    ["/dev/shm".into(), std::env::temp_dir(), "/tmp".into(), ".".into()]
}

/// The program maps the whole file, so this leaves most of a limited address space to it.
fn length(wanted: u64) -> u64 {
    let limit = |resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
    let bytes = (limit(Resource::RLIMIT_AS) / 32).min(limit(Resource::RLIMIT_FSIZE));
    bytes.min(wanted) & !(PAGE_BYTES as u64 - 1)
}

impl LiveFile {
    /// `command` is the words, each followed by a zero byte.
    pub fn create(
        place: Option<&Path>,
        bytes: u64,
        command: &[u8],
        fill: impl FnOnce(&Header),
    ) -> Result<Self> {
        let pages: Vec<_> = (0..2 * PAGE_BYTES / 8).map(|_| Word::new(0)).collect();
        let arena = Arena::create(&pages);
        fill(arena.header());
        arena.header().recorder.set(std::process::id().into());
        let namespace = Path::new("/proc/self/ns/pid").metadata();
        arena.header().pid_namespace.set(namespace.map_or(0, |namespace| namespace.ino()));
        Log::new(arena, |_| true).push_with(&[command], |_: &Command| {});
        let pages: Vec<_> = pages.iter().flat_map(|word| word.get().to_ne_bytes()).collect();

        let create_in = |directory: &Path| {
            let mut file =
                tempfile::Builder::new().prefix(PREFIX).tempfile_in(directory.canonicalize()?)?;
            // The program must be able to open it, whatever the umask.
            file.as_file().set_permissions(PermissionsExt::from_mode(0o600))?;
            file.as_file_mut().write_all(&pages)?;
            file.as_file().set_len(length(bytes))?;
            let (file, path) = file.keep()?;
            let live = Self { file, path };
            live.set_aside_common_memory(length(bytes));
            io::Result::Ok(live)
        };
        let mut places = places();
        places.sort_by_key(|place| {
            !statvfs(place)
                .is_ok_and(|disk| disk.blocks_available() * disk.fragment_size() >= AMPLE_BYTES)
        });
        let first = create_in(place.unwrap_or(&places[0]));
        places[1..].iter().fold(first, |found, place| found.or_else(|_| create_in(place))).map_err(
            |error| {
                anyhow!(
                    "found no place to record in ({}); set TMPDIR to a writable directory",
                    cause(&error)
                )
            },
        )
    }

    /// Gives the end of the file its storage now, since the agents use it with no check. Where space
    /// is short, the records need it more.
    fn set_aside_common_memory(&self, length: u64) {
        let (zeros, needed) = (vec![0; COMMON_BYTES], COMMON_BYTES as u64);
        if length.min(self.free_bytes().unwrap_or(0)) >= 8 * needed
            && self.file.write_all_at(&zeros, length - needed).is_ok()
        {
            self.set(offset_of!(Header, common_page), (length - needed) / PAGE_BYTES as u64);
        }
    }

    fn free_bytes(&self) -> Option<u64> {
        statvfs(&self.path).map(|disk| disk.blocks_available() * disk.fragment_size()).ok()
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { file: File::open(path)?, path: path.into() })
    }

    /// This user's recordings whose recorder has gone, newest first.
    pub fn orphans() -> Vec<Self> {
        let mut places: Vec<_> =
            places().iter().filter_map(|place| place.canonicalize().ok()).collect();
        places.sort();
        places.dedup();
        let entries = places.iter().filter_map(|place| place.read_dir().ok()).flatten().flatten();
        let own = entries.filter(|entry| {
            entry.file_name().to_string_lossy().starts_with(PREFIX)
                && entry
                    .metadata()
                    .is_ok_and(|found| found.is_file() && found.uid() == geteuid().as_raw())
        });
        let mut orphans: Vec<_> = (own.filter_map(|entry| Self::open(&entry.path()).ok()))
            .filter_map(|live| {
                let page = live.read(1).ok()?;
                let header = Arena::open(&page)?.header();
                (!is_running(header.recorder.get() as u32)).then(|| (header.date.get(), live))
            })
            .collect();
        orphans.sort_by_key(|&(date, _)| std::cmp::Reverse(date));
        orphans.into_iter().map(|(_, live)| live).collect()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn remove(self) {
        let _ = std::fs::remove_file(&self.path);
    }

    /// Tells the agent something, by the `offset` of a field of the header.
    pub fn set(&self, offset: usize, value: u64) {
        let _ = self.file.write_all_at(&value.to_ne_bytes(), offset as u64);
    }

    /// Gives the log of `--order` a quarter of the tables, or of the free space if that is less.
    pub fn allow_turns(&self) {
        let free = self.free_bytes();
        let bytes = self.file.metadata().map_or(0, |file| file.len()).min(free.unwrap_or(u64::MAX));
        self.set(offset_of!(Header, turn_limit), (bytes / 4 / Turn::BYTES).max(1));
    }

    /// Ends that log, unless it has ended already.
    pub fn end_turns(&self, now: u64) {
        let is_open = |page: Vec<Word>| {
            Arena::open(&page).is_some_and(|all| all.header().turns_ended.get() == 0)
        };
        if self.read(1).is_ok_and(is_open) {
            self.set(offset_of!(Header, turns_ended), now);
        }
    }

    /// Whether a process is still recording. Each holds a shared lock for as long as it has the
    /// file mapped, and during an `exec` it is known by its id.
    pub fn is_in_use(&self) -> bool {
        let is_locked = matches!(self.file.try_lock(), Err(std::fs::TryLockError::WouldBlock));
        let _ = self.file.unlock();
        let has_process = |words: Vec<Word>| {
            let mut images = Arena::open(&words).into_iter().flat_map(Arena::records::<Process>);
            images.any(|image| {
                image.ended.get() == 0
                    && image.is_foreign.get() == 0
                    && is_running(image.pid.get() as u32)
            })
        };
        is_locked || self.words().is_ok_and(has_process)
    }

    pub fn read(&self, pages: u64) -> io::Result<Vec<Word>> {
        let length = self.file.metadata()?.len().min(MAX_BYTES as u64);
        let mut bytes = vec![0; pages.saturating_mul(PAGE_BYTES as u64).min(length) as usize];
        self.file.read_exact_at(&mut bytes, 0)?;
        Ok(bytes.as_chunks().0.iter().map(|&word| Word::new(u64::from_ne_bytes(word))).collect())
    }

    /// Copies the pages in use, since a process that runs on may still be writing them.
    pub fn words(&self) -> Result<Vec<Word>> {
        let pages = |first: Vec<Word>| {
            Arena::open(&first).map_or(0, |all| all.header().pages_claimed.get())
        };
        self.read(1)
            .map(pages)
            .and_then(|pages| self.read(pages))
            .context("cannot read the recording back")
    }
}
