//! The real registers, and sleeping until they change.
//!
//! Every access is `SeqCst`. The algorithms store and then load another register, and so does the
//! sleep: a sleeper says whom it waits for and then looks again, while a mover stores and then looks
//! for sleepers. One of the two sees the other.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::protocol::{Blocker, Memory, Register};
use crate::mark::Mark;

/// About what it costs to sleep and be woken.
const SPIN: Duration = Duration::from_micros(5);
const LOOKS_PER_CLOCK_READING: usize = 16;
const NOBODY: usize = 0;
const ANYONE: usize = usize::MAX;

/// A cache line, and the one that is fetched with it.
#[derive(Default)]
#[repr(align(128))]
struct Line<T>(T);

#[derive(Default)]
struct Own {
    flag: AtomicU64,
    ticket: AtomicU64,
    stage: AtomicU64,
    is_taken: AtomicBool,
    /// While it sleeps, one more than the seat that it waits for, or `ANYONE`.
    blocker: AtomicUsize,
    sleeper: Mutex<Option<Thread>>,
}

pub struct Registers {
    seats: Box<[Line<Own>]>,
    common: Line<AtomicU64>,
    sleepers: Line<AtomicUsize>,
}

impl Registers {
    pub fn new(seats: usize) -> Self {
        let seats = std::iter::repeat_with(Line::default).take(seats).collect();
        Self { seats, common: Line::default(), sleepers: Line::default() }
    }

    pub fn claim(&self) -> Option<usize> {
        self.seats.iter().position(|seat| !seat.0.is_taken.swap(true, SeqCst))
    }

    pub fn vacate(&self, seat: usize) {
        self.seats[seat].0.is_taken.store(false, SeqCst);
    }
}

pub struct View<'a> {
    pub registers: &'a Registers,
    pub seat: usize,
    pub mark: Mark<'a>,
}

impl View<'_> {
    #[inline]
    fn atomic(&self, register: Register) -> &AtomicU64 {
        let seats = &self.registers.seats;
        match register {
            Register::Flag(seat) => &seats[seat].0.flag,
            Register::Ticket(seat) => &seats[seat].0.ticket,
            Register::Stage(seat) => &seats[seat].0.stage,
            Register::Common => &self.registers.common.0,
        }
    }

    /// Wakes the threads that wait for this seat.
    #[inline]
    pub fn wake(&self) {
        if self.registers.sleepers.0.load(SeqCst) > 0 {
            self.wake_sleepers();
        }
    }

    #[cold]
    fn wake_sleepers(&self) {
        let take = |blocker| (blocker == self.seat + 1 || blocker == ANYONE).then_some(NOBODY);
        for Line(seat) in &self.registers.seats {
            if seat.blocker.fetch_update(SeqCst, SeqCst, take).is_ok() {
                let sleeper = seat.sleeper.lock().unwrap_or_else(PoisonError::into_inner).clone();
                sleeper.inspect(Thread::unpark);
            }
        }
    }

    #[cold]
    fn wait_slowly(&self, blocker: Blocker, is_over: &dyn Fn() -> bool) {
        self.mark.waiting();
        let start = Instant::now();
        while start.elapsed() < SPIN {
            for _ in 0..LOOKS_PER_CLOCK_READING {
                if is_over() {
                    return;
                }
                std::hint::spin_loop();
            }
        }
        let (own, sleepers) = (&self.registers.seats[self.seat].0, &self.registers.sleepers.0);
        *own.sleeper.lock().unwrap_or_else(PoisonError::into_inner) = Some(thread::current());
        let blocker = if let Blocker::Seat(seat) = blocker { seat + 1 } else { ANYONE };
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
    fn seat(&self) -> usize {
        self.seat
    }

    #[inline]
    fn seats(&self) -> usize {
        self.registers.seats.len()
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
