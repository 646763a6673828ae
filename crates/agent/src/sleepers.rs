//! Who sleeps on each condition, barrier and semaphore, so that a signal can be blamed for exactly
//! the waits that it ends.
//!
//! Each seat has a place here, whose state is one word:
//!
//! | state | holds | is left by |
//! |---|---|---|
//! | empty | | the thread going to sleep |
//! | asleep | when the unpaid part of the wait began | a signal, or the thread returning |
//! | signalled | when, and its slot in its mutex's second queue | the thread returning, or a swap |
//!
//! A signal picks the oldest sleeper, as glibc mostly does. If another one wakes instead, the two
//! swap states. The time makes each state unique, so a successful exchange proves that the other
//! fields were this wait's. `SeqCst` publishes those fields, and makes sure that the last thread to
//! reach a barrier sees all the others.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use lockprof_profile::live::{Id, Thread};

use crate::address::LockAddress;
use crate::ledger::{Ending, LEDGER, Queue, SLOTS, Ticket};
use crate::local::Local;
use crate::process;
use crate::seat::Seat;
use crate::sys::{self, Pages};

const PLACES: usize = 16_384;
const SIGNALLED: u64 = 4;
const TIME_SHIFT: u32 = 3;

pub static SLEEPERS: Pages<[Place; PLACES]> = Pages([const { Place::new() }; _]);

pub struct Place {
    state: AtomicU64,
    on: AtomicU64,
    mutex: AtomicU64,
    thread: AtomicU64,
}

/// A wait as it stood when a signal ended it.
#[derive(Clone, Copy)]
pub struct Signal {
    pub at: u64,
    /// The sleeper's place in the queue for its mutex, which a signal joins for it.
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

impl Place {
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

    /// Tells the recorder, in case the sleeper never gets its mutex back. Zero takes that back.
    fn publish_signal(&self, at: u64) -> Option<()> {
        let thread =
            process::session()?.arena.get(Id::<Thread>::from_bits(self.thread.load(Relaxed))?)?;
        thread.waiting_signalled.set(at);
        Some(())
    }

    fn wake(&self, asleep: u64) -> Option<Woken> {
        let mutex = self.mutex();
        let retake = mutex.map(|mutex| LEDGER.0.begin_wait(Queue::second(mutex), sys::now));
        let at = retake.map_or_else(sys::now, |ticket| ticket.since);
        let slot = retake.and_then(|ticket| ticket.slot).unwrap_or(SLOTS) as u64;
        if !self.exchange(asleep, at << TIME_SHIFT | SIGNALLED | slot) {
            retake.map(|ticket| LEDGER.0.end_wait(ticket, Ending::Withdrew, sys::now));
            return None;
        }
        let waited = at.saturating_sub(asleep >> TIME_SHIFT);
        self.publish_signal(at);
        Some(Woken { signal: Signal { at, retake }, waited, mutex })
    }
}

fn own_place() -> Option<&'static Place> {
    SLEEPERS.0.get(Local::get().seat.get()?.number)
}

/// The places of those that wait on `on` and have or have not been signalled, with their states.
fn waiting(on: LockAddress, signalled: bool) -> impl Iterator<Item = (&'static Place, u64)> {
    let states =
        SLEEPERS.0.iter().take(Seat::count()).map(|place| (place, place.state.load(SeqCst)));
    states.filter(move |&(place, state)| {
        place.on.load(Relaxed) == on.bits() && state != 0 && (state & SIGNALLED != 0) == signalled
    })
}

pub fn lie_down(on: LockAddress, mutex: Option<LockAddress>, thread: Id<Thread>, since: u64) {
    if let Some(place) = own_place() {
        place.on.store(on.bits(), Relaxed);
        place.mutex.store(mutex.map_or(0, LockAddress::bits), Relaxed);
        place.thread.store(thread.bits(), Relaxed);
        place.state.store(since << TIME_SHIFT, SeqCst);
    }
}

/// `ns` of the calling thread's sleep were not waiting after all.
pub fn shorten(ns: u64) {
    let later = |state: u64| {
        let since = ((state >> TIME_SHIFT) + ns).min(sys::now());
        (state != 0 && state & SIGNALLED == 0).then_some(since << TIME_SHIFT)
    };
    own_place().map(|place| place.state.fetch_update(SeqCst, SeqCst, later));
}

/// Empties the calling thread's place.
pub fn get_up() -> Option<State> {
    let place = own_place()?;
    match place.state.swap(0, SeqCst) {
        0 => None,
        state if state & SIGNALLED != 0 => Some(State::Signalled(place.signal(state))),
        state => Some(State::Asleep { since: state >> TIME_SHIFT }),
    }
}

/// For a thread that got through unsignalled, having waited `since`: takes over the signal that
/// was meant for another, who goes on sleeping in its stead.
pub fn take_over(on: LockAddress, since: u64) -> Option<Signal> {
    waiting(on, true).find_map(|(place, state)| {
        let signal = place.signal(state);
        place.publish_signal(0);
        place.exchange(state, since.min(signal.at) << TIME_SHIFT).then_some(signal)
    })
}

pub fn count(on: LockAddress) -> usize {
    waiting(on, false).count()
}

pub fn wake_oldest(on: LockAddress) -> Option<Woken> {
    loop {
        let (place, state) = waiting(on, false).min_by_key(|&(_, state)| state)?;
        if let Some(woken) = place.wake(state) {
            return Some(woken);
        }
    }
}

pub fn wake_all(on: LockAddress) -> impl Iterator<Item = Woken> {
    waiting(on, false).filter_map(|(place, state)| place.wake(state))
}
