//! What a section was seen to do that skipping it may break.

use lockprof_profile::file::Metric;

use crate::Selection;
use crate::names::base_name;

/// Sleep is a risk once it is more than 1 / `NOTABLE_SLEEP` of a section's time, and this long.
/// Less is ignored, because any section may have a page fault, and calls that are meant to block
/// are detected separately.
const NOTABLE_SLEEP: u64 = 20;
const NOTABLE_SLEEP_NS: u64 = 5_000_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Risk {
    Awaits,
    Signals,
    Nests,
    Blocks,
}

impl Risk {
    pub fn of(metric: Metric) -> Option<Self> {
        match metric {
            Metric::Awaits => Some(Self::Awaits),
            Metric::Signals => Some(Self::Signals),
            Metric::Nests => Some(Self::Nests),
            Metric::Transfers => Some(Self::Blocks),
            _ => None,
        }
    }

    /// Completes the sentence "The section ...".
    pub fn text(self) -> &'static str {
        match self {
            Self::Awaits => "waits on a condition",
            Self::Signals => "signals a condition",
            Self::Nests => "takes other locks",
            Self::Blocks => "blocks in I/O or sleep",
        }
    }
}

/// Whether `asleep` of the `inside` nanoseconds in a section make a risk.
pub fn is_notable_sleep(asleep: u64, inside: u64) -> bool {
    asleep * NOTABLE_SLEEP > inside && asleep >= NOTABLE_SLEEP_NS
}

/// The C library's functions that do I/O on a descriptor, without their prefixes and suffixes.
/// Formatting into a string shares most of stdio, so only the entries that take a stream are here.
const IO_FUNCTIONS: &str = "read write pread pwrite readv writev preadv pwritev send sendto sendmsg \
    recv recvfrom recvmsg fsync fdatasync open close fopen fclose fflush fread fwrite fgets fputs puts \
    printf fprintf dprintf getline getdelim syslog";

fn is_io(name: &str) -> bool {
    let name = ["__GI_", "_", "libc_", "IO_", "new_"]
        .iter()
        .fold(name, |name, prefix| name.trim_start_matches(prefix));
    let name = ["_chk", "_nocancel", "_unlocked", "64"]
        .iter()
        .fold(name, |name, suffix| name.trim_end_matches(suffix));
    IO_FUNCTIONS.split(' ').any(|known| known == name)
}

/// The functions of the C library and the loader at the leaf of `context`, innermost first.
fn in_libc<'a>(selection: &Selection<'a>, context: u32) -> impl Iterator<Item = &'a str> {
    let is_libc = |path| {
        ["libc.so", "ld-linux", "ld-musl"].iter().any(|name| base_name(path).starts_with(name))
    };
    let frames = selection
        .frames(context)
        .take_while(move |&frame| selection.module(frame).is_some_and(is_libc));
    frames.map(|frame| &*selection.function(frame).name)
}

/// Whether the stack of a sample of work is inside such a call. This finds I/O that never sleeps.
pub fn is_in_io(selection: &Selection, context: u32) -> bool {
    in_libc(selection, context).any(is_io)
}

/// Whether the call of the allocator that `context` ends in is for the program's own use. The C
/// library also allocates for itself, as it does a stream's buffer.
pub fn allocates_for_program(selection: &Selection, context: u32) -> bool {
    let hands_over =
        |name: &str| ["dup", "asprintf", "alloc", "free"].iter().any(|part| name.contains(part));
    in_libc(selection, context).last().is_none_or(hands_over)
}

/// Whether a sample of work is inside an allocator. This finds what the hooks do not see.
pub fn is_in_allocator(selection: &Selection, context: u32) -> bool {
    const DEPTH: usize = 8;
    const FUNCTIONS: &str = "malloc calloc realloc free aligned_alloc posix_memalign mallocx dallocx sdallocx \
        alloc dealloc new delete";
    let is_allocator = |frame| {
        let name = &*selection.function(frame).name;
        let prefixes = ["__GI_", "__libc_", "__rust_", "_rjem_", "je_", "tc_", "mi_", "operator "];
        let name = prefixes.iter().fold(name, |name, prefix| name.trim_start_matches(prefix));
        FUNCTIONS.split(' ').any(|known| known == name.trim_end_matches("[]"))
    };
    selection.frames(context).take(DEPTH).any(is_allocator)
        && allocates_for_program(selection, context)
}

#[test]
fn io_is_known_under_the_librarys_own_names() {
    for name in ["__GI___libc_write", "__libc_pwrite64", "_IO_new_fclose", "__fprintf_chk", "fsync"]
    {
        assert!(is_io(name), "{name}");
    }
    for name in ["snprintf", "__vfprintf_internal", "malloc", "pthread_self"] {
        assert!(!is_io(name), "{name}");
    }
}
