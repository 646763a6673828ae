//! Allocating and freeing, which are risks of the section that does them. These calls are neither
//! timed nor changed, and nothing of the agent is on the stack while they run.
//!
//! If the program brings its own allocator, the hooks are withdrawn.

use super::entry;
use crate::arch::Caller;
use crate::waits::risks;

macro_rules! allocations {
    ($($name:ident)*) => { $(observing_hook!($name, in_section observe);)* };
}

allocations! { malloc calloc realloc aligned_alloc posix_memalign }
observing_hook!(free, in_section observe_free);

extern "C" fn observe(caller: Caller, next: &entry::Next, _: &[usize; 6]) -> u64 {
    risks::note_allocation(caller);
    next.address()
}

extern "C" fn observe_free(caller: Caller, next: &entry::Next, &[block, ..]: &[usize; 6]) -> u64 {
    if block != 0 {
        risks::note_allocation(caller);
    }
    next.address()
}
