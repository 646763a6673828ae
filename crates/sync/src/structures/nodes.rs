//! The nodes of a tree, and the links between them.
//!
//! A link is null, a branch, or a leaf with its lowest bit set. What it points to is whole before it is
//! stored, and lasts as long as the tree.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::Acquire;

use super::Mode;
use super::list::{InvariantRef, Slots};
use super::primitives::AtomicPtr;

/// How many elements a leaf holds before it is divided.
pub(super) const LEAF_ELEMENTS: usize = if cfg!(test) { 2 } else { 8 };
const LEAF_BIT: usize = 1;

/// A part of a tree, which has `N` parts to each branch.
pub enum Node<'t, 'a, T, const N: usize> {
    Branch(&'t Branch<'a, T, N>),
    Leaf(&'t Leaf<'a, T>),
}

pub struct Branch<'a, T, const N: usize> {
    links: [AtomicPtr<()>; N],
    keeps: InvariantRef<'a, T>,
}

pub struct Leaf<'a, T> {
    pub(super) slots: Slots<'a, T, [AtomicPtr<T>; LEAF_ELEMENTS]>,
    /// At the greatest depth, the full leaf whose place this has taken. It never changes.
    older: *const Self,
}

// SAFETY: `older` is in effect a shared reference to another leaf.
unsafe impl<T: Sync> Sync for Leaf<'_, T> {}

impl<T, const N: usize> Clone for Node<'_, '_, T, N> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, const N: usize> Copy for Node<'_, '_, T, N> {}

impl<T, const N: usize> Node<'_, '_, T, N> {
    #[inline]
    fn link(node: Option<Self>) -> *mut () {
        match node {
            None => ptr::null_mut(),
            Some(Self::Branch(branch)) => ptr::from_ref(branch).cast_mut().cast(),
            Some(Self::Leaf(leaf)) => {
                ptr::from_ref(leaf).cast_mut().cast::<()>().map_addr(|at| at | LEAF_BIT)
            }
        }
    }
}

impl<'a, T, const N: usize> Branch<'a, T, N> {
    #[inline]
    pub(super) fn new() -> Self {
        Self { links: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())), keeps: PhantomData }
    }

    /// What is in the part with this index, if anything.
    ///
    /// # Panics
    /// If `index` is `N` or more.
    #[inline]
    pub fn child(&self, index: usize) -> Option<Node<'_, 'a, T, N>> {
        let link = self.links[index].load(Acquire);
        // SAFETY: `replace` stored it, so it is null or a node of the kind that its bit says, which
        // outlives this branch's use. Acquire has made all of that node visible.
        unsafe {
            match link.addr() & LEAF_BIT {
                0 => link.cast::<Self>().as_ref().map(Node::Branch),
                _ => Some(Node::Leaf(&*link.map_addr(|at| at & !LEAF_BIT).cast())),
            }
        }
    }

    /// Returns whether `new` has been linked.
    ///
    /// # Safety
    /// `new` must stay where it is for as long as this branch can be reached.
    #[inline]
    pub(super) unsafe fn replace(
        &self,
        index: usize,
        old: Option<Node<'_, 'a, T, N>>,
        new: Node<'_, 'a, T, N>,
        mode: Mode,
    ) -> bool {
        mode.replace(&self.links[index], Node::link(old), Node::link(Some(new)))
    }
}

impl<'a, T> Leaf<'a, T> {
    /// # Safety
    /// `older` must stay where it is for as long as the new leaf can be reached.
    #[inline]
    pub(super) unsafe fn new(first: &'a T, older: Option<&Self>) -> Self {
        let slots = Slots::new(std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())));
        slots.push(first, Mode::Racy);
        Self { slots, older: older.map_or(ptr::null(), ptr::from_ref) }
    }

    /// Its elements: up to 8, or any number that the tree's regions could not tell apart.
    pub fn iter(&self) -> impl Iterator<Item = &'a T> {
        // SAFETY: see `new`.
        let leaves = std::iter::successors(Some(self), |leaf| unsafe { leaf.older.as_ref() });
        leaves.flat_map(|leaf| leaf.slots.iter())
    }
}
