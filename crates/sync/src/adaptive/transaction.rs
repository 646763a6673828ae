//! TL2: reads are checked against a clock as they are made, and writes wait for the commit.
//!
//! Each lock has its own clock. A commit locks the cells that it writes, advances the clocks, checks
//! that what it read is unchanged, and writes. Advancing is `AcqRel`, so of two commits the later sees
//! the cells that the earlier has locked, and so does any transaction that starts from its reading.

use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use smallvec::SmallVec;

use super::cell::Slot;
use super::gate::Permit;
use super::primitives::sync::atomic::AtomicU64;

const WRITING: u64 = 1;
/// Finding a write takes time in proportion to their number, so a section with more writes than
/// this runs under the mutex.
const MAX_WRITES: usize = 256;

pub enum Failure {
    Conflict,
    NeedsMutex,
}

/// A lock that the transaction has entered.
struct Entered<'a> {
    number: u64,
    clock: &'a AtomicU64,
    /// The latest stamp that the transaction may read from this lock's cells. During the commit, it
    /// is the stamp that it writes.
    stamp: u64,
    _pass: Permit<'a>,
}

#[derive(Default)]
pub struct Transaction<'a> {
    locks: SmallVec<[Entered<'a>; 2]>,
    /// The cells that were read, each with the stamp that it had.
    reads: SmallVec<[(&'a Slot, u64); 16]>,
    /// The cells to be written, each with its new value.
    writes: SmallVec<[(&'a Slot, u64); 8]>,
    /// A Bloom filter of the writes, so that most reads need not search them.
    written: u64,
}

#[inline]
fn bit(slot: &Slot) -> u64 {
    1 << (ptr::from_ref(slot).addr() / size_of::<Slot>() % 64)
}

impl<'a> Transaction<'a> {
    pub fn has_entered(&self, number: u64) -> bool {
        self.locks.iter().any(|lock| lock.number == number)
    }

    /// Enters another lock. That lock's cells are read as of this moment, so the earlier reads are
    /// checked to be still valid.
    #[inline]
    pub fn enter(
        &mut self,
        number: u64,
        clock: &'a AtomicU64,
        permit: Permit<'a>,
    ) -> Result<(), Failure> {
        self.locks.push(Entered { number, clock, stamp: clock.load(Acquire), _pass: permit });
        let holds = |&(slot, stamp): &(&Slot, u64)| slot.stamp.load(Acquire) == stamp;
        if self.reads.iter().all(holds) { Ok(()) } else { Err(Failure::Conflict) }
    }

    #[inline]
    fn stamp_of(&self, slot: &Slot) -> u64 {
        self.locks.iter().find(|lock| lock.number == slot.owner).map_or(0, |lock| lock.stamp)
    }

    #[inline]
    fn find_write(&self, slot: &Slot) -> Option<usize> {
        let search = || self.writes.iter().rposition(|&(known, _)| ptr::eq(known, slot));
        (self.written & bit(slot) != 0).then(search).flatten()
    }

    /// Acquire pairs with the Release in `commit`: to see a new value is to see that the stamp has moved.
    #[inline]
    pub fn read(&mut self, slot: &'a Slot) -> Result<u64, Failure> {
        if let Some(index) = self.find_write(slot) {
            return Ok(self.writes[index].1);
        }
        let (stamp, bits) = (slot.stamp.load(Acquire), slot.bits.load(Acquire));
        if stamp & WRITING != 0 || stamp > self.stamp_of(slot) || slot.stamp.load(Relaxed) != stamp
        {
            return Err(Failure::Conflict);
        }
        self.reads.push((slot, stamp));
        Ok(bits)
    }

    #[inline]
    pub fn write(&mut self, slot: &'a Slot, bits: u64) -> Result<(), Failure> {
        match self.find_write(slot) {
            Some(index) => self.writes[index].1 = bits,
            None if self.writes.len() == MAX_WRITES => return Err(Failure::NeedsMutex),
            None => self.writes.push((slot, bits)),
        }
        self.written |= bit(slot);
        Ok(())
    }

    pub fn commit(&mut self) -> Result<(), Failure> {
        if self.writes.is_empty() {
            return Ok(());
        }
        let lock =
            |&&(slot, _): &&(&Slot, u64)| slot.stamp.fetch_or(WRITING, Acquire) & WRITING == 0;
        let locked = self.writes.iter().take_while(lock).count();
        let is_valid = locked == self.writes.len() && {
            self.locks.iter_mut().for_each(|lock| lock.stamp = lock.clock.fetch_add(2, AcqRel) + 2);
            self.reads.iter().all(|&(slot, stamp)| match slot.stamp.load(Acquire) {
                now if now == stamp | WRITING => self.find_write(slot).is_some(),
                now => now == stamp,
            })
        };
        for &(slot, bits) in &self.writes[..locked] {
            if is_valid {
                slot.bits.store(bits, Release);
                slot.stamp.store(self.stamp_of(slot), Release);
            } else {
                slot.stamp.fetch_and(!WRITING, Release);
            }
        }
        if is_valid { Ok(()) } else { Err(Failure::Conflict) }
    }
}
