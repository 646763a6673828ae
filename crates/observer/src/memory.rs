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

/// Reads a stack or some code, each block once.
pub struct BlockReader<'a> {
    /// `None` if the blocks are a copy, and nothing else may be read.
    memory: Option<&'a Memory>,
    blocks: Vec<(u64, Vec<u8>)>,
}

impl<'a> BlockReader<'a> {
    pub fn new(memory: &'a Memory) -> Self {
        Self { memory: Some(memory), blocks: Vec::new() }
    }

    pub fn of_copy(start: u64, bytes: Vec<u8>) -> Self {
        Self { memory: None, blocks: vec![(start, bytes)] }
    }

    /// The bytes from `address` to the end of its block.
    fn rest(&mut self, address: u64) -> &[u8] {
        let index = self.memory.map_or(0, |memory| {
            let start = address & !(BLOCK_BYTES - 1);
            self.blocks.iter().rposition(|block| block.0 == start).unwrap_or_else(|| {
                self.blocks.push((start, memory.bytes(start, BLOCK_BYTES)));
                self.blocks.len() - 1
            })
        });
        let (start, bytes) = &self.blocks[index];
        bytes.get(address.wrapping_sub(*start) as usize..).unwrap_or_default()
    }

    pub fn word(&mut self, address: u64) -> Option<u64> {
        self.rest(address).first_chunk().copied().map(u64::from_ne_bytes)
    }

    /// Those that cannot be read are zero.
    pub fn bytes<const N: usize>(&mut self, address: u64) -> [u8; N] {
        let (mut bytes, mut done) = ([0; N], 0);
        while let rest @ [_, ..] = self.rest(address.wrapping_add(done as u64)) {
            let count = rest.len().min(N - done);
            bytes[done..done + count].copy_from_slice(&rest[..count]);
            done += count;
            if done == N {
                break;
            }
        }
        bytes
    }
}
