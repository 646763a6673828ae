//! Files, with no allocation and no call of libc.

use std::ffi::{CStr, c_int};
use std::ptr::NonNull;

use nix::errno::Errno;

use super::memory::map;
use super::syscall;

pub fn stat(path: &CStr) -> Option<libc::stat> {
    let mut status = std::mem::MaybeUninit::uninit();
    // SAFETY: the path ends in a zero, and the kernel fills `status` if it succeeds.
    unsafe {
        syscall!(SYS_newfstatat, libc::AT_FDCWD, path.as_ptr(), status.as_mut_ptr()).ok()?;
        Some(status.assume_init())
    }
}

pub fn stat_descriptor(descriptor: c_int) -> Option<libc::stat> {
    let mut status = std::mem::MaybeUninit::uninit();
    // SAFETY: the kernel fills `status` if it succeeds.
    unsafe {
        syscall!(SYS_fstat, descriptor, status.as_mut_ptr()).ok()?;
        Some(status.assume_init())
    }
}

/// Returns the length of the target, which it ends with a zero.
pub fn read_link(link: &CStr, buffer: &mut [u8]) -> Option<usize> {
    let (start, room) = (buffer.as_mut_ptr(), buffer.len() - 1);
    // SAFETY: the name ends in a zero, and the kernel writes within the buffer.
    let length = unsafe { syscall!(SYS_readlinkat, libc::AT_FDCWD, link.as_ptr(), start, room) };
    length.ok().inspect(|&length| buffer[length] = 0)
}

/// Whether the real user may use `path` in this way. Only that user's rights are sure to survive an
/// `exec`.
pub fn may_access(path: &CStr, mode: c_int) -> bool {
    // SAFETY: the path ends in a zero.
    unsafe { syscall!(SYS_faccessat, libc::AT_FDCWD, path.as_ptr(), mode) }.is_ok()
}

/// A file descriptor. The agent holds one only for moments, since the descriptor table is the
/// program's.
pub struct File(pub c_int);

impl File {
    pub fn open(path: &CStr, access: c_int) -> Option<Self> {
        let flags = access | libc::O_CLOEXEC;
        // SAFETY: the path ends in a zero.
        let descriptor = unsafe { syscall!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags) };
        Some(Self(descriptor.ok()? as c_int))
    }

    pub fn read_at<'a>(&self, offset: u64, buffer: &'a mut [u8]) -> &'a [u8] {
        // SAFETY: the kernel writes within the buffer.
        let read =
            unsafe { syscall!(SYS_pread64, self.0, buffer.as_mut_ptr(), buffer.len(), offset) };
        &buffer[..read.unwrap_or(0)]
    }

    pub fn length(&self) -> Option<usize> {
        // SAFETY: the arguments are numbers.
        unsafe { syscall!(SYS_lseek, self.0, 0, libc::SEEK_END) }.ok()
    }

    pub fn map_shared(&self, length: usize) -> Result<NonNull<u8>, Errno> {
        map(length, libc::MAP_SHARED, self.0)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall!(SYS_close, self.0) };
    }
}

/// Joins `parts` into a C string in `buffer`, unless they do not fit.
pub fn join<'a, 'b>(
    buffer: &'a mut [u8],
    parts: impl IntoIterator<Item = &'b [u8]>,
) -> Option<&'a CStr> {
    let mut length = 0;
    for part in parts.into_iter().chain([&b"\0"[..]]) {
        buffer.get_mut(length..length + part.len())?.copy_from_slice(part);
        length += part.len();
    }
    CStr::from_bytes_until_nul(buffer).ok()
}
