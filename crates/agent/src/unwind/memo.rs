//! A cache of stack walks, which recognises a stack without unwinding it.
//!
//! A walk depends only on where it starts, the modules that it passes, its return addresses, and
//! those frame pointers that it follows. If all these are as they were, so is its result, and
//! comparing them costs a fiftieth of the walk.

use lockprof_profile::live::{Id, Log, Node};

use super::modules::{self, Module};
use crate::arch::{self, Registers};

/// When either limit is reached, the cache is cleared.
const MAX_WALKS: usize = 512;
const MAX_CHECKS: usize = 4096;
const CHAIN_BITS: u32 = 8;
/// A thread allocates the cache only after this many walks.
const WALKS_BEFORE_LEARNING: u32 = 32;

#[derive(Clone, Copy)]
enum Check {
    /// The word this far above the first stack pointer.
    Word(u32, u64),
    FramePointer(u64),
    /// The module that has code this far from its bias.
    Module(u32, &'static Module),
}

struct Walk {
    start: (u64, u64),
    checks: std::ops::Range<usize>,
    leaf: Id<Node>,
    /// The last walk before it whose start has the same hash.
    earlier: Option<u16>,
}

pub struct Memo {
    walks: Vec<Walk>,
    checks: Vec<Check>,
    chains: [Option<u16>; 1 << CHAIN_BITS],
    misses: u32,
    /// The walk in progress, as long as it can be remembered.
    draft: Option<Draft>,
}

struct Draft {
    start: (u64, u64),
    first_check: usize,
    /// What would show that the frame pointer is the same, unless that is among the checks already.
    frame_pointer: Option<Check>,
}

fn chain((pointer, address): (u64, u64)) -> usize {
    ((pointer ^ address << 20).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CHAIN_BITS)) as usize
}

impl Memo {
    pub fn new() -> Self {
        let (walks, checks) = Default::default();
        Self { walks, checks, chains: [None; _], misses: 0, draft: None }
    }

    pub fn clear(&mut self) {
        if !self.walks.is_empty() {
            self.chains.fill(None);
        }
        self.walks.clear();
        self.checks.clear();
        self.draft = None;
    }

    /// The leaf of an earlier walk from `at` that would go the same way now.
    ///
    /// # Safety
    /// `at` is the calling thread's, and its stack is the one that every remembered walk was on.
    pub unsafe fn recall(&self, at: Registers, log: &mut Log) -> Option<Id<Node>> {
        let start = (at.sp(), at.ip());
        let mut holds = |check: &Check| match *check {
            // SAFETY: it was read from this stack, above this same stack pointer.
            Check::Word(offset, value) => unsafe {
                ((start.0 + u64::from(offset)) as *const u64).read_volatile() == value
            },
            Check::FramePointer(value) => arch::frame_pointer(at) == value,
            Check::Module(offset, module) => modules::find(module.bias + u64::from(offset), log)
                .is_some_and(|found| std::ptr::eq(found, module)),
        };
        let get = |index: Option<u16>| self.walks.get(usize::from(index?));
        std::iter::successors(get(self.chains[chain(start)]), |walk| get(walk.earlier))
            .find(|walk| {
                walk.start == start && self.checks[walk.checks.clone()].iter().all(&mut holds)
            })
            .map(|walk| walk.leaf)
    }

    /// A walk from `at` is about to begin.
    pub fn begin(&mut self, at: Registers) {
        self.give_up();
        self.misses = self.misses.saturating_add(1);
        if self.walks.len() >= MAX_WALKS || self.checks.len() >= MAX_CHECKS * 3 / 4 {
            self.clear();
        }
        let has_room = self.misses >= WALKS_BEFORE_LEARNING
            && self.walks.try_reserve_exact(MAX_WALKS - self.walks.len()).is_ok()
            && self.checks.try_reserve_exact(MAX_CHECKS - self.checks.len()).is_ok();
        self.draft = has_room.then(|| Draft {
            start: (at.sp(), at.ip()),
            first_check: self.checks.len(),
            frame_pointer: Some(Check::FramePointer(arch::frame_pointer(at))),
        });
    }

    pub fn give_up(&mut self) {
        if let Some(draft) = self.draft.take() {
            self.checks.truncate(draft.first_check);
        }
    }

    fn add(&mut self, check: Option<Check>) {
        match check.filter(|_| self.checks.len() < MAX_CHECKS && self.draft.is_some()) {
            Some(check) => self.checks.push(check),
            None => self.give_up(),
        }
    }

    /// The walk has come to `code`, in another module than that of the frame before.
    pub fn enter(&mut self, code: u64, module: Option<&'static Module>) {
        let Some(draft) = &self.draft else { return };
        let is_known = |module: &Module| {
            let is_same = |check: &Check| matches!(*check, Check::Module(_, known) if std::ptr::eq(known, module));
            module.is_program() || self.checks[draft.first_check..].iter().any(is_same)
        };
        if !module.is_some_and(is_known) {
            let check = |module: &'static Module| {
                Some(Check::Module(code.checked_sub(module.bias)?.try_into().ok()?, module))
            };
            self.add(module.and_then(check));
        }
    }

    /// The walk has gone from `before` to `after`, by reading these addresses and values.
    pub fn step(&mut self, before: Registers, after: Registers, reads: &[(u64, u64)]) {
        let Some(draft) = &mut self.draft else { return };
        let base = draft.start.0;
        let word = |&(address, value): &(u64, u64)| {
            let is_in_frame = (before.sp()..after.sp()).contains(&address);
            is_in_frame
                .then(|| Some(Check::Word(address.checked_sub(base)?.try_into().ok()?, value)))?
        };
        // Elsewhere the register is data, which changes and does not matter.
        let followed = draft
            .frame_pointer
            .take_if(|_| (before.sp()..after.sp()).contains(&arch::frame_pointer(before)));
        let returned = (arch::return_slot(after.sp()), after.ip());
        let is_understood = match reads {
            [only] => {
                *only == returned && arch::frame_pointer(after) == arch::frame_pointer(before)
            }
            [one, saved] | [saved, one]
                if *one == returned && saved.1 == arch::frame_pointer(after) =>
            {
                draft.frame_pointer = word(saved);
                draft.frame_pointer.is_some()
            }
            _ => false,
        };
        if followed.is_some() {
            self.add(followed);
        }
        self.add(word(&returned).filter(|_| is_understood));
    }

    /// The walk has reached its thread's root, and stands for `leaf`.
    pub fn finish(&mut self, leaf: Id<Node>) {
        if let Some(Draft { start, first_check, .. }) = self.draft.take() {
            let earlier = self.chains[chain(start)].replace(self.walks.len() as u16);
            self.walks.push(Walk { start, checks: first_check..self.checks.len(), leaf, earlier });
        }
    }
}
