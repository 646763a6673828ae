//! The standard mutex and condition variable, marked so that lockprof sees every hold.

use std::ops::{Deref, DerefMut};
use std::sync::{self, PoisonError, WaitTimeoutResult};
use std::time::Duration;

use super::Lock;
use crate::mark::{Event, Mark};

/// A mutex for ordinary and skippable sections alike. A panic does not poison it.
#[derive(Debug, Default)]
pub struct Mutex<T: ?Sized>(sync::Mutex<T>);

/// Releases the mutex when it is dropped.
#[derive(Debug)]
#[must_use = "the mutex is released at once"]
pub struct MutexGuard<'a, T: ?Sized> {
    /// This field is dropped first, so that lockprof is told of the release before it happens.
    hold: Hold,
    guard: sync::MutexGuard<'a, T>,
}

#[derive(Debug)]
struct Hold(Mark<'static>);

impl Drop for Hold {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.releasing();
    }
}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    pub fn into_inner(self) -> T {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: ?Sized> Mutex<T> {
    /// An ordinary section, which is never skipped.
    #[inline(always)]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        let result = Lock::try_lock(&self.0).unwrap_or_else(|| {
            Mark::new(self).waiting();
            self.0.lock()
        });
        MutexGuard::new(Mark::new(self), result.unwrap_or_else(PoisonError::into_inner))
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let guard = Lock::try_lock(&self.0)?.unwrap_or_else(PoisonError::into_inner);
        Some(MutexGuard::new(Mark::new(self), guard))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<'a, T: ?Sized> Lock for &'a Mutex<T> {
    type Guard = MutexGuard<'a, T>;

    fn address(self) -> usize {
        self.0.address()
    }

    #[inline(always)]
    fn try_lock(self) -> Option<Self::Guard> {
        Mutex::try_lock(self)
    }

    #[inline(always)]
    fn lock(self) -> Self::Guard {
        Mutex::lock(self)
    }

    fn begin_polling(self) {
        Mark::new(self).waiting();
    }

    fn give_up(self) {
        Mark::new(self).gave_up();
    }
}

impl<'a, T: ?Sized> MutexGuard<'a, T> {
    #[inline(always)]
    fn new(mark: Mark<'static>, guard: sync::MutexGuard<'a, T>) -> Self {
        mark.acquired();
        Self { hold: Hold(mark), guard }
    }

    /// Tells lockprof that the hold ends, because a condition wait is about to release the mutex.
    #[inline(always)]
    fn release_for_wait(self) -> (Mark<'static>, sync::MutexGuard<'a, T>) {
        let Self { hold, guard } = self;
        hold.0.send(Event::AwaitingCondition);
        (hold.0, guard)
    }
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

/// A condition variable for a [`Mutex`]. Its methods are those of the standard one.
#[derive(Debug, Default)]
pub struct Condvar(sync::Condvar);

impl Condvar {
    pub const fn new() -> Self {
        Self(sync::Condvar::new())
    }

    #[inline(always)]
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        let (mark, guard) = guard.release_for_wait();
        MutexGuard::new(mark, self.0.wait(guard).unwrap_or_else(PoisonError::into_inner))
    }

    #[inline(always)]
    pub fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        limit: Duration,
    ) -> (MutexGuard<'a, T>, WaitTimeoutResult) {
        let (mark, guard) = guard.release_for_wait();
        let (guard, result) =
            self.0.wait_timeout(guard, limit).unwrap_or_else(PoisonError::into_inner);
        (MutexGuard::new(mark, guard), result)
    }

    #[inline(always)]
    pub fn notify_one(&self) {
        Mark::new(self).send(Event::Signalling);
        self.0.notify_one();
    }

    #[inline(always)]
    pub fn notify_all(&self) {
        Mark::new(self).send(Event::Signalling);
        self.0.notify_all();
    }
}
