//! Thread slots: the memory that a thread records with, of which other threads may read a part.
//!
//! A thread that ends leaves its slot, and the contexts that it has learnt, to a later thread. So
//! memory use follows the largest number of threads alive at once.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, Ordering};

use lockprof_profile::live::{Entry, Id, Thread};

use super::holds::Holds;
use super::stacks::{SideStack, SignalStack};
use super::start_gate::StartGate;
use super::status::Status;
use crate::os::session;

/// A list that only grows.
static SLOTS: AtomicPtr<ThreadSlot> = AtomicPtr::new(null_mut());

/// Only the thread that occupies the slot, its owner, touches the `Cell` fields.
pub struct ThreadSlot {
    next: *const ThreadSlot,
    /// How many slots there were before it.
    pub number: usize,
    occupied: AtomicBool,
    pub holds: Holds,
    pub status: Status,
    /// The id of the owner's [`Thread`] record, which other threads may read.
    thread: AtomicU64,
    pub start_gate: StartGate,
    pub sent_signals: SentSignals,
    pub signal_stack: SignalStack,
    /// The start of the alternate signal stack that the program has set for the owner, or zero.
    pub program_signal_stack: AtomicU64,
    pub side_stack: SideStack,
    /// What the `record` layer keeps for the slot's next thread. Only that layer knows its type.
    pub saved: Cell<Option<NonNull<()>>>,
}

impl ThreadSlot {
    pub fn all() -> impl Iterator<Item = &'static ThreadSlot> {
        // SAFETY: slots are never freed. Acquire pairs with the Release in `add`.
        let first = unsafe { SLOTS.load(Ordering::Acquire).as_ref() };
        // SAFETY: as above; `next` does not change once a slot is listed.
        std::iter::successors(first, |slot| unsafe { slot.next.as_ref() })
    }

    pub fn count() -> usize {
        Self::all().next().map_or(0, |latest| latest.number + 1)
    }

    pub fn claim() -> Option<&'static ThreadSlot> {
        // Acquire pairs with the Release in `vacate`, and hands over the cells.
        let take = |slot: &&ThreadSlot| {
            !slot.occupied.load(Ordering::Relaxed) && !slot.occupied.swap(true, Ordering::Acquire)
        };
        Self::all().find(take).or_else(Self::add)
    }

    fn add() -> Option<&'static ThreadSlot> {
        // SAFETY: a slot is not empty.
        let slot = NonNull::new(unsafe { std::alloc::alloc(Layout::new::<ThreadSlot>()) })?
            .cast::<ThreadSlot>();
        let side_stack = SideStack::new()?;
        let signal_stack = SignalStack::new()?;
        // SAFETY: the memory is fresh, and stays ours alone until the exchange succeeds.
        unsafe {
            slot.write(ThreadSlot {
                next: null_mut(),
                number: 0,
                occupied: AtomicBool::new(true),
                holds: Holds::default(),
                status: Status::default(),
                thread: AtomicU64::new(0),
                start_gate: StartGate::default(),
                sent_signals: SentSignals::default(),
                signal_stack,
                program_signal_stack: AtomicU64::new(0),
                side_stack,
                saved: Cell::new(None),
            });
            let _ = SLOTS.fetch_update(Ordering::Release, Ordering::Acquire, |first| {
                (*slot.as_ptr()).next = first;
                (*slot.as_ptr()).number = first.as_ref().map_or(0, |first| first.number + 1);
                Some(slot.as_ptr())
            });
            Some(slot.as_ref())
        }
    }

    pub fn vacate(&self) {
        self.set_thread(None);
        self.sent_signals.assign(0);
        self.program_signal_stack.store(0, Ordering::Relaxed);
        self.holds.clear();
        self.status.leave();
        self.occupied.store(false, Ordering::Release);
    }

    /// After `fork`, every slot belongs to the parent's threads and appends to the parent's pages.
    pub fn abandon_all() {
        SLOTS.store(null_mut(), Ordering::Relaxed);
    }

    pub fn set_thread(&self, thread: Option<Id<Thread>>) {
        // Relaxed: `Arena::get` synchronises with the record's writer by itself.
        self.thread.store(thread.map_or(0, Id::bits), Ordering::Relaxed);
    }

    pub fn thread(&self) -> Option<Entry<'static, Thread>> {
        session::current()?.arena.get(Id::from_bits(self.thread.load(Ordering::Relaxed))?)
    }
}

/// Notes of each real `SIGURG` that another thread sends to this one. `sampling/sent_signals.rs`
/// explains them.
///
/// `SeqCst`: whoever sees a note also sees its sender in `senders`, unless the sender has finished.
#[derive(Default)]
pub struct SentSignals {
    pub tid: AtomicU32,
    pub senders: AtomicU32,
    pub has_note: AtomicBool,
}

impl SentSignals {
    /// Zero stands for no thread.
    pub fn assign(&self, tid: u32) {
        self.has_note.store(false, Ordering::SeqCst);
        self.tid.store(tid, Ordering::SeqCst);
    }
}
