//! The file locks that a thread has taken, so that an unlock or a `close` can be matched to them.

use std::cell::Cell;
use std::ffi::c_int;

const CAPACITY: usize = 8;

/// Some bytes of an open file.
#[derive(Clone, Copy, PartialEq)]
pub struct Region {
    pub descriptor: c_int,
    pub start: u64,
    pub end: u64,
}

/// It starts as zero bytes. Beyond its capacity, the oldest lock is forgotten.
pub struct FileLocks {
    held: Cell<[Region; CAPACITY]>,
    count: Cell<usize>,
}

impl FileLocks {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count.get() == 0
    }

    pub fn add(&self, region: Region) {
        let mut held = self.held.get();
        if !held.iter().take(self.count.get()).any(|&known| known == region) {
            held.rotate_right(1);
            held[0] = region;
            self.held.set(held);
            self.count.set(CAPACITY.min(self.count.get() + 1));
        }
    }

    /// Forgets the locks that start within `region`, and calls `released` with each.
    pub fn remove(&self, region: Region, mut released: impl FnMut(Region)) {
        let (mut kept, mut count) = (self.held.get(), 0);
        for one in self.held.get().into_iter().take(self.count.get()) {
            if one.descriptor == region.descriptor
                && (region.start..region.end).contains(&one.start)
            {
                released(one);
            } else {
                kept[count] = one;
                count += 1;
            }
        }
        self.held.set(kept);
        self.count.set(count);
    }

    pub fn clear(&self) {
        self.count.set(0);
    }
}
