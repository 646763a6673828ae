//! The locks that a thread holds, innermost last.
//!
//! Only the owner changes the stack, except that a thread which releases a lock for it blanks that
//! entry. Orderings are `Relaxed`: to other threads this is only a hint of what the owner is doing.

use std::cell::Cell;
use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use lockprof_profile::live::{self, Account};

use crate::os;
use crate::shared::address::LockAddress;
use crate::shared::ledger::Reading;

pub const CAPACITY: usize = 16;
/// Set in the address of a hold that has a [`Note`], so that the fast path does not match it.
const NOTED: u64 = 1 << 63;

/// A lock's address, and the return address of the call that took it.
type Entry = (AtomicU64, Cell<u64>);

/// Extra data that only some holds have.
#[derive(Clone, Copy, Default)]
pub struct Note {
    /// For a reader, the reading of the lock's accumulator when the reader took the lock.
    pub reading: Option<Reading>,
    pub timer: Option<HoldTimer>,
}

/// The clocks and counters at the start of a hold that is being timed.
#[derive(Clone, Copy)]
pub struct HoldTimer {
    pub account: live::Entry<'static, Account>,
    /// The timed hold stands for `stride` sampled acquisitions, and each of those for `count`
    /// holds.
    pub stride: u64,
    pub count: u64,
    pub usage: os::Usage,
    pub work: u64,
    pub waits: u64,
    pub transfers: u8,
    pub since: u64,
}

/// A hold that has ended.
#[derive(Clone, Copy, Default)]
pub struct Hold {
    /// The return address of the call that took the lock.
    pub taken_at: Option<u64>,
    pub note: Note,
}

#[derive(Default)]
#[repr(align(64))]
pub struct Holds {
    depth: AtomicUsize,
    entries: [Entry; CAPACITY],
    notes: [Cell<Note>; CAPACITY],
    /// Holds for which there was no room.
    untracked: Cell<usize>,
}

impl Holds {
    // For the hooks that are written in assembly.
    pub const DEPTH_OFFSET: usize = offset_of!(Self, depth);
    pub const ENTRY_BYTES: usize = size_of::<Entry>();
    pub const ENTRY_OFFSETS: [usize; 2] = [
        offset_of!(Self, entries) + offset_of!(Entry, 0),
        offset_of!(Self, entries) + offset_of!(Entry, 1),
    ];

    /// The depth grows first, so that a signal handler's locks go above this entry.
    #[inline(always)]
    pub fn push(&self, lock: LockAddress, return_address: u64) {
        let depth = self.depth.load(Relaxed);
        let Some((address, taken_at)) = self.entries.get(depth) else {
            return self.push_when_full(lock, return_address);
        };
        self.depth.store(depth + 1, Relaxed);
        address.store(lock.bits(), Relaxed);
        taken_at.set(return_address);
    }

    #[cold]
    #[inline(never)]
    fn push_when_full(&self, lock: LockAddress, return_address: u64) {
        match self.position(0) {
            Some(blank) => {
                self.remove_at(blank);
                self.push(lock, return_address);
            }
            None => self.untracked.set(self.untracked.get() + 1),
        }
    }

    /// Ends the hold of `lock` if it is the innermost and has no note.
    #[inline(always)]
    pub fn pop(&self, lock: LockAddress) -> bool {
        let top = self.depth.load(Relaxed).wrapping_sub(1);
        let is_top = self.entries.get(top).is_some_and(|top| top.0.load(Relaxed) == lock.bits());
        if is_top {
            self.depth.store(top, Relaxed);
        }
        is_top
    }

    /// Ends the hold of `lock`. Returns `None` if this thread cannot have taken it.
    pub fn remove(&self, lock: LockAddress) -> Option<Hold> {
        if let Some(index) = self.position(lock.bits()) {
            return Some(self.remove_at(index));
        }
        self.untracked.set(self.untracked.get().checked_sub(1)?);
        Some(Hold::default())
    }

    /// `lock` is being destroyed, perhaps without an unlock.
    #[inline]
    pub fn forget(&self, lock: LockAddress) {
        if let Some(index) = self.position(lock.bits()) {
            self.remove_at(index);
        }
    }

    /// Another thread has released `lock`. Returns whether the hold was here.
    pub fn disown(&self, lock: LockAddress) -> bool {
        self.position(lock.bits()).map(|index| self.entries[index].0.store(0, Relaxed)).is_some()
    }

    /// Changes the note of the innermost hold of `lock`.
    pub fn annotate(&self, lock: LockAddress, change: impl FnOnce(&mut Note)) {
        if let Some(index) = self.position(lock.bits()) {
            let mut note = self.note(index);
            change(&mut note);
            self.notes[index].set(note);
            self.entries[index].0.store(lock.bits() | NOTED, Relaxed);
        }
    }

    /// The locks that are held, innermost first.
    pub fn locks(&self) -> impl Iterator<Item = LockAddress> {
        self.addresses().rev().filter_map(LockAddress::from_bits)
    }

    /// As [`Self::locks`], each with the return address of the call that took it.
    pub fn each(&self) -> impl Iterator<Item = (LockAddress, u64)> {
        (0..self.depth.load(Relaxed)).rev().filter_map(|index| self.entry(index))
    }

    /// The section that the thread is in or, if it is in none, the last that it left.
    #[inline]
    pub fn latest(&self) -> Option<(LockAddress, u64)> {
        self.entry(self.depth.load(Relaxed).saturating_sub(1))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.depth.load(Relaxed) == 0
    }

    #[inline]
    fn entry(&self, index: usize) -> Option<(LockAddress, u64)> {
        let (address, taken_at) = self.entries.get(index)?;
        Some((LockAddress::from_bits(address.load(Relaxed) & !NOTED)?, taken_at.get()))
    }

    pub fn depth_of(&self, lock: LockAddress) -> usize {
        self.locks().filter(|&held| held == lock).count()
    }

    pub fn clear(&self) {
        self.depth.store(0, Relaxed);
        self.entries[0].0.store(0, Relaxed);
        self.untracked.set(0);
    }

    fn addresses(&self) -> impl DoubleEndedIterator<Item = u64> + ExactSizeIterator {
        let entries = self.entries.iter().take(self.depth.load(Relaxed));
        entries.map(|(address, _)| address.load(Relaxed) & !NOTED)
    }

    #[inline]
    fn position(&self, bits: u64) -> Option<usize> {
        self.addresses().rposition(|address| address == bits)
    }

    fn note(&self, index: usize) -> Note {
        let is_noted = self.entries[index].0.load(Relaxed) & NOTED != 0;
        if is_noted { self.notes[index].get() } else { Note::default() }
    }

    fn remove_at(&self, index: usize) -> Hold {
        let hold = Hold { taken_at: Some(self.entries[index].1.get()), note: self.note(index) };
        let depth = self.depth.load(Relaxed).min(CAPACITY);
        for above in index + 1..depth {
            let (from, to) = (&self.entries[above], &self.entries[above - 1]);
            self.notes[above - 1].set(self.note(above));
            to.0.store(from.0.load(Relaxed), Relaxed);
            to.1.set(from.1.get());
        }
        self.depth.store(depth.saturating_sub(1), Relaxed);
        hold
    }
}

#[test]
fn holds_end_in_any_order_and_beyond_the_capacity() {
    use lockprof_profile::live::LockKind;

    let lock = |number: usize| LockAddress::new(LockKind::Spin, (number + 1) as *const u8);
    let holds = Holds::default();
    (0..CAPACITY + 2).for_each(|number| holds.push(lock(number), number as u64));
    assert!(holds.disown(lock(3)) && !holds.disown(lock(3)));
    holds.push(lock(99), 99);
    holds.annotate(lock(99), |_| {});
    assert!(!holds.pop(lock(99)) && !holds.pop(lock(0)));
    for number in (0..CAPACITY + 2).chain([99]).filter(|&number| number != 3) {
        let tracked = !(CAPACITY..CAPACITY + 2).contains(&number);
        assert_eq!(holds.remove(lock(number)).unwrap().taken_at, tracked.then_some(number as u64));
    }
    assert!(holds.remove(lock(0)).is_none() && holds.locks().next().is_none());
}
