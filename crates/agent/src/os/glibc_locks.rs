//! The internals of glibc's default mutexes and spin locks, so that the agent can take and release
//! them inline.
//!
//! That is a few instructions, which cost less than a call of glibc. The agent does it only after
//! it has checked that the functions behind its hooks are glibc's own, and that they leave a mutex
//! in the same state as the inline code does.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU8, AtomicU32};

use super::{loader, real, syscall};
use crate::arch::SPIN_FREE;
use crate::os;

/// Set in the kind of a default mutex whose type was given explicitly.
pub const NEVER_ELIDED: u32 = 512;
/// A mutex's word is 0 when free, 1 when held, and 2 if threads may be asleep on it.
pub const HELD: u32 = 1;
const AWAITED: u32 = 2;

/// Relaxed: it is set before any thread attaches.
static MAY_INLINE: AtomicBool = AtomicBool::new(false);
/// See [`find_shared_mark`]. Its place differs between releases of glibc. Zero if it is not known.
static SHARED_MARK: AtomicU8 = AtomicU8::new(0);

unsafe extern "C" {
    /// True only while there is no other thread to change it.
    pub safe static __libc_single_threaded: AtomicU8;
}

/// The start of glibc's mutex. Static initialisers have fixed this layout in every binary.
/// `Relaxed` is enough for every field except `word`: the kind never changes, and the holder writes
/// the rest.
#[repr(C)]
pub struct MutexFields {
    pub word: AtomicU32,
    pub depth: AtomicU32,
    pub owner: AtomicU32,
    pub users: AtomicU32,
    pub kind: AtomicU32,
}

impl MutexFields {
    #[inline(always)]
    pub fn is_inlinable(&self) -> bool {
        self.kind.load(Relaxed) & !NEVER_ELIDED == 0
    }

    /// One round of glibc's own wait loop, except that `FUTEX_WAIT` is given a value that the word
    /// never has, and so returns at once. Waiter and holder thus make the same system calls as they
    /// would have, and are no faster for being recorded. Acquire pairs with the Release of an
    /// unlock.
    #[inline(always)]
    pub fn take_or_pause(&self, tid: u32) -> bool {
        if self.word.swap(AWAITED, Acquire) == 0 {
            self.owner.store(tid, Relaxed);
            self.users.store(self.users.load(Relaxed).wrapping_add(1), Relaxed);
            return true;
        }
        let wait = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the word is valid, and the time-out is null.
        let _ = unsafe { syscall!(SYS_futex, self.word.as_ptr(), wait, u32::MAX, 0) };
        false
    }

    /// Whether a real `FUTEX_WAIT` would have slept, in place of the one that has just returned.
    #[inline(always)]
    pub fn is_still_awaited(&self) -> bool {
        self.word.load(Relaxed) == AWAITED
    }

    fn state(&self) -> [u32; 4] {
        [&self.word, &self.depth, &self.owner, &self.users].map(|field| field.load(Relaxed))
    }
}

/// Wakes one waiter of a mutex that has just been released. The mutex may have been freed already.
pub extern "C" fn wake(mutex: *const MutexFields) -> i32 {
    // SAFETY: a private wake only uses the address as a key.
    let _ = unsafe { syscall!(SYS_futex, mutex, libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG, 1) };
    0
}

/// Acquire pairs with the Release of an unlock.
#[inline(always)]
pub fn take_spin_lock_or_pause(lock: &AtomicI32) -> bool {
    let took = lock.load(Relaxed) == SPIN_FREE
        && lock.compare_exchange(SPIN_FREE, 0, Acquire, Relaxed).is_ok();
    if !took {
        std::hint::spin_loop();
    }
    took
}

pub fn may_inline() -> bool {
    MAY_INLINE.load(Relaxed)
}

/// Call once, after the real functions have been found.
pub fn check() {
    let functions = [
        &real::pthread_mutex_lock::ADDRESS,
        &real::pthread_mutex_unlock::ADDRESS,
        &real::pthread_spin_lock::ADDRESS,
        &real::pthread_spin_unlock::ADDRESS,
    ];
    let module = |function: &std::sync::atomic::AtomicPtr<_>| {
        loader::identity(function.load(Relaxed) as u64)
    };
    let glibc = module(&real::__sysv_signal::ADDRESS);
    MAY_INLINE
        .store(glibc.is_some() && functions.map(module) == [glibc; 4] && is_as_expected(), Relaxed);
    if glibc.is_some() && module(&real::pthread_cond_init::ADDRESS) == glibc {
        SHARED_MARK.store(find_shared_mark().unwrap_or(0) as u8, Relaxed);
    }
}

/// Which 32-bit word of a condition variable has its lowest bit set if processes share it.
fn find_shared_mark() -> Option<usize> {
    // SAFETY: both objects are ours, zeros are valid for them, and they have room for these words.
    unsafe {
        let (mut attributes, mut condition) = std::mem::zeroed();
        libc::pthread_condattr_init(&raw mut attributes);
        libc::pthread_condattr_setpshared(&raw mut attributes, libc::PTHREAD_PROCESS_SHARED);
        real::pthread_cond_init(&raw mut condition, &raw const attributes);
        let words: [u32; size_of::<libc::pthread_cond_t>() / 4] = std::mem::transmute(condition);
        words.iter().position(|&word| word == 1)
    }
}

/// # Safety
/// `condition` has been initialised.
#[inline(always)]
pub unsafe fn is_shared(condition: *const libc::pthread_cond_t) -> bool {
    let index = usize::from(SHARED_MARK.load(Relaxed));
    // SAFETY: the word is within the condition. Relaxed: this bit of it never changes.
    index != 0 && unsafe { &*condition.cast::<AtomicU32>().add(index) }.load(Relaxed) & 1 != 0
}

/// Whether glibc's functions leave the states that the inline code does. Lock elision, if it is on,
/// shows in the mutex's kind.
fn is_as_expected() -> bool {
    let (mut mutex, mut spin) = (libc::PTHREAD_MUTEX_INITIALIZER, 0);
    let mutex = &raw mut mutex;
    // SAFETY: both locks are ours, and outlive these calls.
    unsafe {
        let fields = &*mutex.cast::<MutexFields>();
        real::pthread_spin_init(&raw mut spin, libc::PTHREAD_PROCESS_PRIVATE);
        real::pthread_mutex_lock(mutex);
        let held = fields.state();
        real::pthread_mutex_unlock(mutex);
        spin == SPIN_FREE
            && fields.is_inlinable()
            && held == [HELD, 0, os::tid(), 1]
            && fields.state() == [0; 4]
    }
}

#[test]
fn this_glibc_is_as_expected() {
    assert!(is_as_expected() && find_shared_mark().is_some_and(|index| index > 0));
}
