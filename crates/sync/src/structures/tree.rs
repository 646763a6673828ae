//! The tree, and inserting into it.

use std::fmt;
use std::sync::{Mutex, PoisonError};

use bumpalo::Bump;

use super::Mode;
use super::nodes::{Branch, Leaf, Node};

/// A leaf at this depth is never divided: its elements are taken to be at the same point.
const MAX_DEPTH: usize = if cfg!(test) { 2 } else { 64 };

const PREFAULTED_BYTES: usize = 64 << 10;

/// A space of elements that divides into `N` parts: octants, say, or the digits of a hash.
pub trait Region<T, const N: usize>: Clone {
    /// Which part `element` is in, below `N`.
    fn index(&self, element: &T) -> usize;
    fn part(&self, index: usize) -> Self;
}

/// A tree of references, which divides a region wherever it has more than 8.
pub struct Tree<'a, T, R, const N: usize> {
    root: Branch<'a, T, N>,
    region: R,
    mode: Mode,
    /// The nodes of the builders that have finished. A leaked builder's are never freed.
    arenas: Mutex<Vec<Bump>>,
}

impl<'a, T, R: Region<T, N>, const N: usize> Tree<'a, T, R, N> {
    pub fn new(region: R, mode: Mode) -> Self {
        Self { root: Branch::new(), region, mode, arenas: Mutex::default() }
    }

    /// What one thread inserts with. It takes 64 KB or more for nodes, so keep it for all its insertions.
    pub fn builder(&self) -> Builder<'_, 'a, T, R, N> {
        // Touch the memory now. The first nodes go near the root, where all threads insert, so a
        // page fault while making one of them would lose the most elements.
        let mut arena = Bump::with_capacity(PREFAULTED_BYTES);
        std::hint::black_box(arena.alloc_slice_fill_copy(PREFAULTED_BYTES, 0u8));
        arena.reset();
        Builder { tree: self, arena }
    }

    pub fn region(&self) -> &R {
        &self.region
    }

    /// The branch for the whole region.
    pub fn root(&self) -> &Branch<'a, T, N> {
        &self.root
    }

    /// Every element, in the order of the parts.
    pub fn iter(&self) -> impl Iterator<Item = &'a T> {
        let mut pending = vec![Node::Branch(&self.root)];
        let leaves = std::iter::from_fn(move || {
            loop {
                match pending.pop()? {
                    Node::Branch(branch) => {
                        pending.extend((0..N).rev().filter_map(|at| branch.child(at)))
                    }
                    Node::Leaf(leaf) => return Some(leaf),
                }
            }
        });
        leaves.flat_map(Leaf::iter)
    }
}

impl<T: fmt::Debug, R: Region<T, N>, const N: usize> fmt::Debug for Tree<'_, T, R, N> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_set().entries(self.iter()).finish()
    }
}

/// A handle with which one thread inserts into a [`Tree`].
pub struct Builder<'t, 'a, T, R, const N: usize> {
    tree: &'t Tree<'a, T, R, N>,
    /// It is only added to, and its memory stays in place when it moves to the tree.
    arena: Bump,
}

impl<'a, T, R: Region<T, N>, const N: usize> Builder<'_, 'a, T, R, N> {
    /// Takes no lock. Unless the mode is exact, it may lose this element or others.
    pub fn insert(&mut self, element: &'a T) {
        self.insert_under(&self.tree.root, self.tree.region.clone(), 1, element, self.tree.mode);
    }

    fn insert_under<'n>(
        &'n self,
        mut branch: &'n Branch<'a, T, N>,
        mut region: R,
        mut depth: usize,
        element: &'a T,
        mode: Mode,
    ) {
        loop {
            let index = region.index(element);
            let old = branch.child(index);
            // SAFETY: the older leaf is in an arena, which lasts as long as the tree.
            let leaf = |older| Node::Leaf(self.arena.alloc(unsafe { Leaf::new(element, older) }));
            let new = match old {
                Some(Node::Branch(below)) => {
                    (branch, region, depth) = (below, region.part(index), depth + 1);
                    continue;
                }
                Some(Node::Leaf(found)) if found.slots.push(element, mode) => return,
                Some(Node::Leaf(full)) if depth < MAX_DEPTH => {
                    self.divide(full, &region.part(index), depth + 1)
                }
                Some(Node::Leaf(full)) => leaf(Some(full)),
                None => leaf(None),
            };
            // SAFETY: so is the new node.
            if unsafe { branch.replace(index, old, new, mode) } && matches!(new, Node::Leaf(_)) {
                return;
            }
        }
    }

    /// A branch with the elements of `full`, which no other thread can reach yet.
    fn divide(&self, full: &Leaf<'a, T>, region: &R, depth: usize) -> Node<'_, 'a, T, N> {
        let branch = self.arena.alloc(Branch::new());
        full.iter().for_each(|element| {
            self.insert_under(branch, region.clone(), depth, element, Mode::Racy)
        });
        Node::Branch(branch)
    }
}

impl<T, R, const N: usize> Drop for Builder<'_, '_, T, R, N> {
    fn drop(&mut self) {
        let mut arenas = self.tree.arenas.lock().unwrap_or_else(PoisonError::into_inner);
        arenas.push(std::mem::take(&mut self.arena));
    }
}
