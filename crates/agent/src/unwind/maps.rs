//! The file behind an address, for modules that the loader knows by no name or a relative one.

use std::ffi::CStr;

use crate::sys::{self, File};

/// Holds a line of `/proc/self/maps`.
pub const LINE_BYTES: usize = libc::PATH_MAX as usize + 128;

pub fn path_of(address: u64, buffer: &mut [u8; LINE_BYTES]) -> Option<&CStr> {
    // The main thread's directory is empty once that thread has ended.
    let maps = File::open(c"/proc/thread-self/maps", libc::O_RDONLY)?;
    let (mut line, mut length) = ([0; LINE_BYTES], 0);
    let (mut chunk, mut offset) = ([0; 1024], 0);
    loop {
        let bytes = Some(maps.read_at(offset, &mut chunk)).filter(|bytes| !bytes.is_empty())?;
        offset += bytes.len() as u64;
        for &byte in bytes {
            if byte != b'\n' {
                *line.get_mut(length)? = byte;
                length += 1;
            } else if let Some(path) = path_in(&line[..std::mem::take(&mut length)], address) {
                return sys::join(buffer, [path]);
            }
        }
    }
}

fn path_in(line: &[u8], address: u64) -> Option<&[u8]> {
    let mut fields = line.split(|byte| b"- ".contains(byte));
    let mut number = || u64::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
    let range = number()?..number()?;
    let path = &line[line.iter().position(|&byte| byte == b'/')?..];
    range.contains(&address).then_some(path)
}

#[test]
fn finds_the_running_executable() {
    let mut buffer = [0; LINE_BYTES];
    let found = path_of(path_of as *const () as u64, &mut buffer).unwrap();
    assert_eq!(found.to_str().ok(), std::env::current_exe().unwrap().to_str());
}
