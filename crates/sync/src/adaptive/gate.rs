//! Letting sections in, all in one mode, and changing that mode while they come and go.
//!
//! | `is_open` | `is_preferred` | who may be inside |
//! |---|---|---|
//! | yes | yes | Transactions |
//! | yes | no | Transactions that came earlier, or are nested. The next thread to come closes it |
//! | no | no | The holder of the mutex |
//! | no | yes | The same, who opens it on leaving |
//!
//! Only the holder of the mutex changes `is_open`. A transaction increments its stripe's `inside`
//! and then reads `is_open`. The holder clears `is_open` and then reads each `inside` with
//! `fetch_add(0)`. Whichever addition is second acquires from the first, so at least one of them
//! sees the other.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::primitives::sync::atomic::{AtomicBool, AtomicU32};
use super::primitives::sync::{Mutex, MutexGuard};
use super::primitives::thread;
use crate::mark::Mark;

/// How the sections of a lock run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Mutex,
    Transactions,
}

/// Keeps a value alone in its cache line, and in the adjacent line that is prefetched with it.
#[derive(Default)]
#[repr(align(128))]
pub struct CachePadded<T>(pub T);

/// Counters for a subset of the threads, which is usually just one. Only `inside` is used for
/// synchronisation; the rest are statistics.
#[derive(Default)]
pub struct Stripe {
    inside: AtomicU32,
    waiting: std::sync::atomic::AtomicU32,
    pub commits: std::sync::atomic::AtomicU64,
    pub aborts: std::sync::atomic::AtomicU64,
}

pub struct Gate {
    pub name: &'static str,
    is_open: AtomicBool,
    /// Whether transactions are the preferred mode. Relaxed: it is only a hint.
    is_preferred: AtomicBool,
    pub stripes: Box<[CachePadded<Stripe>]>,
    mutex: CachePadded<Mutex<()>>,
}

/// Counts a transaction as inside the lock until it is dropped.
pub struct Permit<'a>(&'a Stripe);

impl Drop for Permit<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release pairs with the addition in `close`.
        self.0.inside.fetch_sub(1, Release);
    }
}

/// Holds the mutex, and guarantees that no transaction is inside.
pub struct Exclusive<'a> {
    gate: &'a Gate,
    _guard: MutexGuard<'a, ()>,
}

impl Drop for Exclusive<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.gate.mark().releasing();
        if self.gate.preference() == Mode::Transactions {
            // Release pairs with the Acquire in `try_enter`.
            self.gate.is_open.store(true, Release);
        }
    }
}

impl Gate {
    /// `stripes` is a power of two.
    pub fn new(name: &'static str, mode: Mode, stripes: usize) -> Self {
        let [is_open, is_preferred] = [mode == Mode::Transactions; 2].map(AtomicBool::new);
        let stripes = std::iter::repeat_with(CachePadded::default).take(stripes).collect();
        Self { name, is_open, is_preferred, stripes, mutex: CachePadded(Mutex::new(())) }
    }

    #[inline(always)]
    fn mark(&self) -> Mark<'_> {
        Mark::new(self).named(self.name)
    }

    #[inline]
    pub fn stripe(&self, thread: usize) -> &Stripe {
        &self.stripes[thread & (self.stripes.len() - 1)].0
    }

    #[inline]
    pub fn preference(&self) -> Mode {
        if self.is_preferred.load(Relaxed) { Mode::Transactions } else { Mode::Mutex }
    }

    pub fn prefer(&self, mode: Mode) {
        self.is_preferred.store(mode == Mode::Transactions, Relaxed);
    }

    /// How many threads of a stripe are in transactions, or waiting for the mutex.
    pub fn contenders(&self, thread: usize) -> u32 {
        let stripe = self.stripe(thread);
        stripe.inside.load(Relaxed) + stripe.waiting.load(Relaxed)
    }

    /// Lets a transaction in, if the gate is open.
    #[inline]
    pub fn try_enter(&self, thread: usize) -> Option<Permit<'_>> {
        let stripe = self.stripe(thread);
        stripe.inside.fetch_add(1, AcqRel);
        let permit = Permit(stripe);
        self.is_open.load(Acquire).then_some(permit)
    }

    /// As `try_enter`, but first opens the gate if the mutex is free. It never waits, since the
    /// holder of this lock might itself be waiting for the transaction to leave another.
    pub fn try_open_and_enter(&self, thread: usize) -> Option<Permit<'_>> {
        self.try_enter(thread).or_else(|| {
            let _guard = self.try_mutex()?;
            self.is_open.store(true, Release);
            self.try_enter(thread)
        })
    }

    #[inline]
    fn try_mutex(&self) -> Option<MutexGuard<'_, ()>> {
        match self.mutex.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(std::sync::TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(std::sync::TryLockError::WouldBlock) => None,
        }
    }

    /// Takes the mutex. Unless `needs_mutex`, it gives up if the gate has been opened meanwhile.
    #[inline(always)]
    pub fn lock_exclusive(&self, thread: usize, needs_mutex: bool) -> Option<Exclusive<'_>> {
        let guard = self.try_mutex().unwrap_or_else(|| self.wait(thread));
        if self.is_open.load(Relaxed) {
            if !needs_mutex && self.preference() == Mode::Transactions {
                self.mark().gave_up();
                return None;
            }
            self.close();
        }
        self.mark().acquired();
        Some(Exclusive { gate: self, _guard: guard })
    }

    #[cold]
    fn wait(&self, thread: usize) -> MutexGuard<'_, ()> {
        let waiting = &self.stripe(thread).waiting;
        self.mark().waiting();
        waiting.fetch_add(1, Relaxed);
        let guard = self.mutex.0.lock().unwrap_or_else(PoisonError::into_inner);
        waiting.fetch_sub(1, Relaxed);
        guard
    }

    #[cold]
    fn close(&self) {
        self.is_open.store(false, Relaxed);
        for CachePadded(stripe) in &self.stripes {
            if stripe.inside.fetch_add(0, AcqRel) == 0 {
                continue;
            }
            self.mark().waiting();
            (0..).take_while(|_| stripe.inside.load(Acquire) != 0).for_each(pause);
        }
    }
}

/// Waits a moment for a transaction, which is usually short but may have lost its processor.
pub fn pause(round: u32) {
    match round {
        _ if cfg!(test) => thread::yield_now(),
        ..8 => (0..1 << round).for_each(|_| std::hint::spin_loop()),
        8..64 => thread::yield_now(),
        _ => std::thread::sleep(std::time::Duration::from_micros(50)),
    }
}
