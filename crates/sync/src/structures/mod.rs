//! A list and a tree that many threads build at once with no synchronisation, at the price of now and
//! then losing an element.
//!
//! ```
//! use lockprof_sync::structures::{Mode, Region, Tree};
//!
//! /// The numbers that share their bits above this one.
//! #[derive(Clone)]
//! struct Bit(u32);
//!
//! impl Region<u32, 2> for Bit {
//!     fn index(&self, number: &u32) -> usize {
//!         (number >> self.0 & 1) as usize
//!     }
//!
//!     fn part(&self, _: usize) -> Self {
//!         Self(self.0.saturating_sub(1))
//!     }
//! }
//!
//! let numbers = Vec::from_iter(0..1000);
//! let tree = Tree::new(Bit(9), Mode::FinalCheck);
//! std::thread::scope(|scope| {
//!     for half in numbers.chunks(500) {
//!         let mut builder = tree.builder();
//!         scope.spawn(move || half.iter().for_each(|number| builder.insert(number)));
//!     }
//! });
//! let kept = tree.iter().count();
//! assert!(0 < kept && kept <= 1000);
//! ```
//!
//! Both hold references, so a lost element is still its owner's. No race can corrupt them: a node
//! is linked only once it is built, an index is read once and checked, and every node is freed with
//! its tree, linked or not. They can be read while they are being built.

mod list;
#[cfg(test)]
mod model;
mod nodes;
mod tree;

pub use list::List;
pub use nodes::{Branch, Leaf, Node};
pub use tree::{Builder, Region, Tree};

/// What happens when two threads update one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The later store wins. There are only atomic loads and stores, which are plain moves on x86-64.
    /// A thread that is pre-empted between the two undoes all that others did at that place meanwhile.
    Racy,
    /// The same, but the place is read again just before the store, and the update starts over if it has
    /// changed. That leaves an instruction or two in which to lose.
    FinalCheck,
    /// Compare-and-swap, which loses nothing.
    Exact,
}

/// The unit tests are a model, in which loom has the atomics.
mod primitives {
    #[cfg(not(test))]
    pub use std::sync::atomic::{AtomicPtr, AtomicUsize};

    #[cfg(test)]
    pub use loom::sync::atomic::{AtomicPtr, AtomicUsize};
}

impl Mode {
    /// Returns whether it has stored `new`. Release pairs with the Acquire of every load that is followed.
    #[inline]
    fn replace<T>(self, place: &primitives::AtomicPtr<T>, old: *mut T, new: *mut T) -> bool {
        use std::sync::atomic::Ordering::{Relaxed, Release};
        match self {
            Self::Exact => return place.compare_exchange(old, new, Release, Relaxed).is_ok(),
            Self::FinalCheck if place.load(Relaxed) != old => return false,
            Self::FinalCheck | Self::Racy => place.store(new, Release),
        }
        true
    }
}
