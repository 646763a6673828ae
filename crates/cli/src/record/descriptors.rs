//! Leaving the inherited descriptors to the program, so that closing one has the same effect as
//! without lockprof.

use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicU8, Ordering};

/// One bit for each standard stream. Relaxed: it is written before `main`.
static CLOSED_AT_START: AtomicU8 = AtomicU8::new(0);

/// Rust's runtime opens `/dev/null` for a closed stream before `main`.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_CLOSED: extern "C" fn() = {
    extern "C" fn note() {
        let closed = (0..3).filter(|&stream| flags(stream) < 0);
        CLOSED_AT_START.store(closed.map(|stream| 1 << stream).sum(), Ordering::Relaxed);
    }
    note
};

fn flags(descriptor: RawFd) -> libc::c_int {
    // SAFETY: only asks.
    unsafe { libc::fcntl(descriptor, libc::F_GETFD) }
}

/// For the child, between `fork` and `exec`.
pub fn close_as_inherited() {
    for stream in (0..3).filter(|stream| CLOSED_AT_START.load(Ordering::Relaxed) >> stream & 1 != 0)
    {
        // SAFETY: nothing in the child uses the standard streams.
        unsafe { libc::close(stream) };
    }
}

/// Replaces each inherited descriptor with `/dev/null`, except standard error, terminals and
/// whatever `output` is. Returns whether any that it replaced was not a standard stream.
pub fn release(output: Option<&Path>) -> bool {
    let (Ok(null), Ok(listing)) = (File::open("/dev/null"), Path::new("/proc/self/fd").read_dir())
    else {
        return false;
    };
    let output = output.and_then(|path| path.metadata().ok()).map(|file| (file.dev(), file.ino()));
    let mut had_more = false;
    for entry in listing.flatten() {
        let number = entry.file_name().to_str().and_then(|name| name.parse().ok());
        // The recorder's own descriptors all close on `exec`.
        let Some(descriptor) = number.filter(|&number| number != 2 && flags(number) == 0) else {
            continue;
        };
        let is_wanted = |file: std::fs::Metadata| {
            file.file_type().is_char_device() || output == Some((file.dev(), file.ino()))
        };
        if !entry.path().metadata().is_ok_and(is_wanted) {
            // SAFETY: nothing here owns the descriptor, and its number stays taken.
            unsafe { libc::dup2(null.as_raw_fd(), descriptor) };
            had_more |= descriptor > 2;
        }
    }
    had_more
}
