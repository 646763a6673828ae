//! Which file a module was mapped from. The path by which it was loaded may name another by now.
//!
//! This reads links and opens nothing, since a descriptor taken at a random moment would race with
//! the program's.

use std::ffi::CStr;
use std::io::Write;

use crate::os::loader::Image;
use crate::os::{self, read_link};

pub type PathBuffer = [u8; libc::PATH_MAX as usize];

const EXECUTABLE: &CStr = c"/proc/thread-self/exe";
/// What the kernel adds to the path of a file that has been deleted or replaced.
const DELETED: &[u8] = b" (deleted)";

/// Distinguishes a file from its replacements, and from itself after a change.
#[derive(Clone, Copy, PartialEq)]
pub struct FileStamp {
    pub inode: u64,
    pub size: u64,
    /// Seconds and nanoseconds.
    pub modified: (u64, u64),
}

impl FileStamp {
    pub fn of(path: &CStr) -> Option<Self> {
        let file = os::stat(path)?;
        let modified = (file.st_mtime as u64, file.st_mtime_nsec as u64);
        Some(Self { inode: file.st_ino, size: file.st_size as u64, modified })
    }
}

/// The path that the module's file has or last had, and its stamp if that can still be read.
pub fn mapped_file(
    image: Image,
    is_executable: bool,
    buffer: &mut PathBuffer,
) -> Option<(&CStr, Option<FileStamp>)> {
    // The process's own directory is empty once its main thread has ended.
    let (tid, page, mut name) = (os::tid(), os::page_bytes() as u64, [0; 80]);
    // A mapping is named by its bounds, which are a segment's unless the kernel has joined two.
    let mapped = image.loaded().find_map(|range| {
        let (start, end) = (range.start & !(page - 1), range.end.next_multiple_of(page));
        write!(&mut name[..], "/proc/{tid}/map_files/{start:x}-{end:x}\0").ok()?;
        read_link(CStr::from_bytes_until_nul(&name).ok()?, buffer)
    });
    let (link, length) = match mapped {
        Some(length) => (CStr::from_bytes_until_nul(&name).ok()?, length),
        None => (EXECUTABLE, is_executable.then(|| read_link(EXECUTABLE, buffer))??),
    };
    // If the link is the same afterwards, the file was not replaced in between.
    let stamp = FileStamp::of(CStr::from_bytes_until_nul(buffer).ok()?);
    let stamp = match read_link(link, buffer)? {
        again if buffer[..again].ends_with(DELETED) => {
            buffer[again - DELETED.len()] = 0;
            // Only root may follow a mapping's link. The `exe` link leads to the loader if the
            // loader was run as the command.
            // SAFETY: always safe to call.
            let is_command = is_executable && unsafe { libc::getauxval(libc::AT_BASE) } != 0;
            FileStamp::of(if is_command { EXECUTABLE } else { link })
        }
        again => stamp.filter(|_| again == length),
    };
    Some((CStr::from_bytes_until_nul(buffer).ok()?, stamp))
}

#[test]
fn finds_the_running_executable() {
    let image = os::loader::image(mapped_file as *const () as u64).unwrap();
    let mut buffer = [0; _];
    let (path, stamp) = mapped_file(image, false, &mut buffer).unwrap();
    assert_eq!(path.to_str().ok(), std::env::current_exe().unwrap().to_str());
    assert!(stamp.is_some() && stamp == FileStamp::of(EXECUTABLE));
}
