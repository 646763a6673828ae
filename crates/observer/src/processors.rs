//! How many processors the program may use. It can change its own affinity, so the recorder's does not tell.

use lockprof_profile::live::Word;
use rustc_hash::FxHashSet;

/// Of the samples of running threads, the first few are skipped, since a program such as `taskset` may not yet have
/// done its work. After that, one in this many is chosen at random.
const STRIDE: u64 = 7;
/// Room for 8,192 processors.
const MASK_WORDS: usize = 128;

#[derive(Default)]
pub struct Processors {
    samples: u64,
    /// The processors that any running thread has been allowed.
    allowed: FxHashSet<usize>,
}

impl Processors {
    /// The thread has been found running. Keeps `count` up to date.
    pub fn note(&mut self, tid: u32, count: &Word) {
        self.samples += 1;
        if self.samples < STRIDE || self.samples > STRIDE && fastrand::u64(..STRIDE) != 0 {
            return;
        }
        let mut mask = [0u64; MASK_WORDS];
        // SAFETY: the kernel writes no more than the size that it is given.
        unsafe {
            libc::syscall(libc::SYS_sched_getaffinity, tid, size_of_val(&mask), &raw mut mask)
        };
        for (word, bits) in mask.into_iter().enumerate().filter(|&(_, bits)| bits != 0) {
            self.allowed
                .extend((0..64).filter(|bit| bits >> bit & 1 != 0).map(|bit| 64 * word + bit));
        }
        count.set(self.allowed.len() as u64);
    }
}
