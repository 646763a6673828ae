//! Futexes, as reached through libc's `syscall`. A wake is taken for a release, and a woken thread
//! for the next holder. What the futex is really for is left to the recorder, which has names.

use std::ffi::{c_int, c_long};

use lockprof_profile::live::LockKind;
use nix::errno::Errno;

use crate::address::LockAddress;
use crate::arch::Caller;
use crate::ledger::{Ending, LEDGER, Queue};
use crate::relay::Word;
use crate::table::{Debt, Site, Table, WaitEnd};
use crate::{delays, locking, real, risks, sys, thread};

pub(super) fn futex(caller: Caller, arguments: &[usize; 6]) -> c_long {
    let &[word, operation, value, d, e, f] = arguments;
    // SAFETY: the program's own call.
    let call = || unsafe { real::syscall(libc::SYS_futex, word, operation, value, d, e, f) };
    // The kernel is about to reject any other address, so the agent has no need to know of it.
    let word = (word % 4 == 0 && word >> crate::address::ADDRESS_BITS == 0 && word != 0)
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
            if LEDGER.0.may_hold(site.lock) {
                settle_wake(site);
            }
            call()
        }
        _ => call(),
    }
}

fn wait(site: Site, is_shared: bool, sleep: impl FnOnce() -> c_long) -> c_long {
    delays::point();
    if thread::record(|table| table.begin_wait(site, Queue::first(site.lock))).flatten().is_none() {
        return sleep();
    }
    let result = sleep();
    let error = (result < 0).then(Errno::last);
    thread::record(|table| end_wait(table, site, is_shared, error));
    result
}

fn end_wait(table: &mut Table, site: Site, is_shared: bool, error: Option<Errno>) -> Option<()> {
    let ticket = table.ticket(site.lock)?;
    let ending = match error {
        None => Ending::Took,
        // It will sleep again, for the same holder.
        Some(Errno::EINTR) => Ending::GaveUp,
        Some(_) => Ending::Withdrew,
    };
    let settled = LEDGER.0.end_wait(ticket, ending, sys::now);
    let handoff = match error {
        None => locking::handoff(settled, is_shared),
        // The word had changed already.
        Some(Errno::EAGAIN) => settled.ns,
        Some(_) => 0,
    };
    table.relay.resume(
        Word { address: site.lock, expected: site.expected?.into() },
        ticket.since,
        settled.at,
    );
    table.end_wait(Some(site), WaitEnd { at: settled.at, took: error.is_none(), handoff });
    Some(())
}

/// The lock is free by now, so unwinding before the wake does not lengthen its section.
fn settle_wake(site: Site) {
    thread::record(|table| {
        let settled = LEDGER.0.release(Queue::first(site.lock), sys::now);
        Debt::of(settled, site.lock, None).map(|debt| table.charge_blame(site, debt))
    });
}
