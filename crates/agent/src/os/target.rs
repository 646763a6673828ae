//! Whether the agent can be loaded into a program. The recorder process asks before a run, and the
//! agent before each `exec`, so nothing here allocates.

use std::ffi::CStr;

use lockprof_profile::live::Obstacle;

use super::linked::Note;
use super::{File, syscall};
use crate::arch::ELF_MACHINE;
use crate::os;

/// The kernel follows this many `#!` lines.
const MAX_SCRIPT_DEPTH: u32 = 4;

fn is_executable(path: &CStr) -> bool {
    os::may_access(path, libc::X_OK)
        && os::stat(path).is_some_and(|file| file.st_mode & libc::S_IFMT == libc::S_IFREG)
}

/// The file that `execvp` would run for `name`.
pub fn search<'a>(name: &'a CStr, buffer: &'a mut [u8]) -> Option<&'a CStr> {
    if name.to_bytes().contains(&b'/') {
        return Some(name);
    }
    // SAFETY: the name ends in a zero, and so does what `getenv` returns.
    let path = unsafe { libc::getenv(c"PATH".as_ptr()).as_ref().map(|at| CStr::from_ptr(at)) };
    let directories = path.unwrap_or(c"/bin:/usr/bin").to_bytes().split(|&byte| byte == b':');
    let mut candidates = directories.map(|directory| {
        [if directory.is_empty() { b"." } else { directory }, b"/", name.to_bytes()]
    });
    let found = candidates.find(|&parts| os::join(buffer, parts).is_some_and(is_executable))?;
    os::join(buffer, found)
}

/// What would keep the agent out of the program at `path`, or out of its interpreter.
pub fn obstacle(path: &CStr) -> Option<Obstacle> {
    inspect(path, MAX_SCRIPT_DEPTH)
}

fn inspect(path: &CStr, depth: u32) -> Option<Obstacle> {
    if !is_executable(path) {
        return None;
    }
    // A program can be executable without being readable.
    let file = File::open(path, libc::O_RDONLY);
    let mut head = [0; 256];
    let head = file.as_ref().map_or(&[][..], |file| file.read_at(0, &mut head));
    if let Some(line) = head.strip_prefix(b"#!") {
        let interpreter = line.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
        return inspect(os::join(&mut [0; 256], [interpreter])?, depth.checked_sub(1)?);
    }
    file.and_then(|file| in_elf(&file, head))
        .or_else(|| gains_privileges(path).then_some(Obstacle::Privileged))
}

fn number(bytes: &[u8], range: std::ops::Range<usize>) -> Option<u64> {
    Some(bytes.get(range)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

/// If these ELF notes show that a static program has the agent, the magic number of the live tables
/// that this agent writes.
fn linked_agent(file: &File, offset: u64, length: u64) -> Option<u64> {
    let mut buffer = [0; 512];
    let notes = file.read_at(offset, &mut buffer[..length.min(512) as usize]);
    let value =
        notes.windows(Note::NAME.len()).position(|name| name == Note::NAME)? + Note::NAME.len();
    number(notes, value..value + 8)
}

fn in_elf(file: &File, head: &[u8]) -> Option<Obstacle> {
    if *head.strip_prefix(b"\x7fELF")?.first()? == libc::ELFCLASS32 {
        return Some(Obstacle::Bits32);
    }
    if number(head, 18..20)? != ELF_MACHINE.into() {
        return Some(Obstacle::OtherProcessor);
    }
    let (first, size, count) =
        (number(head, 32..40)?, number(head, 54..56)?, number(head, 56..58)?);
    let mut buffer = [0; 256];
    let (mut dynamic, mut linked) = (None, None);
    for index in 0..count {
        let header = file.read_at(first.saturating_add(index * size), &mut buffer[..56]);
        let (kind, offset) = (number(header, 0..4)? as u32, number(header, 8..16)?);
        if kind == libc::PT_NOTE {
            linked = linked.or(linked_agent(file, offset, number(header, 32..40)?));
        }
        if kind == libc::PT_INTERP {
            let loader = CStr::from_bytes_until_nul(file.read_at(offset, &mut buffer)).ok()?;
            let name = loader.to_bytes().rsplit(|&byte| byte == b'/').next()?;
            return name.starts_with(b"ld-musl").then_some(Obstacle::Musl);
        }
        dynamic = dynamic.or((kind == libc::PT_DYNAMIC).then_some(offset));
    }
    if let Some(live_magic) = linked {
        return (live_magic != Note::LIVE_MAGIC).then_some(Obstacle::OtherAgent);
    }
    // The loader itself, run as a command, has no `PT_INTERP` either. Unlike a static PIE, it has a
    // `DT_SONAME`.
    const DT_SONAME: u64 = 14;
    let entries = dynamic.map_or(&[][..], |offset| file.read_at(offset, &mut buffer));
    let is_loader = entries.chunks_exact(16).any(|entry| number(entry, 0..8) == Some(DT_SONAME));
    (!is_loader).then_some(Obstacle::Static)
}

/// The loader ignores `LD_PRELOAD` in a program that starts with more rights than its parent.
fn gains_privileges(path: &CStr) -> bool {
    let Some(file) = os::stat(path) else { return false };
    let has = |bits| file.st_mode & bits == bits;
    // SAFETY: the strings end in zeros, and a null buffer asks only for the attribute's size.
    unsafe {
        let capabilities = c"security.capability".as_ptr();
        has(libc::S_ISUID) && file.st_uid != libc::getuid()
            || has(libc::S_ISGID | libc::S_IXGRP) && file.st_gid != libc::getgid()
            || libc::getuid() != 0 && syscall!(SYS_getxattr, path.as_ptr(), capabilities).is_ok()
    }
}
