//! The calls that unmap shared memory, after which an address may belong to another file.

use super::entry;
use crate::arch::Caller;
use crate::os::shared_mappings;

observing_hook!(munmap, always before_unmapping);
observing_hook!(shmdt, always before_detaching);
observing_hook!(sem_close, always before_detaching);

extern "C" fn before_unmapping(
    _: Caller,
    next: &entry::Next,
    &[start, length, ..]: &[usize; 6],
) -> u64 {
    shared_mappings::forget(start as u64..start.saturating_add(length) as u64);
    next.address()
}

extern "C" fn before_detaching(
    caller: Caller,
    next: &entry::Next,
    &[start, ..]: &[usize; 6],
) -> u64 {
    before_unmapping(caller, next, &[start, 1, 0, 0, 0, 0])
}
