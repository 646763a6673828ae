//! What a section was seen to do that skipping it may break.

use lockprof_profile::file::Metric;

use crate::Selection;
use crate::names::base_name;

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

/// Whether the stack of a sample of work is inside such a call. This finds I/O that never sleeps.
pub fn is_in_io(selection: &Selection, context: u32) -> bool {
    let in_libc = |&frame: &u32| {
        selection.module(frame).is_some_and(|path| base_name(path).starts_with("libc.so"))
    };
    selection
        .frames(context)
        .take_while(in_libc)
        .any(|frame| is_io(&selection.function(frame).name))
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
