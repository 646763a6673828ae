//! The file of a module that the loader knows by no name or a relative one.
//!
//! This reads links and opens nothing, since a descriptor taken at a random moment would race with
//! the program's.

use std::ffi::CStr;
use std::io::Write;

use super::Image;
use crate::arch::PAGE_BYTES;
use crate::sys::{self, syscall};

/// Returns the length of the target, which it ends with a zero.
fn read_link(
    link: std::fmt::Arguments,
    buffer: &mut [u8; libc::PATH_MAX as usize],
) -> Option<usize> {
    let mut name = [0; 80];
    (&mut name[..79]).write_fmt(link).ok()?;
    // SAFETY: the name ends in a zero, and the kernel writes within the buffer.
    let length = unsafe {
        syscall!(
            SYS_readlinkat,
            libc::AT_FDCWD,
            name.as_ptr(),
            buffer.as_mut_ptr(),
            buffer.len() - 1
        )
    }
    .ok()?;
    buffer[length] = 0;
    Some(length)
}

pub fn path_of(
    image: Image,
    is_executable: bool,
    buffer: &mut [u8; libc::PATH_MAX as usize],
) -> Option<&CStr> {
    // The process's own directory is empty once its main thread has ended.
    let (tid, page) = (sys::tid(), PAGE_BYTES as u64);
    // A mapping is named by its bounds, which are a segment's unless the kernel has joined two.
    let mut mappings =
        image.loaded().map(|range| (range.start & !(page - 1), range.end.next_multiple_of(page)));
    let mapped = mappings.find_map(|(start, end)| {
        read_link(format_args!("/proc/{tid}/map_files/{start:x}-{end:x}"), buffer)
    });
    mapped.or_else(|| {
        is_executable.then(|| read_link(format_args!("/proc/thread-self/exe"), buffer))?
    })?;
    CStr::from_bytes_until_nul(buffer).ok()
}

#[test]
fn finds_the_running_executable() {
    let image = super::image(path_of as *const () as u64).unwrap();
    let mut buffer = [0; _];
    let found = path_of(image, false, &mut buffer).unwrap();
    assert_eq!(found.to_str().ok(), std::env::current_exe().unwrap().to_str());
}
