//! Reading another process's memory.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// A stack is read in pieces of this size. The first mostly holds all of its frames.
const BLOCK_BYTES: u64 = 4096;

/// The file stays bound to the program that was running when it was opened. After an `exec`, or if the
/// process id is reused, reads fail and so cannot be mistaken for this program's.
pub struct Memory(pub File);

impl Memory {
    /// As much of this range as can be read, from its start.
    pub fn bytes(&self, address: u64, length: u64) -> Vec<u8> {
        let (mut bytes, mut done) = (vec![0; length as usize], 0);
        while let Ok(count @ 1..) =
            self.0.read_at(&mut bytes[done..], address.wrapping_add(done as u64))
        {
            done += count;
        }
        bytes.truncate(done);
        bytes
    }
}

/// Reads the words of one stack, each block once.
pub struct StackReader<'a> {
    memory: &'a Memory,
    blocks: Vec<(u64, Vec<u8>)>,
}

impl<'a> StackReader<'a> {
    pub fn new(memory: &'a Memory) -> Self {
        Self { memory, blocks: Vec::new() }
    }

    pub fn word(&mut self, address: u64) -> Option<u64> {
        let start = address & !(BLOCK_BYTES - 1);
        let index = self.blocks.iter().rposition(|block| block.0 == start).unwrap_or_else(|| {
            self.blocks.push((start, self.memory.bytes(start, BLOCK_BYTES)));
            self.blocks.len() - 1
        });
        let bytes = self.blocks[index].1.get((address - start) as usize..)?;
        bytes.first_chunk().copied().map(u64::from_ne_bytes)
    }
}
