//! Waits that another thread ends: on conditions, barriers and semaphores.
//!
//! Up to the signal, such a wait is the signaller's blame, and after it hand-off. But a signalled
//! condition waiter is also in its mutex's second queue, and whatever time a holder keeps it there
//! is a wait for the mutex instead.
//!
//! A condition or semaphore may be a part of a lock, which only the analysis decides. So each signal is
//! also charged as a release would be, from the ledger. If processes share it, that is its only blame.
//!
//! These waits are cancellation points, so no value with a destructor may be alive across them.

use std::ffi::c_int;

use lockprof_profile::live::LockKind;

use super::acquire::{self, Outcome};
use super::{Lock, delays, order, release, risks, turns};
use crate::arch::Caller;
use crate::record::{Blame, Recorder, Site, WaitEnd};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{Ending, LEDGER, Queue, Settled};
use crate::shared::sleepers::{self, State, Woken};
use crate::shared::stamps::Step;
use crate::state::Local;
use crate::{os, thread};

/// A sleeper takes about this long to wake, so a shorter hold has not kept it from its mutex.
const WAKING_NS: u64 = 20_000;
/// A shorter wait that ends with no signal in sight has only just missed it.
const NEAR_MISS_NS: u64 = 1_000_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    One,
    All,
}

fn begin(recorder: &mut Recorder, site: Site, mutex: Option<LockAddress>) -> Option<()> {
    let ticket = recorder.begin_wait(site, Queue::first(site.lock))?;
    turns::end_by_waiting(site.lock, ticket.since);
    LEDGER.restore_owed(ticket, recorder.take_timed_out(site.lock, ticket.since));
    if !site.lock.is_shared() {
        sleepers::register(
            recorder.slot.number,
            site.lock,
            mutex,
            recorder.thread.id,
            ticket.since,
        );
    }
    Some(())
}

/// Ends the wait at `site`, and returns when, and how much of it was for the mutex.
fn end(recorder: &mut Recorder, site: Site, was_woken: bool) -> Option<(u64, u64)> {
    let ticket = recorder.ticket(site.lock)?;
    let signal = match sleepers::unregister(recorder.slot.number) {
        Some(State::Signalled(signal)) => Some(signal),
        Some(State::Asleep { since }) if was_woken => sleepers::take_over(site.lock, since),
        _ => None,
    };
    let kept = signal.and_then(|signal| sleepers::end_retake(signal, Ending::Took)).unwrap_or(0);
    let settled @ Settled { at, .. } =
        LEDGER.end_wait(ticket, if was_woken { Ending::Took } else { Ending::Withdrew }, os::now);
    let (account, while_free) =
        (recorder.waiting_account(), acquire::handoff(settled, site.lock.is_shared()));
    if was_woken {
        account.inspect(|account| account.holder_handoff.add(while_free));
        turns::begin(site, account, at);
    } else {
        recorder.note_timed_out(site.lock, settled);
    }
    let whole = at.saturating_sub(ticket.since);
    let unpaid = match signal {
        Some(signal) => at.saturating_sub(signal.at).min(whole),
        None if was_woken && whole < NEAR_MISS_NS => whole,
        None => 0,
    };
    let for_mutex = kept.min(unpaid);
    // After the last arrival, an OpenMP barrier also waits for the team's tasks.
    let awaits_tasks =
        site.lock.kind() == LockKind::OmpBarrier && unpaid >= acquire::DOUBTFUL_HANDOFF_NS;
    let handoff = match () {
        () if site.lock.is_shared() && was_woken => while_free,
        () if awaits_tasks => 0,
        () => unpaid - for_mutex,
    };
    let end = WaitEnd { at: at - for_mutex, took: was_woken, handoff };
    recorder.end_wait(Some(site), end);
    Some((at, for_mutex))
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
    thread::record(|recorder| {
        begin(recorder, site, Some(mutex.address()))?;
        recorder.expect_retake(mutex.site(caller))
    });
    order::log(Step::Release, mutex, caller);
    release::release(mutex, caller, || ());
    acquire::counted(mutex, caller, move || {
        let status = sleep();
        let for_mutex = thread::record(|recorder| {
            let (at, ns) = end(recorder, site, acquire::is_taken(status))?;
            (ns > 0).then(|| recorder.charge_retake(mutex.site(caller), ns, at))
        });
        let has_mutex = acquire::is_taken(status) || status == libc::ETIMEDOUT;
        let took = has_mutex && acquire::without_wait(mutex, caller, 0).took;
        Outcome { status, took, waited: for_mutex.flatten().is_some() }
    })
}

/// The waiting that the holder of `mutex`, about to release it, has caused signalled waiters.
pub fn settle_retakes(mutex: LockAddress) -> Settled {
    let queue = Queue::second(mutex);
    let settled = LEDGER.release(queue, os::now);
    let accumulator = (settled.each() >= WAKING_NS).then(|| LEDGER.accumulator(queue)).flatten();
    Settled {
        ns: accumulator.map(|accumulator| accumulator.add(settled.ns)).map_or(0, |_| settled.ns),
        ..settled
    }
}

/// Runs `sleep`, which waits for a post and returns whether it got one.
pub fn wait_on_semaphore(site: Site, sleep: impl FnOnce() -> bool) -> bool {
    thread::record(|recorder| begin(recorder, site, None));
    let was_woken = sleep();
    delays::point();
    thread::record(|recorder| end(recorder, site, was_woken));
    was_woken
}

/// The calling thread has taken a post without waiting, perhaps one that was meant for a sleeper.
#[inline]
pub fn pass_at_once(semaphore: LockAddress) {
    turns::begin_at_once(semaphore);
    if LEDGER.may_have_entry(semaphore) {
        overtake(semaphore);
    }
}

#[inline(never)]
fn overtake(semaphore: LockAddress) {
    sleepers::take_over(semaphore, u64::MAX);
    let while_free =
        acquire::handoff(LEDGER.acquire(Queue::first(semaphore), os::now), semaphore.is_shared());
    thread::record(|recorder| recorder.charge_overtaking(semaphore, while_free));
}

/// Runs `sleep`, a wait at a barrier for `parties` threads.
pub fn wait_at_barrier<T>(site: Site, parties: u64, sleep: impl FnOnce() -> T) -> T {
    let arrive = |recorder: &mut Recorder| {
        begin(recorder, site, None)?;
        // The ledger's count is quicker, but includes those still leaving the last round.
        let is_last = LEDGER.waiters(Queue::first(site.lock)) >= parties
            && sleepers::count(site.lock) as u64 >= parties;
        is_last.then(|| claim(site.lock, Reach::All).0)?
    };
    let blame = thread::record(arrive).flatten();
    let result = sleep();
    delays::point();
    thread::record(|recorder| {
        end(recorder, site, true);
        blame.map(|blame| recorder.charge_blame(site, blame))
    });
    result
}

/// Marks sleepers as signalled. Returns the signaller's blame, and the mutex that they now want.
fn claim(on: LockAddress, reach: Reach) -> (Option<Blame>, Option<LockAddress>) {
    let (mut sum, mut wanted) = (Settled::default(), None);
    let mut add = |Woken { signal, waited, mutex }| {
        sum = sum.and(Settled { ns: waited, at: signal.at, waiters: 1, ..sum });
        wanted = mutex;
    };
    match reach {
        Reach::One => sleepers::wake_oldest(on).into_iter().for_each(&mut add),
        Reach::All => sleepers::wake_all(on).for_each(&mut add),
    }
    (Blame::of(sum, on, None), wanted)
}

/// Runs `wake`, which signals or posts.
#[inline(always)]
pub fn signal(site: Site, reach: Reach, wake: impl FnOnce() -> c_int) -> c_int {
    risks::note_signal(site);
    if LEDGER.may_have_entry(site.lock) {
        return signal_watched(site, reach, wake);
    }
    if Local::get().turns.has(site.lock) {
        turns::end_by_signal(site.lock, false);
    }
    wake()
}

#[inline(never)]
fn signal_watched(site: Site, reach: Reach, wake: impl FnOnce() -> c_int) -> c_int {
    let settle = |_: &mut Recorder| {
        let as_holder =
            Blame::of(LEDGER.release(Queue::first(site.lock), os::now), site.lock, None);
        let is_like_lock = turns::end_by_signal(site.lock, as_holder.is_some());
        let claimed =
            if site.lock.is_shared() { (as_holder, None) } else { claim(site.lock, reach) };
        (claimed, as_holder, is_like_lock)
    };
    let ((blame, mutex), as_holder, is_like_lock) = thread::record(settle).unwrap_or_default();
    let status = wake();
    if let Some(blame) = as_holder {
        thread::record(|recorder| {
            let (account, ns) = recorder.charge_as_holder(site, blame)?;
            turns::weigh_post(site.lock, account, is_like_lock, ns);
            Some(())
        });
    }
    if let Some(blame) = blame {
        thread::record(|recorder| {
            recorder.charge_blame(site, blame);
            // Waking them, and recording that, is not holding them up.
            if let Some(mutex) = mutex {
                let now = os::now();
                let ns = now.saturating_sub(blame.at) * blame.waiters;
                LEDGER.discard_owed(Queue::second(mutex), ns, now);
                if Local::holds().is_some_and(|holds| holds.depth_of(mutex) > 0) {
                    recorder.charge_handoff(mutex, 0, now);
                }
            }
        });
    }
    status
}
