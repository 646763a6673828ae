//! Seats: the private memory that a thread records with. A thread that ends leaves its seat, and
//! the contexts that it has learnt, to a later one, so memory follows the most threads alive.

use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering};

use lockprof_profile::live::{Entry, Id, Thread};

use crate::arch;
use crate::holds::Holds;
use crate::inbox::Inbox;
use crate::signal_stack::SignalStack;
use crate::start::Gate;
use crate::suspects::Presence;
use crate::table::Table;
use crate::{process, sys};

/// Unwinding needs under a quarter of this. Untouched pages cost nothing.
const SIDE_STACK_BYTES: usize = 64 << 10;

/// A list that only grows.
static SEATS: AtomicPtr<Seat> = AtomicPtr::new(null_mut());

/// A stack for the agent's own deep calls, since the program's may be nearly full.
#[derive(Clone, Copy)]
pub struct SideStack(NonNull<u8>);

impl SideStack {
    /// Blocks signals meanwhile: a handler of the program's, such as a garbage collector's, must
    /// not find itself on a stack that it does not know.
    ///
    /// # Safety
    /// The caller occupies this stack's seat, and is not on the stack already.
    pub unsafe fn run<T>(self, work: impl FnOnce() -> T) -> Option<T> {
        let mask = sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
        // SAFETY: the caller's promise, and signals are blocked.
        let result = unsafe { self.run_masked(work) };
        sys::mask_signals(libc::SIG_SETMASK, mask);
        result
    }

    /// # Safety
    /// As for [`Self::run`], and signals are blocked.
    pub unsafe fn run_masked<T>(self, work: impl FnOnce() -> T) -> Option<T> {
        extern "C" fn call(argument: *mut c_void) {
            // SAFETY: the argument is `erased` below, which outlives this call.
            unsafe { (*argument.cast::<&mut dyn FnMut()>())() }
        }
        let (mut work, mut result) = (Some(work), None);
        let mut erased: &mut dyn FnMut() = &mut || result = work.take().map(|work| work());
        // SAFETY: the stack is free (the caller's promise), and its end is page-aligned.
        unsafe {
            arch::call_on_stack(
                (&raw mut erased).cast(),
                call,
                self.0.as_ptr().add(SIDE_STACK_BYTES),
            );
        }
        result
    }
}

/// Only the occupant touches the cells.
pub struct Seat {
    next: *const Seat,
    /// How many seats there were before it.
    pub number: usize,
    occupied: AtomicBool,
    pub holds: Holds,
    pub presence: Presence,
    /// The id of the occupant's [`Thread`] record, which other threads may read.
    thread: AtomicU64,
    pub gate: Gate,
    pub inbox: Inbox,
    pub signal_stack: SignalStack,
    /// Where the occupant's own alternate stack starts, or zero.
    pub program_signal_stack: AtomicU64,
    pub side_stack: SideStack,
    pub table: UnsafeCell<Option<Table>>,
}

impl Seat {
    pub fn all() -> impl Iterator<Item = &'static Seat> {
        // SAFETY: seats are never freed. Acquire pairs with the Release in `add`.
        let first = unsafe { SEATS.load(Ordering::Acquire).as_ref() };
        // SAFETY: as above; `next` does not change once a seat is listed.
        std::iter::successors(first, |seat| unsafe { seat.next.as_ref() })
    }

    pub fn count() -> usize {
        Self::all().next().map_or(0, |latest| latest.number + 1)
    }

    pub fn claim() -> Option<&'static Seat> {
        // Acquire pairs with the Release in `vacate`, and hands over the table.
        let take = |seat: &&Seat| {
            !seat.occupied.load(Ordering::Relaxed) && !seat.occupied.swap(true, Ordering::Acquire)
        };
        Self::all().find(take).or_else(Self::add)
    }

    fn add() -> Option<&'static Seat> {
        // SAFETY: a seat is not empty.
        let seat =
            NonNull::new(unsafe { std::alloc::alloc(Layout::new::<Seat>()) })?.cast::<Seat>();
        let side_stack = SideStack(sys::map_private(SIDE_STACK_BYTES)?);
        let signal_stack = SignalStack::new()?;
        // SAFETY: the memory is fresh, and stays ours alone until the exchange succeeds.
        unsafe {
            seat.write(Seat {
                next: null_mut(),
                number: 0,
                occupied: AtomicBool::new(true),
                holds: Holds::default(),
                presence: Presence::default(),
                thread: AtomicU64::new(0),
                gate: Gate::default(),
                inbox: Inbox::default(),
                signal_stack,
                program_signal_stack: AtomicU64::new(0),
                side_stack,
                table: UnsafeCell::new(None),
            });
            let _ = SEATS.fetch_update(Ordering::Release, Ordering::Acquire, |first| {
                (*seat.as_ptr()).next = first;
                (*seat.as_ptr()).number = first.as_ref().map_or(0, |first| first.number + 1);
                Some(seat.as_ptr())
            });
            Some(seat.as_ref())
        }
    }

    pub fn vacate(&self) {
        self.set_thread(None);
        self.inbox.assign(0);
        self.program_signal_stack.store(0, Ordering::Relaxed);
        self.holds.clear();
        self.presence.leave();
        self.occupied.store(false, Ordering::Release);
    }

    /// After `fork`, every seat belongs to the parent's threads and appends to the parent's pages.
    pub fn abandon_all() {
        SEATS.store(null_mut(), Ordering::Relaxed);
    }

    pub fn set_thread(&self, thread: Option<Id<Thread>>) {
        // Relaxed: `Arena::get` synchronises with the record's writer by itself.
        self.thread.store(thread.map_or(0, Id::bits), Ordering::Relaxed);
    }

    pub fn thread(&self) -> Option<Entry<'static, Thread>> {
        process::session()?.arena.get(Id::from_bits(self.thread.load(Ordering::Relaxed))?)
    }
}
