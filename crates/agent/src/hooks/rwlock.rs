//! Reader-writer locks.
//!
//! Writers wait in the lock's first queue and readers in its second. A writer is blamed for both.
//! Readers share the blame for the first queue equally. Whenever a reader comes or goes, what is
//! owed is divided by their number and added to the lock's accumulator. Each reader is blamed for
//! how much that rose while it held the lock. Readers are blamed for other readers only where a
//! waiting writer has precedence; otherwise those are merely waking up.

use std::ffi::c_int;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::{clockid_t, pthread_rwlock_t, pthread_rwlockattr_t, timespec};
use lockprof_profile::live::LockKind;

use super::entry;
use super::is_valid;
use crate::arch::Caller;
use crate::os::{self, real};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{LEDGER, Queue, Settled};
use crate::state::Local;
use crate::state::holds::Hold;
use crate::waits::{self, Lock, acquire};

/// In the state: readers are being kept out for the sake of a waiting writer.
const READERS_DEFERRED: u32 = 4;
const READER_SHIFT: u32 = 3;

/// The start of glibc's lock, as it has been since 2.25.
#[repr(C)]
struct Fields {
    state: AtomicU32,
    _others: [AtomicU32; 5],
    writer: AtomicU32,
    shared: AtomicU32,
}

/// A lock that the program has passed to a hook, and so vouches for until it is unlocked.
#[derive(Clone, Copy)]
struct ReadWrite<const READS: bool>(*mut pthread_rwlock_t, LockAddress);

impl<const READS: bool> ReadWrite<READS> {
    #[inline(always)]
    fn new(lock: *mut pthread_rwlock_t) -> Self {
        let private = Self(lock, LockAddress::new(LockKind::ReadWrite, lock));
        Self(lock, LockAddress::of(LockKind::ReadWrite, lock, private.is_shared()))
    }

    /// Relaxed: a stale count only shares a moment's waiting unevenly.
    #[inline(always)]
    fn read(self, field: impl FnOnce(&Fields) -> &AtomicU32) -> u32 {
        // SAFETY: see the type.
        field(unsafe { &*self.0.cast() }).load(Ordering::Relaxed)
    }

    fn defers_readers(self) -> bool {
        self.read(|fields| &fields.state) & READERS_DEFERRED != 0
    }

    /// The readers inside, the calling one included. glibc also counts those that have yet to wake.
    fn readers(self) -> u64 {
        let counted = u64::from(self.read(|fields| &fields.state) >> READER_SHIFT);
        let queued = LEDGER.waiters(Queue::second(self.address()));
        counted.saturating_sub(if self.defers_readers() { 0 } else { queued }).max(1)
    }

    fn enter_as_reader(self) -> Settled {
        let (writers, others) = (Queue::first(self.address()), self.readers() - 1);
        if others == 0 {
            let handoff = LEDGER.acquire(writers, os::now);
            self.note_reading(writers, 0);
            return handoff;
        }
        self.note_reading(writers, LEDGER.release_part(writers, os::now).ns / others);
        Settled::default()
    }

    fn note_reading(self, writers: Queue, rise: u64) {
        if let Some((accumulator, holds)) = LEDGER.accumulator(writers).zip(Local::holds()) {
            holds.annotate(self.address(), |note| note.reading = Some(accumulator.add(rise)));
        }
    }

    fn leave_as_reader(self, hold: &Hold) -> Settled {
        let (writers, readers) = (Queue::first(self.address()), self.readers());
        let Some(accumulator) = LEDGER.accumulator(writers) else { return Settled::default() };
        let mut owed = match readers {
            1 => LEDGER.release(writers, os::now),
            _ => LEDGER.release_part(writers, os::now),
        };
        if self.defers_readers() {
            owed = owed.and(LEDGER.release(self.queue(), os::now));
        }
        Settled { ns: accumulator.add(owed.ns / readers).since(hold.note.reading), ..owed }
    }
}

impl<const READS: bool> Lock for ReadWrite<READS> {
    #[inline(always)]
    fn address(self) -> LockAddress {
        self.1
    }

    #[inline(always)]
    fn try_lock(self) -> c_int {
        // SAFETY: see the type.
        unsafe {
            match READS {
                true => real::pthread_rwlock_tryrdlock(self.0),
                false => real::pthread_rwlock_trywrlock(self.0),
            }
        }
    }

    #[inline(always)]
    fn unlock(self) -> c_int {
        // SAFETY: see the type.
        unsafe { real::pthread_rwlock_unlock(self.0) }
    }

    #[inline(always)]
    fn holder(self) -> Option<u32> {
        Some(self.read(|fields| &fields.writer)).filter(|&tid| tid != 0)
    }

    fn refuses_to_wait(self) -> bool {
        self.holder() == Some(Local::tid())
    }

    fn is_shared(self) -> bool {
        self.read(|fields| &fields.shared) != 0
    }

    fn has_one_holder(self) -> bool {
        !READS
    }

    fn queue(self) -> Queue {
        if READS { Queue::second(self.address()) } else { Queue::first(self.address()) }
    }

    fn settle_other_queue(self) -> Settled {
        match READS {
            true => self.enter_as_reader(),
            false => LEDGER.acquire(Queue::second(self.address()), os::now),
        }
    }

    fn settle_release(self, hold: &Hold) -> Settled {
        let release = |queue| LEDGER.release(queue, os::now);
        match READS {
            true => self.leave_as_reader(hold),
            false => release(self.queue()).and(release(Queue::second(self.address()))),
        }
    }
}

/// glibc rejects a bad deadline even if the lock is free.
unsafe fn lock_until(
    lock: impl Lock,
    caller: Caller,
    (clock, deadline): (clockid_t, *const timespec),
    block: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the program vouches for its deadline.
    if unsafe { is_valid(clock, deadline) } { acquire::lock(lock, caller, block) } else { block() }
}

macro_rules! side {
    ($reads:literal: $lock:ident, $try:ident, $timed:ident, $clocked:ident) => {
        hook! {
            fn $lock(caller, lock: *mut pthread_rwlock_t) -> c_int {
                // SAFETY: the program's own call.
                acquire::lock(ReadWrite::<$reads>::new(lock), caller, move || unsafe { real::$lock(lock) })
            }
        }
        hook! {
            fn $try(caller, lock: *mut pthread_rwlock_t) -> c_int {
                acquire::try_lock(ReadWrite::<$reads>::new(lock), caller)
            }
        }
        hook! {
            fn $timed(caller, lock: *mut pthread_rwlock_t, deadline: *const timespec) -> c_int {
                let until = (libc::CLOCK_REALTIME, deadline);
                // SAFETY: the program's own call.
                unsafe { lock_until(ReadWrite::<$reads>::new(lock), caller, until, || real::$timed(lock, deadline)) }
            }
        }
        hook! {
            fn $clocked(
                caller, lock: *mut pthread_rwlock_t, clock: clockid_t, deadline: *const timespec
            ) -> c_int {
                // SAFETY: the program's own call.
                unsafe {
                    let block = || real::$clocked(lock, clock, deadline);
                    lock_until(ReadWrite::<$reads>::new(lock), caller, (clock, deadline), block)
                }
            }
        }
    };
}

side!(true: pthread_rwlock_rdlock, pthread_rwlock_tryrdlock, pthread_rwlock_timedrdlock,
    pthread_rwlock_clockrdlock);
side!(false: pthread_rwlock_wrlock, pthread_rwlock_trywrlock, pthread_rwlock_timedwrlock,
    pthread_rwlock_clockwrlock);

hook! {
    fn pthread_rwlock_unlock(caller, lock: *mut pthread_rwlock_t) -> c_int {
        let writer = ReadWrite::<false>::new(lock);
        match writer.holder() {
            Some(_) => waits::unlock(writer, caller),
            None => waits::unlock(ReadWrite::<true>(lock, writer.address()), caller),
        }
    }
}

hook! {
    fn pthread_rwlock_init(
        lock: *mut pthread_rwlock_t,
        attributes: *const pthread_rwlockattr_t
    ) -> c_int {
        // SAFETY: the program's own call.
        let status = unsafe { real::pthread_rwlock_init(lock, attributes) };
        acquire::forget(ReadWrite::<false>::new(lock).address());
        status
    }
}

hook! {
    fn pthread_rwlock_destroy(lock: *mut pthread_rwlock_t) -> c_int {
        acquire::forget(ReadWrite::<false>::new(lock).address());
        // SAFETY: the program's own call.
        unsafe { real::pthread_rwlock_destroy(lock) }
    }
}
