//! Gathering evidence of whether a condition, semaphore or futex is being used as a lock.
//!
//! A thread's *turn* begins when it gets past one of these. If that is a lock, the turn ends with the
//! thread's own signal, which lets the next thread through. No other thread gets past or signals meanwhile.
//!
//! | the turn ends with | as in | is evidence |
//! |---|---|---|
//! | its own signal | a lock | for |
//! | the same, on a condition that has no waiters | a lock; a worker that says it is free | neither |
//! | the same, but in the section in which it woke | a bounded queue; workers that wake each other | against |
//! | the same, but after another's signal | a pool of workers | against |
//! | anything, if another thread got past at the same time | a barrier | against |
//! | another wait, at once | any of them: it had not really got past | neither |
//! | another wait, later, with earlier waiters still not signalled | a pool whose jobs lead to more jobs | strongly against |
//! | any other later wait | a pool; a lock that nobody else wanted | a little against |
//!
//! Every way past a semaphore is seen, so there each post is evidence, weighted by the waiting that it ends.

use lockprof_profile::live::{Account, LockKind};

use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::shared::ledger::{LEDGER, Queue};
use crate::shared::turns::Counter;
use crate::state::Local;
use crate::state::open_turns::Turn;

const FULL_WEIGHT: u64 = 4;
/// A thread that waits again for a futex within this time had lost the race for it.
const AT_ONCE_NS: u64 = 30_000;

fn is_semaphore(lock: LockAddress) -> bool {
    matches!(lock.kind(), LockKind::Semaphore | LockKind::SystemV)
}

/// Whether the thread has taken no mutex since the condition wait of `turn` gave it one back.
fn is_in_same_section(lock: LockAddress, turn: Turn) -> bool {
    let latest = Local::holds().and_then(|holds| holds.latest());
    lock.kind() == LockKind::Condition && latest.is_some_and(|(_, taken_at)| taken_at == turn.call)
}

/// The thread's wait at `site` has ended `at` this time, by a signal.
pub fn begin(site: Site, account: Option<&'static Account>, at: u64) {
    let (signals, call) = (Counter::of(site.lock).signals(), site.caller.return_address());
    // A thread that has lost the race for a futex may spin before it waits again, so this says nothing there.
    let has_queue =
        site.lock.kind() == LockKind::Condition && LEDGER.waiters(Queue::first(site.lock)) > 0;
    Local::get().turns.begin(site.lock, Turn { account, signals, at, call, has_queue });
}

/// The thread has got past a semaphore without waiting.
#[inline]
pub fn begin_at_once(lock: LockAddress) {
    let signals = Counter::of(lock).signals();
    Local::get()
        .turns
        .begin(lock, Turn { account: None, signals, at: 0, call: 0, has_queue: false });
}

/// The thread has begun to wait for `lock`, `now`.
pub fn end_by_waiting(lock: LockAddress, now: u64) -> Option<()> {
    let turn = Local::get().turns.end(lock).filter(|_| !is_semaphore(lock))?;
    let is_at_once = match lock.kind() {
        LockKind::Futex => now.saturating_sub(turn.at) < AT_ONCE_NS,
        _ => is_in_same_section(lock, turn),
    };
    if !is_at_once {
        let counter = Counter::of(lock);
        let weight = match counter.was_alone(turn.signals) {
            true if turn.has_queue && turn.signals == counter.signals() => 8 * FULL_WEIGHT,
            true => 1,
            false => 2 * FULL_WEIGHT,
        };
        turn.account?.unlike_lock.add(weight);
    }
    Some(())
}

/// The thread is about to signal `lock`. Returns whether that is as a lock's holder would.
pub fn end_by_signal(lock: LockAddress, has_waiters: bool) -> bool {
    let counter = Counter::of(lock);
    let is_like_lock = Local::get().turns.end(lock).is_some_and(|turn| {
        let is_like_lock = turn.signals == counter.signals()
            && (!has_waiters && is_semaphore(lock) || counter.was_alone(turn.signals))
            && !is_in_same_section(lock, turn);
        let says_nothing = is_like_lock && !has_waiters && lock.kind() == LockKind::Condition;
        if let Some(account) = turn.account.filter(|_| !is_semaphore(lock) && !says_nothing) {
            (if is_like_lock { &account.like_lock } else { &account.unlike_lock }).add(FULL_WEIGHT);
        }
        is_like_lock
    });
    if has_waiters {
        counter.count_signal();
    }
    is_like_lock
}

/// A post has ended `ns` of waiting.
pub fn weigh_post(lock: LockAddress, account: &Account, is_like_lock: bool, ns: u64) {
    if is_semaphore(lock) {
        (if is_like_lock { &account.like_lock } else { &account.unlike_lock }).add(ns);
    }
}
