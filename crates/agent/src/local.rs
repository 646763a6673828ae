//! The agent's thread-local variables.

use std::cell::Cell;

use crate::holds::Holds;
use crate::sampler::Source;
use crate::seat::Seat;
use crate::{arch, signal_stack, sys};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Phase {
    /// Will attach when it first has something to record.
    Unseen = 0,
    Attached,
    /// Ending, or could not attach.
    Detached,
}

/// What a sample finds the thread doing.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Activity {
    Working = 0,
    Spinning,
    /// In a wait that sleeps.
    Blocking,
    /// At an OpenMP barrier, where it spins or runs tasks.
    AtBarrier,
}

/// Starts as zero bytes. A signal handler shares it with the code that it interrupts.
pub struct Local {
    /// Acquisitions left until the next sampled one.
    pub countdown: Cell<i32>,
    /// How many of its recent waits were [brief](crate::brief).
    pub briskness: Cell<u8>,
    /// When the brief wait in progress began, or zero.
    pub trying_since: Cell<u64>,
    pub glances: crate::glance::Glances,
    pub phase: Cell<Phase>,
    pub activity: Cell<Activity>,
    /// Whether the thread's table is borrowed; see [`crate::thread::record`].
    pub busy: Cell<bool>,
    /// If the program believes that it has blocked the sampling signal, the mask that it believes
    /// in. Otherwise zero.
    pub believed_mask: Cell<u64>,
    pub masked_wait: Cell<crate::signal::masked_wait::MaskedWait>,
    pub tid: Cell<u32>,
    /// Set when the thread attaches, for [`Self::if_reachable`].
    pub own_address: Cell<u64>,
    pub source: Cell<Source>,
    /// Samples since its switches were last counted, and that count.
    pub sampled_switches: Cell<(u64, u64)>,
    pub signal_stack: Cell<signal_stack::State>,
    pub seat: Cell<Option<&'static Seat>>,
    /// The seat's holds, if [`crate::plain`] locks may be taken without calling glibc.
    pub plain_holds: Cell<Option<&'static Holds>>,
    /// Stands for the thread that created this one. It is never followed.
    pub creator: Cell<*const Local>,
    /// The stack pointer of the call of the OpenMP barrier that the thread is in, if any.
    pub barrier_frame: Cell<u64>,
    pub last_signal: crate::risks::Recent,
    pub last_transfer: crate::risks::Recent,
    pub openmp: crate::openmp::Recent,
}

impl Local {
    #[inline(always)]
    pub fn get() -> &'static Self {
        // SAFETY: zero is valid for every field. The block lasts as long as the thread, and the
        // reference cannot leave the thread because `Local` is not `Sync`.
        unsafe { &*arch::local() }
    }

    /// As [`Self::get`], but safe whatever the thread pointer is. `None` if it does not lead to the
    /// variables of a thread that has attached.
    pub fn if_reachable() -> Option<&'static Self> {
        let pointer = arch::thread_pointer();
        let local = arch::local_at(pointer);
        let own_address = local.wrapping_add(std::mem::offset_of!(Self, own_address) as u64);
        (sys::read_word(own_address)? == local && sys::read_word(pointer)? == pointer)
            .then(Self::get)
    }

    /// The kernel's id of the calling thread.
    pub fn tid() -> u32 {
        Some(Self::get().tid.get()).filter(|&tid| tid != 0).unwrap_or_else(sys::tid)
    }

    /// Returns the seat that the thread had before.
    pub fn replace_seat(&self, seat: Option<&'static Seat>) -> Option<&'static Seat> {
        self.glances.revoke();
        let takes_plainly = crate::plain::is_safe() && !crate::order::is_on();
        self.plain_holds.set(seat.filter(|_| takes_plainly).map(|seat| &seat.holds));
        self.seat.replace(seat)
    }

    #[inline(always)]
    pub fn holds() -> Option<&'static Holds> {
        Self::get().seat.get().map(|seat| &seat.holds)
    }
}
