//! The blame ledger: how much waiting each contended lock has caused since it last changed hands.
//!
//! A queue has an entry only while it has waiters or waiting that is *owed*, which means not yet
//! charged to anyone. So a new lock cannot inherit from a destroyed one. To *settle* an entry is to
//! take out what is owed.
//!
//! | event | waiters | what is owed |
//! |---|---|---|
//! | a wait begins | one more | stays |
//! | a wait gives up | one fewer | stays, for the holder |
//! | a sleep between two attempts ends | one fewer | stays or, if the lock is free, is hand-off |
//! | a wait withdraws | one fewer | loses that wait |
//! | the lock is released | | goes to the holder, as blame |
//! | the lock is taken | one fewer, if the taker waited | is hand-off |
//!
//! A wait is timed by the same two clock readings that move its entry, so what is handed out adds
//! up to what was waited. Each change loads the entry, reads the clock, then does a
//! compare-and-swap. If that succeeds, no change with a later clock reading came first.
//!
//! The entries of locks that processes share are in [`common`] memory, so a holder in one process is
//! blamed for waiters in another.
//!
//! Orderings are `Relaxed` because an entry is complete in itself and guards no other memory.

mod accumulator;
mod entry;
#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;

use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

use lockprof_profile::live::LockKind;
#[cfg(test)]
use model::{AtomicU32, AtomicU128};
#[cfg(not(test))]
use {portable_atomic::AtomicU128, std::sync::atomic::AtomicU32};

pub use accumulator::{Accumulator, Reading};
pub use entry::{Entry, Settled};

use entry::MAX_WAITERS;

use crate::os::ClearedAtFork;
use crate::shared::address::LockAddress;
use crate::shared::common;

pub const BUCKET_BITS: u32 = 12;
#[cfg(not(test))]
pub const BUCKET_BYTES: usize = size_of::<Bucket>();
/// From the start of [`LEDGER`] to the first bucket's `in_use`.
pub const IN_USE_OFFSET: usize = offset_of!(Ledger, buckets) + offset_of!(Bucket, in_use);
const SHARED_BUCKET_BITS: u32 = 10;
pub const SLOTS: usize = 3;

pub static LEDGER: ClearedAtFork<Ledger> = ClearedAtFork(Ledger::new());

/// The threads that wait for a lock. Some locks have a second queue, in the same bucket: of
/// readers, or of condition waiters that want their mutex back.
#[derive(Clone, Copy)]
pub struct Queue {
    lock: LockAddress,
    is_second: bool,
}

impl Queue {
    pub fn first(lock: LockAddress) -> Self {
        Self { lock, is_second: false }
    }

    pub fn second(lock: LockAddress) -> Self {
        Self { lock, is_second: true }
    }

    /// Distinguishes this queue from the others in its bucket. The hash is a multiplication by an
    /// odd number, so two locks with the same low bits never have the same bucket.
    fn key(self) -> u64 {
        // Zero marks a free entry.
        (self.lock.bits() % (1 << (64 - BUCKET_BITS))).max(1) << 1 | u64::from(self.is_second)
    }

    fn has_accumulator(self) -> bool {
        self.is_second || self.lock.kind() == LockKind::ReadWrite
    }
}

/// One cache line.
#[repr(align(64))]
struct Bucket {
    /// At least the number of slots in use. It is all that an uncontended lock reads.
    in_use: AtomicU32,
    slots: [AtomicU128; SLOTS],
}

/// A wait in progress.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub queue: Queue,
    /// `None` if the ledger had no room.
    pub slot: Option<usize>,
    pub since: u64,
    /// The queue's waiters when this one joined, itself included.
    pub waiters: u64,
}

/// How a wait ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Took,
    GaveUp,
    /// The thread has slept, and will try the lock again.
    Polled,
    /// No holder is to be blamed for it.
    Withdrew,
}

pub struct Ledger {
    buckets: [Bucket; 1 << BUCKET_BITS],
    accumulators: [[Accumulator; SLOTS]; 1 << BUCKET_BITS],
}

/// It has fewer buckets, since the key of a shared lock fits an entry whole.
struct SharedLedger {
    buckets: [Bucket; 1 << SHARED_BUCKET_BITS],
    accumulators: [[Accumulator; SLOTS]; 1 << SHARED_BUCKET_BITS],
    /// Whether any thread has ever waited here.
    is_used: AtomicU32,
}

impl SharedLedger {
    #[inline]
    fn get() -> Option<&'static Self> {
        // SAFETY: it is made of atomics, and nothing else uses this part.
        unsafe { common::table::<Self, { common::LEDGER }>() }
    }
}

/// False means that no shared lock has an entry, so there is no need to work out its key.
pub fn may_have_shared_entries() -> bool {
    SharedLedger::get().is_some_and(|shared| shared.is_used.load(Relaxed) != 0)
}

impl Ledger {
    const fn new() -> Self {
        Self {
            buckets: [const {
                Bucket { in_use: AtomicU32::new(0), slots: [const { AtomicU128::new(0) }; _] }
            }; _],
            accumulators: [const { [const { Accumulator::new() }; _] }; _],
        }
    }

    #[inline(always)]
    fn place(&self, lock: LockAddress) -> (&Bucket, &[Accumulator; SLOTS]) {
        if let Some(shared) = lock.is_shared().then(SharedLedger::get).flatten() {
            let index = lock.hash(SHARED_BUCKET_BITS);
            return (&shared.buckets[index], &shared.accumulators[index]);
        }
        let index = lock.hash(BUCKET_BITS);
        (&self.buckets[index], &self.accumulators[index])
    }

    #[inline(always)]
    fn bucket(&self, lock: LockAddress) -> &Bucket {
        self.place(lock).0
    }

    /// False means that `lock` has no entry. True means that it may have one.
    #[inline(always)]
    pub fn may_have_entry(&self, lock: LockAddress) -> bool {
        self.bucket(lock).in_use.load(Relaxed) != 0
    }

    fn entries(&self, queue: Queue) -> impl Iterator<Item = (usize, Entry)> {
        let slots = self.bucket(queue.lock).slots.iter();
        let entries = slots.map(|slot| Entry::unpack(slot.load(Relaxed))).enumerate();
        entries.filter(move |(_, entry)| entry.key == queue.key())
    }

    /// The entry of `queue`, if it has waiters and its bucket has no other.
    #[inline]
    pub fn sole_entry(&self, queue: Queue) -> Option<Entry> {
        let is_alone = self.bucket(queue.lock).in_use.load(Relaxed) == 1;
        Some(self.entries(queue).next()?.1).filter(|entry| is_alone && entry.waiters > 0)
    }

    pub fn waiters(&self, queue: Queue) -> u64 {
        self.entries(queue).map(|(_, entry)| entry.waiters).sum()
    }

    /// The accumulator of a second queue or of a reader-writer lock. It is zero when the queue's
    /// entry is new.
    pub fn accumulator(&self, queue: Queue) -> Option<&Accumulator> {
        Some(&self.place(queue.lock).1[self.entries(queue).next()?.0])
    }

    pub fn begin_wait(&self, queue: Queue, clock: impl Fn() -> u64) -> Ticket {
        if queue.lock.is_shared() && !may_have_shared_entries() {
            SharedLedger::get().map(|shared| shared.is_used.fetch_add(1, Relaxed));
        }
        let bucket = self.bucket(queue.lock);
        loop {
            let seen = bucket.slots.each_ref().map(|slot| slot.load(Relaxed));
            let entries = seen.map(Entry::unpack);
            let own = |entry: &Entry| entry.key == queue.key() && entry.waiters < MAX_WAITERS;
            // The last resort is an entry that only timed-out waiters left behind.
            let Some(index) = (entries.iter().position(own))
                .or_else(|| entries.iter().position(|entry| entry.key == 0))
                .or_else(|| entries.iter().position(|entry| entry.waiters == 0))
            else {
                return Ticket { queue, slot: None, since: clock(), waiters: 1 };
            };
            let mut entry = Some(entries[index]).filter(own).unwrap_or_default();
            if entry.key == 0 && queue.has_accumulator() {
                self.place(queue.lock).1[index].renew();
            }
            let claims = seen[index] == 0;
            if claims {
                bucket.in_use.fetch_add(1, Relaxed);
            }
            let since = clock();
            entry.key = queue.key();
            entry.join(since);
            if bucket.slots[index]
                .compare_exchange(seen[index], entry.pack(), Relaxed, Relaxed)
                .is_ok()
            {
                return Ticket { queue, slot: Some(index), since, waiters: entry.waiters };
            }
            if claims {
                bucket.in_use.fetch_sub(1, Relaxed);
            }
        }
    }

    /// Returns the time at which the wait ended and, if it took the lock, the hand-off.
    pub fn end_wait(&self, ticket: Ticket, ending: Ending, clock: impl Fn() -> u64) -> Settled {
        let leave = |entry: &mut Entry| {
            let now = clock();
            entry.leave(now);
            match ending {
                Ending::Took => entry.settle(now, false),
                Ending::Polled if entry.released => entry.settle(now, true),
                Ending::GaveUp | Ending::Polled => entry.take(now, 0),
                Ending::Withdrew if entry.waiters == 0 => entry.take(now, u64::MAX),
                Ending::Withdrew => entry.take(now, now.saturating_sub(ticket.since)),
            }
        };
        (ticket.slot.and_then(|index| self.update(ticket.queue, index, leave)))
            .unwrap_or_else(|| Settled { at: clock(), ..Settled::default() })
    }

    /// Call just after taking a lock without waiting in `queue`. Returns the hand-off.
    pub fn acquire(&self, queue: Queue, clock: impl Fn() -> u64) -> Settled {
        self.settle(queue, |entry| {
            let settled = entry.settle(clock(), false);
            // With nobody waiting, this is left over from a holder that the agent did not see,
            // perhaps of an earlier lock at this address.
            if entry.waiters == 0 { Settled::default() } else { settled }
        })
    }

    /// Call just before releasing a lock. Returns the holder's blame.
    pub fn release(&self, queue: Queue, clock: impl Fn() -> u64) -> Settled {
        self.settle(queue, |entry| entry.settle(clock(), true))
    }

    /// As [`Self::release`], but the entry and its accumulator stay for holders that have yet to
    /// release.
    pub fn release_part(&self, queue: Queue, clock: impl Fn() -> u64) -> Settled {
        self.settle(queue, |entry| {
            let settled = entry.settle(clock(), true);
            entry.keep_slot();
            settled
        })
    }

    /// Puts back what an earlier wait withdrew, since the wait of `ticket` continues it.
    pub fn restore_owed(&self, ticket: Ticket, ns: u64) {
        let restore = |entry: &mut Entry| {
            entry.owe(ns);
            Settled::default()
        };
        ticket.slot.map(|index| self.update(ticket.queue, index, restore));
    }

    /// Discards up to `ns` of what is owed.
    pub fn discard_owed(&self, queue: Queue, ns: u64, now: u64) {
        self.settle(queue, |entry| entry.take(now, ns));
    }

    /// Two first waiters can race into different slots, so this visits them all.
    fn settle(&self, queue: Queue, change: impl Fn(&mut Entry) -> Settled) -> Settled {
        let parts = (0..SLOTS).filter_map(|index| self.update(queue, index, &change));
        parts.fold(Settled::default(), Settled::and)
    }

    /// Applies `change` if the slot at `index` belongs to `queue`.
    #[inline]
    fn update(
        &self,
        queue: Queue,
        index: usize,
        change: impl Fn(&mut Entry) -> Settled,
    ) -> Option<Settled> {
        let bucket = self.bucket(queue.lock);
        let slot = bucket.slots.get(index)?;
        let mut old = slot.load(Relaxed);
        loop {
            let mut entry = Some(Entry::unpack(old)).filter(|entry| entry.key == queue.key())?;
            let result = change(&mut entry);
            let new = entry.pack();
            match slot.compare_exchange(old, new, Relaxed, Relaxed) {
                Ok(_) if new == 0 => _ = bucket.in_use.fetch_sub(1, Relaxed),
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
