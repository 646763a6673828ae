//! What a section needs of a lock.

use std::sync::{LockResult, Mutex, MutexGuard, TryLockError};
use std::time::{Duration, Instant};

/// The longest sleep between two tries.
const MAX_SLEEP: Duration = Duration::from_millis(1);

/// A reference to a lock on which sections can be skipped.
pub trait Lock: Copy {
    type Guard;

    /// Tells this lock from others.
    fn address(self) -> usize;

    fn try_lock(self) -> Option<Self::Guard>;

    fn lock(self) -> Self::Guard;

    /// Sleeps until it has the lock or `deadline` has passed.
    fn lock_until(self, deadline: Instant) -> Option<Self::Guard> {
        let mut sleep = MAX_SLEEP / 64;
        self.begin_polling();
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            std::thread::sleep(sleep.min(left));
            if let Some(guard) = self.try_lock() {
                return Some(guard);
            }
            sleep = (2 * sleep).min(MAX_SLEEP);
        }
        self.give_up();
        None
    }

    /// The thread is about to wait by trying again and again.
    fn begin_polling(self) {}

    /// It has stopped waiting, without the lock.
    fn give_up(self) {}
}

/// lockprof sees this lock only when a thread sleeps on it. Use [`super::Mutex`] to have every hold
/// seen.
impl<'a, T: ?Sized> Lock for &'a Mutex<T> {
    type Guard = LockResult<MutexGuard<'a, T>>;

    fn address(self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    fn try_lock(self) -> Option<Self::Guard> {
        match Mutex::try_lock(self) {
            Ok(guard) => Some(Ok(guard)),
            Err(TryLockError::Poisoned(error)) => Some(Err(error)),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    #[inline]
    fn lock(self) -> Self::Guard {
        Mutex::lock(self)
    }
}
