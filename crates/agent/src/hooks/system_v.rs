//! System V semaphores. A call is taken to be about the semaphore of its first operation.

use std::cell::Cell;
use std::ffi::c_int;

use libc::{sembuf, timespec};
use lockprof_profile::live::LockKind;
use nix::errno::Errno;

use super::entry;
use crate::arch::Caller;
use crate::os::{self, real, shared_mappings};
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::waits::conditions::{self, Reach};

/// A call with more operations is passed straight on.
const MAX_OPERATIONS: usize = 4;
const NO_WAIT: i16 = libc::IPC_NOWAIT as i16;

/// The semaphore that the thread last raised after waiting for it to be zero. Lowering that one is a post.
struct Inverted(Cell<u64>);

thread_variable!(Inverted, "lockprof_inverted");

/// `call` is the program's own call, with other operations.
fn operate(
    caller: Caller,
    set: c_int,
    given: *mut sembuf,
    count: usize,
    call: impl Fn(*mut sembuf) -> c_int,
) -> c_int {
    let mut copy = [sembuf { sem_num: 0, sem_op: 0, sem_flg: 0 }; MAX_OPERATIONS];
    let Some(copy) = copy.get_mut(..count).filter(|_| count > 0) else { return call(given) };
    for (index, operation) in copy.iter_mut().enumerate() {
        // SAFETY: the struct is made of numbers.
        let Some(read) = (unsafe { os::read_argument(given.wrapping_add(index)) }) else {
            return call(given);
        };
        *operation = read;
    }
    let (first, inverted) = (copy[0], &Inverted::get().0);
    let object = shared_mappings::object(u64::MAX, set as u64);
    let site =
        Site::new(LockAddress::in_object(LockKind::SystemV, object, first.sem_num.into()), caller);
    if first.sem_op > 0 || first.sem_op < 0 && inverted.get() == site.lock.bits() {
        inverted.set(0);
        return conditions::signal(site, Reach::One, || call(given));
    }
    if first.sem_op == 0 && count > 1 {
        inverted.set(site.lock.bits());
    }

    let (errno, may_block) = (Errno::last_raw(), copy.iter().any(|one| one.sem_flg & NO_WAIT == 0));
    copy.iter_mut().for_each(|one| one.sem_flg |= NO_WAIT);
    if call(copy.as_mut_ptr()) == 0 {
        conditions::pass_at_once(site.lock);
        return 0;
    }
    if !may_block || Errno::last() != Errno::EAGAIN {
        return -1;
    }
    Errno::set_raw(errno);
    if conditions::wait_on_semaphore(site, || call(given) == 0) { 0 } else { -1 }
}

hook! {
    fn semop(caller, set: c_int, operations: *mut sembuf, count: usize) -> c_int {
        // SAFETY: the program's own call, or the same with a copy of its operations.
        operate(caller, set, operations, count, |operations| unsafe { real::semop(set, operations, count) })
    }
}

hook! {
    fn semtimedop(caller, set: c_int, operations: *mut sembuf, count: usize, limit: *const timespec) -> c_int {
        // SAFETY: as above.
        operate(caller, set, operations, count, |operations| unsafe { real::semtimedop(set, operations, count, limit) })
    }
}
