//! The array list.

use std::fmt;
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::Mode;
use super::primitives::{AtomicPtr, AtomicUsize};

/// Says that a structure keeps `&'a T`s and can be given more through a shared reference: so it is
/// invariant in `'a`, and crosses threads only if `T` is `Sync`.
pub(super) type InvariantRef<'a, T> = PhantomData<(&'a T, fn(&'a T) -> &'a T)>;

/// Slots that fill from the first, and never empty.
pub(super) struct Slots<'a, T, S> {
    /// Every slot before this is filled. A race can move it back.
    next: AtomicUsize,
    slots: S,
    keeps: InvariantRef<'a, T>,
}

impl<'a, T, S: AsRef<[AtomicPtr<T>]>> Slots<'a, T, S> {
    /// `slots` are null.
    #[inline]
    pub fn new(slots: S) -> Self {
        Self { next: AtomicUsize::new(0), slots, keeps: PhantomData }
    }

    /// Returns false if they are full.
    #[inline]
    pub fn push(&self, element: &'a T, mode: Mode) -> bool {
        let new = ptr::from_ref(element).cast_mut();
        // Acquire pairs with the Release below, so that the slots before it are seen to be filled.
        let start = self.next.load(Acquire);
        for (index, slot) in self.slots.as_ref().iter().enumerate().skip(start) {
            if mode.replace(slot, ptr::null_mut(), new) {
                self.next.store(index + 1, Release);
                return true;
            }
        }
        false
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &'a T> {
        // SAFETY: a slot is null, or was given a `&'a T` by `push`.
        self.slots.as_ref().iter().map_while(|slot| unsafe { slot.load(Acquire).as_ref() })
    }
}

/// A list of references, of a fixed capacity, to which any thread can append.
///
/// All appends meet at its end, so under [`Mode::Racy`] threads that do little else lose much of it.
///
/// ```
/// use lockprof_sync::structures::{List, Mode};
///
/// let list = List::new(2, Mode::Exact);
/// assert!(list.push(&1) && list.push(&2) && !list.push(&3));
/// assert!(list.iter().eq(&[1, 2]));
/// ```
///
/// An element has to outlive the list:
///
/// ```compile_fail,E0597
/// # use lockprof_sync::structures::{List, Mode};
/// let list = List::<'static, u32>::new(2, Mode::Exact);
/// let local = 1;
/// list.push(&local);
/// ```
pub struct List<'a, T> {
    slots: Slots<'a, T, Box<[AtomicPtr<T>]>>,
    mode: Mode,
}

impl<'a, T> List<'a, T> {
    pub fn new(capacity: usize, mode: Mode) -> Self {
        let slots = std::iter::repeat_with(|| AtomicPtr::new(ptr::null_mut())).take(capacity);
        Self { slots: Slots::new(slots.collect()), mode }
    }

    /// Returns false if the list is full. True does not promise that the element stays.
    #[inline]
    pub fn push(&self, element: &'a T) -> bool {
        self.slots.push(element, self.mode)
    }

    pub fn iter(&self) -> impl Iterator<Item = &'a T> {
        self.slots.iter()
    }
}

impl<T: fmt::Debug> fmt::Debug for List<'_, T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_list().entries(self.iter()).finish()
    }
}
