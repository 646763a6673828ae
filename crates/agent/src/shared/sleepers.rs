//! Who sleeps on each condition, barrier and semaphore, so that a signal can be blamed for exactly
//! the waits that it ends.
//!
//! Each thread slot has an entry here, whose state is one word:
//!
//! | state | holds | is left by |
//! |---|---|---|
//! | empty | | the thread going to sleep |
//! | asleep | when the wait's uncharged part began | a signal, or the thread returning |
//! | signalled | when, and the ledger slot of its mutex's second queue | its return, or a swap |
//!
//! A signal picks the oldest sleeper, as glibc mostly does. If another one wakes instead, the two
//! swap states. The time makes each state unique, so a successful exchange proves that the other
//! fields were this wait's. `SeqCst` publishes those fields, and makes sure that the last thread to
//! reach a barrier sees all the others.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use lockprof_profile::live::{Id, Thread};

use super::address::LockAddress;
use super::ledger::{Ending, LEDGER, Queue, SLOTS, Ticket};
use crate::os::{self, ClearedAtFork, session};

const MAX_SLEEPERS: usize = 16_384;
const SIGNALLED: u64 = 4;
const TIME_SHIFT: u32 = 3;

pub static SLEEPERS: ClearedAtFork<Sleepers> =
    ClearedAtFork(Sleepers { used: AtomicUsize::new(0), all: [const { Sleeper::new() }; _] });

pub struct Sleepers {
    /// No entry from this one on has been used.
    used: AtomicUsize,
    all: [Sleeper; MAX_SLEEPERS],
}

pub struct Sleeper {
    state: AtomicU64,
    on: AtomicU64,
    mutex: AtomicU64,
    thread: AtomicU64,
}

/// A wait as it stood when a signal ended it.
#[derive(Clone, Copy)]
pub struct Signal {
    pub at: u64,
    /// The sleeper's ticket in the queue for its mutex, which the signaller joins on its behalf.
    pub retake: Option<Ticket>,
}

/// A sleeper that a signal has just claimed.
pub struct Woken {
    pub signal: Signal,
    pub waited: u64,
    pub mutex: Option<LockAddress>,
}

/// A sleeper's state as it returns.
pub enum State {
    Asleep { since: u64 },
    Signalled(Signal),
}

impl Sleeper {
    const fn new() -> Self {
        let [state, on, mutex, thread] = [0, 0, 0, 0];
        Self {
            state: AtomicU64::new(state),
            on: AtomicU64::new(on),
            mutex: AtomicU64::new(mutex),
            thread: AtomicU64::new(thread),
        }
    }

    fn mutex(&self) -> Option<LockAddress> {
        LockAddress::from_bits(self.mutex.load(Relaxed))
    }

    fn signal(&self, state: u64) -> Signal {
        let at = state >> TIME_SHIFT;
        let slot = Some(state as usize % 4).filter(|&slot| slot < SLOTS);
        let ticket = |mutex| Ticket { queue: Queue::second(mutex), slot, since: at, waiters: 1 };
        Signal { at, retake: self.mutex().map(ticket) }
    }

    fn exchange(&self, old: u64, new: u64) -> bool {
        self.state.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }

    /// Records the time of the signal for the analysis, in case the sleeper never gets its mutex
    /// back. Zero clears it.
    fn publish_signal(&self, at: u64) -> Option<()> {
        let thread =
            session::current()?.arena.get(Id::<Thread>::from_bits(self.thread.load(Relaxed))?)?;
        thread.waiting_signalled.set(at);
        Some(())
    }

    fn wake(&self, asleep: u64) -> Option<Woken> {
        let mutex = self.mutex();
        let retake = mutex.map(|mutex| LEDGER.begin_wait(Queue::second(mutex), os::now));
        let at = retake.map_or_else(os::now, |ticket| ticket.since);
        let slot = retake.and_then(|ticket| ticket.slot).unwrap_or(SLOTS) as u64;
        if !self.exchange(asleep, at << TIME_SHIFT | SIGNALLED | slot) {
            retake.map(|ticket| LEDGER.end_wait(ticket, Ending::Withdrew, os::now));
            return None;
        }
        let waited = at.saturating_sub(asleep >> TIME_SHIFT);
        self.publish_signal(at);
        Some(Woken { signal: Signal { at, retake }, waited, mutex })
    }
}

/// The entries of the threads that wait on `on` and have or have not been signalled, with their
/// states.
fn waiting(on: LockAddress, signalled: bool) -> impl Iterator<Item = (&'static Sleeper, u64)> {
    let states = SLEEPERS
        .all
        .iter()
        .take(SLEEPERS.used.load(SeqCst))
        .map(|sleeper| (sleeper, sleeper.state.load(SeqCst)));
    states.filter(move |&(sleeper, state)| {
        sleeper.on.load(Relaxed) == on.bits() && state != 0 && (state & SIGNALLED != 0) == signalled
    })
}

/// The thread whose slot has this `number` is about to sleep.
pub fn register(
    number: usize,
    on: LockAddress,
    mutex: Option<LockAddress>,
    thread: Id<Thread>,
    since: u64,
) {
    if let Some(sleeper) = SLEEPERS.all.get(number) {
        if SLEEPERS.used.load(SeqCst) <= number {
            SLEEPERS.used.fetch_max(number + 1, SeqCst);
        }
        sleeper.on.store(on.bits(), Relaxed);
        sleeper.mutex.store(mutex.map_or(0, LockAddress::bits), Relaxed);
        sleeper.thread.store(thread.bits(), Relaxed);
        sleeper.state.store(since << TIME_SHIFT, SeqCst);
    }
}

/// Takes `ns` off the sleep of the thread whose slot has this `number`, since that time was not
/// waiting.
pub fn shorten(number: usize, ns: u64) {
    let later = |state: u64| {
        let since = ((state >> TIME_SHIFT) + ns).min(os::now());
        (state != 0 && state & SIGNALLED == 0).then_some(since << TIME_SHIFT)
    };
    SLEEPERS.all.get(number).map(|sleeper| sleeper.state.fetch_update(SeqCst, SeqCst, later));
}

/// The thread whose slot has this `number` is back from its sleep.
pub fn unregister(number: usize) -> Option<State> {
    let sleeper = SLEEPERS.all.get(number)?;
    match sleeper.state.swap(0, SeqCst) {
        0 => None,
        state if state & SIGNALLED != 0 => Some(State::Signalled(sleeper.signal(state))),
        state => Some(State::Asleep { since: state >> TIME_SHIFT }),
    }
}

/// For a thread that has waited from `since` and got through without being marked as signalled. It
/// takes over the signal of another sleeper, which is marked as asleep again.
pub fn take_over(on: LockAddress, since: u64) -> Option<Signal> {
    waiting(on, true).find_map(|(sleeper, state)| {
        let signal = sleeper.signal(state);
        sleeper.publish_signal(0);
        sleeper.exchange(state, since.min(signal.at) << TIME_SHIFT).then_some(signal)
    })
}

pub fn count(on: LockAddress) -> usize {
    waiting(on, false).count()
}

pub fn wake_oldest(on: LockAddress) -> Option<Woken> {
    loop {
        let (sleeper, state) = waiting(on, false).min_by_key(|&(_, state)| state)?;
        if let Some(woken) = sleeper.wake(state) {
            return Some(woken);
        }
    }
}

pub fn wake_all(on: LockAddress) -> impl Iterator<Item = Woken> {
    waiting(on, false).filter_map(|(sleeper, state)| sleeper.wake(state))
}

/// Leaves the mutex's second queue, and returns this thread's share of the waiting there that
/// holders were blamed for.
pub fn end_retake(signal: Signal, ending: Ending) -> Option<u64> {
    let ticket = signal.retake?;
    let kept = LEDGER
        .accumulator(ticket.queue)
        .map(|accumulator| accumulator.take(LEDGER.waiters(ticket.queue)));
    LEDGER.end_wait(ticket, ending, os::now);
    kept
}

/// For a thread that never came back from its sleep, if it was in one.
pub fn abandon(number: usize) {
    if let Some(State::Signalled(signal)) = unregister(number) {
        end_retake(signal, Ending::Withdrew);
    }
}
