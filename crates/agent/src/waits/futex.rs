//! Futexes, as reached through libc's `syscall`. A wake is treated as a release, and a woken thread
//! as the next holder. What the futex is really for is left to the analysis, which has names.

use std::ffi::{c_int, c_long};

use lockprof_profile::live::LockKind;
use nix::errno::Errno;

use super::{acquire, delays, risks, turns};
use crate::arch::{ADDRESS_BITS, Caller};
use crate::os::{self, real};
use crate::record::{Blame, Recorder, Site, WaitEnd};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{Ending, LEDGER, Queue};
use crate::shared::wake_chain::FutexWord;
use crate::state::Local;
use crate::thread;

pub fn call(caller: Caller, arguments: &[usize; 6]) -> c_long {
    let &[word, operation, value, d, e, f] = arguments;
    // SAFETY: the program's own call.
    let call = || unsafe { real::syscall(libc::SYS_futex, word, operation, value, d, e, f) };
    // The kernel is about to reject any other address, so the agent has no need to know of it.
    let word = (word % 4 == 0 && word >> ADDRESS_BITS == 0 && word != 0)
        .then(|| LockAddress::new(LockKind::Futex, word as *const u32));
    let Some(site) = word.map(|word| Site::new(word, caller)) else { return call() };
    match operation as c_int & libc::FUTEX_CMD_MASK {
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => {
            let is_shared = operation as c_int & libc::FUTEX_PRIVATE_FLAG == 0;
            wait(Site { expected: Some(value as u32), ..site }, is_shared, call)
        }
        libc::FUTEX_WAKE
        | libc::FUTEX_WAKE_BITSET
        | libc::FUTEX_WAKE_OP
        | libc::FUTEX_REQUEUE
        | libc::FUTEX_CMP_REQUEUE => {
            risks::note_signal(site);
            if LEDGER.may_have_entry(site.lock) {
                settle_wake(site);
            } else if Local::get().turns.has(site.lock) {
                turns::end_by_signal(site.lock, false);
            }
            Local::waking(site.lock, call)
        }
        _ => call(),
    }
}

fn wait(site: Site, is_shared: bool, sleep: impl FnOnce() -> c_long) -> c_long {
    delays::point();
    let begin = |recorder: &mut Recorder| recorder.begin_wait(site, Queue::first(site.lock));
    let Some(ticket) = thread::record(begin).flatten() else { return sleep() };
    turns::end_by_waiting(site.lock, ticket.since);
    let result = sleep();
    let error = (result < 0).then(Errno::last);
    thread::record(|recorder| end_wait(recorder, site, is_shared, error));
    result
}

fn end_wait(
    recorder: &mut Recorder,
    site: Site,
    is_shared: bool,
    error: Option<Errno>,
) -> Option<()> {
    let ticket = recorder.ticket(site.lock)?;
    let ending = match error {
        None => Ending::Took,
        // It will sleep again, for the same holder.
        Some(Errno::EINTR) => Ending::GaveUp,
        Some(_) => Ending::Withdrew,
    };
    let settled = LEDGER.end_wait(ticket, ending, os::now);
    let handoff = match error {
        None => acquire::handoff(settled, is_shared),
        // The word had changed already.
        Some(Errno::EAGAIN) => settled.ns,
        Some(_) => 0,
    };
    recorder.blame.wake_chain.resume(
        FutexWord { address: site.lock, expected: site.expected?.into() },
        ticket.since,
        settled.at,
    );
    // A lock's waiters always expect the same value, and a condition's expect a count of signals.
    match recorder.waiting_account() {
        Some(account) if !recorder.expects(account, site) => account.unlike_lock.add(1),
        account if matches!(error, None | Some(Errno::EAGAIN)) => {
            turns::begin(site, account, settled.at)
        }
        _ => {}
    }
    recorder.end_wait(Some(site), WaitEnd { at: settled.at, took: error.is_none(), handoff });
    Some(())
}

/// The lock is free by now, so unwinding before the wake does not lengthen its section.
fn settle_wake(site: Site) {
    thread::record(|recorder| {
        let settled = LEDGER.release(Queue::first(site.lock), os::now);
        turns::end_by_signal(site.lock, settled.waiters > 0);
        Blame::of(settled, site.lock, None).map(|blame| recorder.charge_blame(site, blame))
    });
}
