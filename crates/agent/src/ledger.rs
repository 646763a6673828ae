//! The blame ledger: how much waiting each contended lock has caused since it last changed hands.
//!
//! A lock has an entry only while it has waiters or unclaimed waiting, so a new lock cannot
//! inherit from a dead one. An entry is one 128-bit atomic: the address, the number of waiters,
//! and an offset such that `waiters * now + offset` is what is owed.
//!
//! | event | waiters | what is owed |
//! |---|---|---|
//! | a wait begins | one more | stays |
//! | a wait gives up | one fewer | stays, for the holder |
//! | the lock is released | | goes to the holder, as blame |
//! | the lock is taken | one fewer, if the taker waited | is hand-off |
//!
//! A wait is timed by the same two clock readings that move its entry, so what is handed out adds
//! up to what was waited. Each change loads the entry, reads the clock, then swaps: if the swap
//! succeeds, no later reading got in first.
//!
//! Orderings are `Relaxed` because an entry is complete in itself and guards no other memory.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU128;

use crate::sys::Pages;

const BUCKET_BITS: u32 = 12;
const WAITER_BITS: u32 = 17;
const MAX_WAITERS: u64 = (1 << WAITER_BITS) - 1;

pub static LEDGER: Pages<Ledger> = Pages(Ledger::new());

/// The address of a lock.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(transparent)]
pub struct LockAddress(pub u64);

impl LockAddress {
    #[inline(always)]
    pub fn bucket(self) -> usize {
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKET_BITS)) as usize
    }

    /// Locks are four-byte aligned, and user addresses have 47 bits.
    fn key(self) -> u64 {
        (self.0 >> 2) & (u64::MAX >> (WAITER_BITS + 1))
    }
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// Zero in a free slot.
    key: u64,
    /// Whether the last change of hands was a release.
    released: bool,
    waiters: u64,
    offset: u64,
}

impl Entry {
    fn unpack(bits: u128) -> Self {
        let high = (bits >> 64) as u64;
        Self {
            key: high >> (WAITER_BITS + 1),
            released: high >> WAITER_BITS & 1 != 0,
            waiters: high & MAX_WAITERS,
            offset: bits as u64,
        }
    }

    /// An entry with nobody waiting and nothing owed frees its slot.
    fn pack(self) -> u128 {
        if self.waiters == 0 && self.offset == 0 {
            return 0;
        }
        let high = (self.key << 1 | u64::from(self.released)) << WAITER_BITS | self.waiters;
        u128::from(high) << 64 | u128::from(self.offset)
    }

    fn leave(&mut self, now: u64) {
        if self.waiters > 0 {
            self.waiters -= 1;
            self.offset = self.offset.wrapping_add(now);
        }
    }

    /// Takes out what is owed, as the lock changes hands.
    fn settle(&mut self, now: u64, released: bool) -> Settled {
        let owed = self.waiters.wrapping_mul(now).wrapping_add(self.offset);
        self.offset = self.offset.wrapping_sub(owed);
        let after_release = std::mem::replace(&mut self.released, released);
        // Negative only if two processors' clocks disagree.
        Settled { ns: (owed as i64).max(0) as u64, at: now, after_release }
    }
}

/// Waiting that was taken out of the ledger.
#[derive(Clone, Copy, Default, Debug)]
pub struct Settled {
    pub ns: u64,
    /// The clock's reading, if the ledger had cause to take one.
    pub at: u64,
    /// Whether the ledger saw the release before it.
    pub after_release: bool,
}

/// One cache line.
#[repr(align(64))]
struct Bucket {
    /// At least the number of slots in use. It is all that an uncontended lock reads.
    in_use: AtomicU32,
    slots: [AtomicU128; 3],
}

impl Bucket {
    /// Applies `change` if `slot` belongs to `lock`.
    #[inline]
    fn update<T>(
        &self,
        slot: &AtomicU128,
        lock: LockAddress,
        change: impl Fn(&mut Entry) -> T,
    ) -> Option<T> {
        let mut old = slot.load(Relaxed);
        loop {
            let mut entry = Some(Entry::unpack(old)).filter(|entry| entry.key == lock.key())?;
            let result = change(&mut entry);
            let new = entry.pack();
            match slot.compare_exchange(old, new, Relaxed, Relaxed) {
                Ok(_) if new == 0 => _ = self.in_use.fetch_sub(1, Relaxed),
                Ok(_) => {}
                Err(current) => {
                    old = current;
                    continue;
                }
            }
            return Some(result);
        }
    }
}

/// A wait in progress.
#[derive(Clone, Copy)]
pub struct Ticket {
    lock: LockAddress,
    /// `None` if the ledger had no room.
    slot: Option<usize>,
    pub since: u64,
    /// The lock's waiters when this one joined, itself included.
    pub waiters: u64,
}

impl Ticket {
    pub fn is_in_ledger(self) -> bool {
        self.slot.is_some()
    }
}

pub struct Ledger([Bucket; 1 << BUCKET_BITS]);

impl Ledger {
    const fn new() -> Self {
        Self(
            [const { Bucket { in_use: AtomicU32::new(0), slots: [const { AtomicU128::new(0) }; 3] } };
                _],
        )
    }

    /// False means that `lock` has no entry. True means that it may have one.
    #[inline(always)]
    pub fn may_hold(&self, lock: LockAddress) -> bool {
        self.0[lock.bucket()].in_use.load(Relaxed) != 0
    }

    pub fn begin_wait(&self, lock: LockAddress, clock: impl Fn() -> u64) -> Ticket {
        let bucket = &self.0[lock.bucket()];
        loop {
            let seen = bucket.slots.each_ref().map(|slot| slot.load(Relaxed));
            let entries = seen.map(Entry::unpack);
            let own = |entry: &Entry| entry.key == lock.key() && entry.waiters < MAX_WAITERS;
            // The last resort is an entry that only timed-out waiters left behind.
            let Some(index) = (entries.iter().position(own))
                .or_else(|| entries.iter().position(|entry| entry.key == 0))
                .or_else(|| entries.iter().position(|entry| entry.waiters == 0))
            else {
                return Ticket { lock, slot: None, since: clock(), waiters: 1 };
            };
            let mut entry = Some(entries[index]).filter(own).unwrap_or_default();
            let claims = seen[index] == 0;
            if claims {
                bucket.in_use.fetch_add(1, Relaxed);
            }
            let since = clock();
            entry.key = lock.key();
            entry.waiters += 1;
            entry.offset = entry.offset.wrapping_sub(since);
            if bucket.slots[index]
                .compare_exchange(seen[index], entry.pack(), Relaxed, Relaxed)
                .is_ok()
            {
                return Ticket { lock, slot: Some(index), since, waiters: entry.waiters };
            }
            if claims {
                bucket.in_use.fetch_sub(1, Relaxed);
            }
        }
    }

    /// Returns the time at which the wait ended and, if it `took` the lock, the hand-off.
    pub fn end_wait(&self, ticket: Ticket, took: bool, clock: impl Fn() -> u64) -> Settled {
        let nothing = |at| Settled { at, ..Settled::default() };
        let bucket = &self.0[ticket.lock.bucket()];
        let leave = |entry: &mut Entry| {
            let now = clock();
            entry.leave(now);
            if took { entry.settle(now, false) } else { nothing(now) }
        };
        (ticket.slot.and_then(|index| bucket.update(&bucket.slots[index], ticket.lock, leave)))
            .unwrap_or_else(|| nothing(clock()))
    }

    /// Call just after taking `lock` without waiting. Returns the hand-off.
    pub fn acquire(&self, lock: LockAddress, clock: impl Fn() -> u64) -> Settled {
        self.settle(lock, |entry| {
            let settled = entry.settle(clock(), false);
            // With nobody waiting, this is left over from a holder that was out of sight, perhaps
            // of an earlier lock at this address.
            if entry.waiters == 0 { Settled::default() } else { settled }
        })
    }

    /// Call just before releasing `lock`. Returns the holder's blame.
    pub fn release(&self, lock: LockAddress, clock: impl Fn() -> u64) -> Settled {
        self.settle(lock, |entry| entry.settle(clock(), true))
    }

    /// Two first waiters can race into different slots, so this visits them all.
    fn settle(&self, lock: LockAddress, change: impl Fn(&mut Entry) -> Settled) -> Settled {
        let bucket = &self.0[lock.bucket()];
        let parts = bucket.slots.iter().filter_map(|slot| bucket.update(slot, lock, &change));
        parts.fold(Settled::default(), |sum, part| Settled { ns: sum.ns + part.ns, ..part })
    }
}

#[cfg(test)]
#[path = "ledger_tests.rs"]
mod tests;
