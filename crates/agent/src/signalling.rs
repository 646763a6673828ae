//! Waits that another thread ends: on conditions, barriers and semaphores.
//!
//! Up to the signal, such a wait is the signaller's blame, and after it hand-off. But a signalled
//! condition waiter also stands in its mutex's second queue, and whatever time a holder keeps it
//! there is a wait for the mutex instead.
//!
//! These waits are cancellation points, so no value with a destructor may be alive across them.

use std::ffi::c_int;

use lockprof_profile::live::LockKind;

use crate::address::LockAddress;
use crate::arch::Caller;
use crate::ledger::{Ending, LEDGER, Queue, Settled};
use crate::local::Local;
use crate::lock::Lock;
use crate::locking::{self, Outcome};
use crate::order::{self, Step};
use crate::sleepers::{self, Signal, State, Woken};
use crate::table::{Debt, Site, Table, WaitEnd};
use crate::{delays, releasing, risks, sys, thread};

/// A sleeper takes about this long to wake, so a shorter hold has not kept it from its mutex.
const WAKING_NS: u64 = 20_000;
/// A shorter wait that ends with no signal in sight has only just missed it.
const NEAR_MISS_NS: u64 = 1_000_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    One,
    All,
}

fn begin(table: &mut Table, site: Site, mutex: Option<LockAddress>) -> Option<()> {
    let ticket = table.begin_wait(site, Queue::first(site.lock))?;
    sleepers::lie_down(site.lock, mutex, table.thread.id, ticket.since);
    Some(())
}

/// Leaves the mutex's second queue, and returns this thread's part of what holders took from it.
fn end_retake(signal: Signal, ending: Ending) -> Option<u64> {
    let ticket = signal.retake?;
    let kept = LEDGER.0.pot(ticket.queue).map(|pot| pot.take(LEDGER.0.waiters(ticket.queue)));
    LEDGER.0.end_wait(ticket, ending, sys::now);
    kept
}

/// Ends the wait at `site`, and returns when, and how much of it was for the mutex.
fn end(table: &mut Table, site: Site, was_woken: bool) -> Option<(u64, u64)> {
    let ticket = table.ticket(site.lock)?;
    let signal = match sleepers::get_up() {
        Some(State::Signalled(signal)) => Some(signal),
        Some(State::Asleep { since }) if was_woken => sleepers::take_over(site.lock, since),
        _ => None,
    };
    let kept = signal.and_then(|signal| end_retake(signal, Ending::Took)).unwrap_or(0);
    let at = LEDGER.0.end_wait(ticket, Ending::Withdrew, sys::now).at;
    let whole = at.saturating_sub(ticket.since);
    let unpaid = match signal {
        Some(signal) => at.saturating_sub(signal.at).min(whole),
        None if was_woken && whole < NEAR_MISS_NS => whole,
        None => 0,
    };
    let for_mutex = kept.min(unpaid);
    // After the last arrival, an OpenMP barrier also waits for the team's tasks.
    let awaits_tasks =
        site.lock.kind() == LockKind::OmpBarrier && unpaid >= locking::DOUBTFUL_HANDOFF_NS;
    let handoff = if awaits_tasks { 0 } else { unpaid - for_mutex };
    let end = WaitEnd { at: at - for_mutex, took: was_woken, handoff };
    table.end_wait(Some(site), end);
    Some((at, for_mutex))
}

/// For a thread that never came back from its sleep, if it was in one.
pub fn abandon() {
    if let Some(State::Signalled(signal)) = sleepers::get_up() {
        end_retake(signal, Ending::Withdrew);
    }
}

/// Runs `sleep`, a condition wait that releases `mutex` and takes it again.
///
/// There is no moment between glibc's release and its sleep, and the sleep may never end, so this
/// is the one release that unwinds first.
pub fn wait_on_condition(
    condition: LockAddress,
    mutex: impl Lock,
    caller: Caller,
    sleep: impl FnOnce() -> c_int,
) -> c_int {
    let site = Site::new(condition, caller);
    thread::record(|table| {
        begin(table, site, Some(mutex.address()))?;
        table.expect_retake(mutex.site(caller))
    });
    order::log(Step::Release, mutex, caller);
    releasing::release(mutex, caller, || ());
    locking::counted(mutex, caller, move || {
        let status = sleep();
        let for_mutex = thread::record(|table| {
            let (at, ns) = end(table, site, locking::is_taken(status))?;
            (ns > 0).then(|| table.charge_retake(mutex.site(caller), ns, at))
        });
        let has_mutex = locking::is_taken(status) || status == libc::ETIMEDOUT;
        let took = has_mutex && locking::without_wait(mutex, caller, 0).took;
        Outcome { status, took, waited: for_mutex.flatten().is_some() }
    })
}

/// What the holder of `mutex`, about to release it, owes to signalled waiters.
pub fn settle_retakes(mutex: LockAddress) -> Settled {
    let queue = Queue::second(mutex);
    let settled = LEDGER.0.release(queue, sys::now);
    let pot = (settled.each() >= WAKING_NS).then(|| LEDGER.0.pot(queue)).flatten();
    Settled { ns: pot.map(|pot| pot.add(settled.ns)).map_or(0, |_| settled.ns), ..settled }
}

/// Runs `sleep`, which waits for a post and returns whether it got one.
pub fn wait_on_semaphore(site: Site, sleep: impl FnOnce() -> bool) -> bool {
    thread::record(|table| begin(table, site, None));
    let was_woken = sleep();
    delays::point();
    thread::record(|table| end(table, site, was_woken));
    was_woken
}

/// The calling thread has taken a post without waiting, perhaps one that was meant for a sleeper.
#[inline]
pub fn overtake(semaphore: LockAddress) {
    if LEDGER.0.may_hold(semaphore) {
        sleepers::take_over(semaphore, u64::MAX);
    }
}

/// Runs `sleep`, a wait at a barrier for `parties` threads.
pub fn wait_at_barrier<T>(site: Site, parties: u64, sleep: impl FnOnce() -> T) -> T {
    let arrive = |table: &mut Table| {
        begin(table, site, None)?;
        // The ledger's count is quicker, but includes those still leaving the last round.
        let is_last = LEDGER.0.waiters(Queue::first(site.lock)) >= parties
            && sleepers::count(site.lock) as u64 >= parties;
        is_last.then(|| claim(site.lock, Reach::All).0)?
    };
    let debt = thread::record(arrive).flatten();
    let result = sleep();
    delays::point();
    thread::record(|table| {
        end(table, site, true);
        debt.map(|debt| table.charge_blame(site, debt))
    });
    result
}

/// Marks sleepers as signalled. Returns the signaller's debt, and the mutex that they now want.
fn claim(on: LockAddress, reach: Reach) -> (Option<Debt>, Option<LockAddress>) {
    let (mut sum, mut wanted) = (Settled::default(), None);
    let mut add = |Woken { signal, waited, mutex }| {
        sum = sum.and(Settled { ns: waited, at: signal.at, waiters: 1, ..sum });
        wanted = mutex;
    };
    match reach {
        Reach::One => sleepers::wake_oldest(on).into_iter().for_each(&mut add),
        Reach::All => sleepers::wake_all(on).for_each(&mut add),
    }
    (Debt::of(sum, on, None), wanted)
}

/// Runs `wake`, which signals or posts.
#[inline(always)]
pub fn signal(site: Site, reach: Reach, wake: impl FnOnce() -> c_int) -> c_int {
    risks::note_signal(site);
    if LEDGER.0.may_hold(site.lock) { signal_watched(site, reach, wake) } else { wake() }
}

#[inline(never)]
fn signal_watched(site: Site, reach: Reach, wake: impl FnOnce() -> c_int) -> c_int {
    let (debt, mutex) = thread::record(|_| claim(site.lock, reach)).unwrap_or_default();
    let status = wake();
    if let Some(debt) = debt {
        thread::record(|table| {
            table.charge_blame(site, debt);
            // Waking them, and recording that, is not holding them up.
            if let Some(mutex) = mutex {
                let now = sys::now();
                let ns = now.saturating_sub(debt.at) * debt.waiters;
                LEDGER.0.forgive(Queue::second(mutex), ns, now);
                if Local::holds().is_some_and(|holds| holds.depth_of(mutex) > 0) {
                    table.charge_handoff(mutex, 0, now);
                }
            }
        });
    }
    status
}
