//! Locks on files. The kernel keeps these, so the agent identifies one by its file and its first byte.

use std::ffi::{CStr, c_int};
use std::io::Write;

use lockprof_profile::live::LockKind;
use nix::errno::Errno;

use super::{acquire, polling};
use crate::arch::Caller;
use crate::os::{self, session, shared_mappings};
use crate::record::{Blame, Site, WaitEnd};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{self, Ending, LEDGER, Queue};
use crate::shared::lock_index::LOCK_INDEX;
use crate::state::Local;
use crate::state::file_locks::Region;
use crate::thread;

fn address(region: Region) -> Option<LockAddress> {
    let file = os::stat_descriptor(region.descriptor)?;
    let object = shared_mappings::object(file.st_dev, file.st_ino);
    Some(LockAddress::in_object(LockKind::File, object, region.start))
}

/// The lock's address, if threads may be waiting for it.
fn awaited(region: Region) -> Option<LockAddress> {
    ledger::may_have_shared_entries()
        .then(|| address(region))?
        .filter(|&lock| LEDGER.may_have_entry(lock))
}

/// Runs `attempt`, which takes `region` or fails at once. If the lock is taken and there is a `block`, runs that
/// too. It is a cancellation point.
pub fn lock(
    caller: Caller,
    region: Region,
    attempt: impl FnOnce() -> c_int,
    block: Option<impl FnOnce() -> c_int>,
) -> c_int {
    let errno = Errno::last_raw();
    let status = attempt();
    if status == 0 {
        took(region);
        return 0;
    }
    if Errno::last() == Errno::EINTR {
        return status;
    }
    let is_taken = matches!(Errno::last(), Errno::EAGAIN | Errno::EACCES);
    let lock = (is_taken && session::current().is_some()).then(|| address(region)).flatten();
    lock.filter(|&lock| LOCK_INDEX.find(lock).is_none())
        .map(|lock| introduce(Site::new(lock, caller), region));
    let Some(block) = block else {
        lock.inspect(|&lock| polling::note_refusal(lock));
        return status;
    };
    Errno::set_raw(errno);
    let site = lock.map(|lock| Site::new(lock, caller));
    site.map(|site| thread::record(|recorder| recorder.begin_wait(site, Queue::first(site.lock))));
    let took = block() == 0;
    site.map(|site| end_wait(site, took));
    if took {
        Local::get().file_locks.add(region);
    }
    if took { 0 } else { -1 }
}

/// Gives the lock a record that has its file's path.
#[inline(never)]
fn introduce(site: Site, region: Region) -> Option<()> {
    let (mut link, mut path) = ([0; 48], [0; 256]);
    write!(&mut link[..], "/proc/thread-self/fd/{}\0", region.descriptor).ok()?;
    let name = os::read_link(CStr::from_bytes_until_nul(&link).ok()?, &mut path)
        .map(|length| &raw const path[..length])?;
    // SAFETY: a site's name need last only as long as the call.
    thread::record(|recorder| recorder.introduce(Site { name: unsafe { &*name }, ..site }))
}

fn took(region: Region) -> Option<()> {
    Local::get().file_locks.add(region);
    let lock = awaited(region)?;
    if Local::get().refused.get().0 == lock.bits() {
        polling::forget_refusal();
    }
    let settled = LEDGER.acquire(Queue::first(lock), os::now);
    thread::record(|recorder| {
        recorder.charge_handoff(lock, acquire::handoff(settled, true), settled.at)
    })
}

fn end_wait(site: Site, took: bool) -> Option<()> {
    thread::record(|recorder| {
        let ending = if took { Ending::Took } else { Ending::GaveUp };
        let settled = LEDGER.end_wait(recorder.ticket(site.lock)?, ending, os::now);
        recorder.end_wait(
            Some(site),
            WaitEnd { at: settled.at, took, handoff: acquire::handoff(settled, true) },
        );
        Some(())
    })?
}

/// Call just before the thread unlocks `region`, or closes its file.
pub fn release(caller: Caller, region: Region) {
    Local::get().file_locks.remove(region, |held| {
        let Some(lock) = awaited(held) else { return };
        thread::record(|recorder| {
            let blame = Blame::of(LEDGER.release(Queue::first(lock), os::now), lock, None);
            blame.map(|blame| recorder.charge_blame(Site::new(lock, caller), blame))
        });
    });
}
