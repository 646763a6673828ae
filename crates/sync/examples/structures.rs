//! Four threads sort a million numbers into one tree, by their digits. How many are lost?
//!
//!     cargo run --release --example structures --features structures

use std::time::Instant;

use lockprof_sync::structures::{Mode, Region, Tree};

/// The numbers that share this many of their leading hexadecimal digits.
#[derive(Clone)]
struct Digits(u32);

impl Region<u64, 16> for Digits {
    fn index(&self, number: &u64) -> usize {
        (number.rotate_left(4 * (self.0 + 1)) % 16) as usize
    }

    fn part(&self, _: usize) -> Self {
        Self(self.0 + 1)
    }
}

fn main() {
    let numbers =
        Vec::from_iter((0..1_000_000u64).map(|index| index.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    for mode in [Mode::Racy, Mode::FinalCheck, Mode::Exact] {
        let (tree, start) = (Tree::new(Digits(0), mode), Instant::now());
        std::thread::scope(|scope| {
            for block in numbers.chunks(numbers.len() / 4) {
                let mut builder = tree.builder();
                scope.spawn(move || block.iter().for_each(|number| builder.insert(number)));
            }
        });
        println!("{mode:?}: {:.1?}, {} lost", start.elapsed(), numbers.len() - tree.iter().count());
    }
}
