//! A value behind a fair lock, its slots and its guard.

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::memory::{Registers, View};
use super::protocol::{Algorithm, Protocol};
use crate::mark::Mark;

/// A mutex for a fixed number of threads, each of which [joins](Self::join) it first. A panic does not
/// poison it.
pub struct Mutex<T: ?Sized> {
    name: &'static str,
    algorithm: Algorithm,
    registers: Registers,
    value: UnsafeCell<T>,
}

// SAFETY: only a guard reaches the value through a shared reference, and there is one at a time.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// `name` is what lockprof's reports call it.
    pub fn new(name: &'static str, algorithm: Algorithm, slots: usize, value: T) -> Self {
        Self { name, algorithm, registers: Registers::new(slots), value: UnsafeCell::new(value) }
    }

    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Claims a slot, if one is free. Keep it between acquisitions: Aravind's order goes by when a
    /// slot last had the lock.
    pub fn join(&self) -> Option<Slot<'_, T>> {
        Some(Slot { mutex: self, number: self.registers.claim()?, is_inside: false })
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    #[inline(always)]
    fn view(&self, slot: usize) -> View<'_> {
        View { registers: &self.registers, slot, mark: Mark::new(self).named(self.name) }
    }
}

impl<T: ?Sized> fmt::Debug for Mutex<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut fields = out.debug_struct("Mutex");
        fields.field("name", &self.name).field("algorithm", &self.algorithm).finish_non_exhaustive()
    }
}

/// One thread's place at a [`Mutex`]. Dropping it frees the place.
#[derive(Debug)]
pub struct Slot<'a, T: ?Sized> {
    mutex: &'a Mutex<T>,
    number: usize,
    /// The algorithms need a slot to release the lock before it takes it again. This detects a
    /// leaked guard, which would break that.
    is_inside: bool,
}

fn enter(algorithm: Algorithm, view: &View) -> u64 {
    view.mark.arriving();
    let ticket = algorithm.doorway(view);
    view.mark.queued();
    view.wake();
    while !algorithm.attempt(view, ticket) {
        view.wake();
    }
    ticket
}

fn leave(algorithm: Algorithm, view: &View, ticket: u64) {
    algorithm.exit(view, ticket);
    view.wake();
}

impl<T: ?Sized> Slot<'_, T> {
    /// Waits for this slot's turn.
    ///
    /// # Panics
    /// If its last guard was leaked. The lock is then held for ever.
    #[inline(always)]
    pub fn lock(&mut self) -> Guard<'_, T> {
        assert!(!self.is_inside, "this slot's last guard was leaked");
        self.is_inside = true;
        let view = self.mutex.view(self.number);
        let ticket = enter(self.mutex.algorithm, &view);
        view.mark.acquired();
        let Self { mutex, number, is_inside } = self;
        Guard { mutex, slot: *number, is_inside, ticket, value: PhantomData }
    }
}

impl<T: ?Sized> Drop for Slot<'_, T> {
    fn drop(&mut self) {
        if !self.is_inside {
            self.mutex.registers.release(self.number);
        }
    }
}

/// Releases the lock when it is dropped.
#[must_use = "the lock is released at once"]
pub struct Guard<'a, T: ?Sized> {
    mutex: &'a Mutex<T>,
    slot: usize,
    is_inside: &'a mut bool,
    ticket: u64,
    /// Makes it `Sync` only if the value is.
    value: PhantomData<&'a mut T>,
}

impl<T: ?Sized> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T: ?Sized> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard, and it is borrowed uniquely.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for Guard<'_, T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        (**self).fmt(out)
    }
}

impl<T: ?Sized> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        let view = self.mutex.view(self.slot);
        view.mark.releasing();
        leave(self.mutex.algorithm, &view, self.ticket);
        *self.is_inside = false;
    }
}
