//! The real registers, and sleeping until they change.
//!
//! Every access is `SeqCst`. The algorithms store and then load another register, and so does the
//! sleep: a thread that is about to sleep stores whom it waits for and then checks its condition
//! again, while a thread that advances stores its register and then checks for sleepers. One of the
//! two sees the other.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::protocol::{Blocker, Memory, Register};
use crate::mark::Mark;

/// About what it costs to sleep and be woken.
const SPIN: Duration = Duration::from_micros(5);
const CHECKS_PER_CLOCK_READING: usize = 16;
const NOBODY: usize = 0;
const ANYONE: usize = usize::MAX;

/// Keeps a value alone in its cache line, and in the adjacent line that is prefetched with it.
#[derive(Default)]
#[repr(align(128))]
struct CachePadded<T>(T);

#[derive(Default)]
struct SlotRegisters {
    flag: AtomicU64,
    ticket: AtomicU64,
    stage: AtomicU64,
    is_taken: AtomicBool,
    /// While the thread sleeps, the index of the slot that it waits for plus one, or `ANYONE`.
    blocker: AtomicUsize,
    sleeper: Mutex<Option<Thread>>,
}

pub struct Registers {
    slots: Box<[CachePadded<SlotRegisters>]>,
    common: CachePadded<AtomicU64>,
    sleepers: CachePadded<AtomicUsize>,
}

impl Registers {
    pub fn new(slots: usize) -> Self {
        let slots = std::iter::repeat_with(CachePadded::default).take(slots).collect();
        Self { slots, common: CachePadded::default(), sleepers: CachePadded::default() }
    }

    pub fn claim(&self) -> Option<usize> {
        self.slots.iter().position(|slot| !slot.0.is_taken.swap(true, SeqCst))
    }

    pub fn release(&self, slot: usize) {
        self.slots[slot].0.is_taken.store(false, SeqCst);
    }
}

pub struct View<'a> {
    pub registers: &'a Registers,
    pub slot: usize,
    pub mark: Mark<'a>,
}

impl View<'_> {
    #[inline]
    fn atomic(&self, register: Register) -> &AtomicU64 {
        let slots = &self.registers.slots;
        match register {
            Register::Flag(slot) => &slots[slot].0.flag,
            Register::Ticket(slot) => &slots[slot].0.ticket,
            Register::Stage(slot) => &slots[slot].0.stage,
            Register::Common => &self.registers.common.0,
        }
    }

    /// Wakes the threads that wait for this slot.
    #[inline]
    pub fn wake(&self) {
        if self.registers.sleepers.0.load(SeqCst) > 0 {
            self.wake_sleepers();
        }
    }

    #[cold]
    fn wake_sleepers(&self) {
        let take = |blocker| (blocker == self.slot + 1 || blocker == ANYONE).then_some(NOBODY);
        for CachePadded(slot) in &self.registers.slots {
            if slot.blocker.fetch_update(SeqCst, SeqCst, take).is_ok() {
                let sleeper = slot.sleeper.lock().unwrap_or_else(PoisonError::into_inner).clone();
                sleeper.inspect(Thread::unpark);
            }
        }
    }

    #[cold]
    fn wait_slowly(&self, blocker: Blocker, is_over: &dyn Fn() -> bool) {
        self.mark.waiting();
        let start = Instant::now();
        while start.elapsed() < SPIN {
            for _ in 0..CHECKS_PER_CLOCK_READING {
                if is_over() {
                    return;
                }
                std::hint::spin_loop();
            }
        }
        let (own, sleepers) = (&self.registers.slots[self.slot].0, &self.registers.sleepers.0);
        *own.sleeper.lock().unwrap_or_else(PoisonError::into_inner) = Some(thread::current());
        let blocker = if let Blocker::Slot(slot) = blocker { slot + 1 } else { ANYONE };
        sleepers.fetch_add(1, SeqCst);
        loop {
            own.blocker.store(blocker, SeqCst);
            if is_over() {
                break;
            }
            thread::park();
        }
        own.blocker.store(NOBODY, SeqCst);
        sleepers.fetch_sub(1, SeqCst);
    }
}

impl Memory for View<'_> {
    #[inline]
    fn slot(&self) -> usize {
        self.slot
    }

    #[inline]
    fn slots(&self) -> usize {
        self.registers.slots.len()
    }

    #[inline]
    fn load(&self, register: Register) -> u64 {
        self.atomic(register).load(SeqCst)
    }

    #[inline]
    fn store(&self, register: Register, value: u64) {
        self.atomic(register).store(value, SeqCst);
    }

    #[inline]
    fn swap(&self, register: Register, value: u64) -> u64 {
        self.atomic(register).swap(value, SeqCst)
    }

    #[inline]
    fn wait(&self, blocker: Blocker, is_over: impl Fn() -> bool) {
        if !is_over() {
            self.wait_slowly(blocker, &is_over);
        }
    }
}
