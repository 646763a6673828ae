//! Which file, and where in it, an address of shared memory is. That identifies a lock in every
//! process that has it mapped.
//!
//! The answers come from `/proc/self/maps`, and are kept until the program unmaps the memory.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{File, mask_signals, stat_descriptor};

/// Past this many readings of the file, a new address is taken to be private.
const MAX_READINGS: usize = 4096;
/// In place of a start, while an entry is being written.
const BUSY: u64 = u64::MAX;

/// An entry is valid if its start is the same before and after the rest is read. `SeqCst` keeps that order.
struct Known {
    start: AtomicU64,
    end: AtomicU64,
    /// Zero for private memory.
    object: AtomicU64,
    offset: AtomicU64,
}

static KNOWN: [Known; 128] = [const {
    let [start, end, object, offset] = [const { AtomicU64::new(0) }; _];
    Known { start, end, object, offset }
}; _];
/// Relaxed: it only chooses the entry to write, and bounds a search.
static READINGS: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, PartialEq)]
struct Mapping {
    range: Range<u64>,
    object: u64,
    offset: u64,
}

fn known() -> impl Iterator<Item = &'static Known> {
    KNOWN.iter().take(READINGS.load(Relaxed))
}

/// A hash of the file's identity, and the offset of `address` in it. `None` if the memory is private.
pub fn locate(address: u64) -> Option<(u64, u64)> {
    let recall = |known: &Known| {
        let range = known.start.load(SeqCst)..known.end.load(SeqCst);
        range.contains(&address).then_some(())?;
        let (object, offset) = (known.object.load(SeqCst), known.offset.load(SeqCst));
        (known.start.load(SeqCst) == range.start).then_some(Mapping { range, object, offset })
    };
    let Mapping { range, object, offset } = known().find_map(recall).or_else(|| learn(address))?;
    (object != 0).then(|| (object, offset + (address - range.start)))
}

/// The program is about to unmap these addresses.
pub fn forget(range: Range<u64>) {
    for known in known() {
        if known.start.load(SeqCst) < range.end && range.start < known.end.load(SeqCst) {
            known.end.store(0, SeqCst);
        }
    }
}

/// A hash that is never zero, and whose bits all differ from one object to another.
pub fn object(device: u64, inode: u64) -> u64 {
    let mix = |bits: u64| (bits ^ bits >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mix(mix(mix(device) ^ inode)) | 1 << 63
}

#[cold]
fn learn(address: u64) -> Option<Mapping> {
    let count = READINGS.fetch_update(Relaxed, Relaxed, |n| (n < MAX_READINGS).then_some(n + 1));
    let entry = &KNOWN[count.ok()? % KNOWN.len()];
    // A signal handler could jump out of the search, and leave its file open.
    let mask = mask_signals(libc::SIG_BLOCK, u64::MAX);
    let mapping =
        search(address).unwrap_or(Mapping { range: address..address + 1, object: 0, offset: 0 });
    mask_signals(libc::SIG_SETMASK, mask);
    if entry.start.swap(BUSY, SeqCst) != BUSY {
        entry.object.store(mapping.object, SeqCst);
        entry.offset.store(mapping.offset, SeqCst);
        entry.end.store(mapping.range.end, SeqCst);
        entry.start.store(mapping.range.start, SeqCst);
    }
    Some(mapping)
}

fn search(address: u64) -> Option<Mapping> {
    let file = File::open(c"/proc/thread-self/maps", libc::O_RDONLY)?;
    let identity = |file: &File| stat_descriptor(file.0).map(|it| (it.st_dev, it.st_ino));
    let (opened, found) = (identity(&file), search_in(&file, address));
    // Another thread may have put a file of its own at this number.
    if identity(&file) != opened {
        std::mem::forget(file);
    }
    found
}

/// The buffers are small, since the program's stack may be.
fn search_in(file: &File, address: u64) -> Option<Mapping> {
    let (mut buffer, mut line, mut length, mut position) = ([0; 512], [0; 112], 0, 0);
    while let bytes @ [_, ..] = file.read_at(position, &mut buffer) {
        position += bytes.len() as u64;
        for &byte in bytes {
            if byte != b'\n' {
                line.get_mut(length)
                    .map(|place| (*place, length) = (byte, length + 1))
                    .unwrap_or(());
            } else if let Some(found) = parse(&line[..std::mem::take(&mut length)])
                .filter(|one| one.range.contains(&address))
            {
                return Some(found);
            }
        }
    }
    None
}

fn parse(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.split(|&byte| byte == b' ').map(|field| str::from_utf8(field).ok());
    let [range, access, offset, device, inode] = [(); 5].map(|()| fields.next().flatten());
    let number = |text: &str| u64::from_str_radix(text, 16).ok();
    let ((start, end), (major, minor)) = (range?.split_once('-')?, device?.split_once(':')?);
    let file = object(number(major)? << 32 | number(minor)?, inode?.parse().ok()?);
    Some(Mapping {
        range: number(start)?..number(end)?,
        object: if access?.ends_with('s') { file } else { 0 },
        offset: number(offset?)?,
    })
}

#[test]
fn two_mappings_of_one_file_agree() {
    // SAFETY: the name is a string, and the descriptor is new.
    let file = File(unsafe { libc::memfd_create(c"shared".as_ptr(), 0) });
    let [one, other] = [(); 2].map(|()| file.map_shared(8192).unwrap().as_ptr() as u64);
    assert!(locate(one + 4100).is_some_and(|place| place.1 == 4100));
    assert_eq!(locate(one + 4100), locate(other + 4100));
    assert_eq!(locate(&raw const file as u64), None);
}
