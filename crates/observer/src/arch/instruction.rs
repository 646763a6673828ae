//! What the search for polling loops needs to know of an instruction, on any processor.

use super::Sampled;

/// One bit for each general register, by its number, and one for the flags.
pub type RegisterSet = u64;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Flow {
    Next,
    Jump(Target),
    Branch(u64),
    Call(Target),
    Return,
    /// The register that has its number.
    SystemCall(RegisterSet),
    Trap,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Target {
    At(u64),
    /// Through the pointer at this address.
    Through(u64),
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Operand {
    pub base: Option<u8>,
    /// A register and its scale.
    pub index: Option<(u8, u8)>,
    pub displacement: u64,
    pub bytes: u8,
    pub is_on_stack: bool,
    pub is_thread_local: bool,
}

impl Operand {
    pub fn registers(self) -> RegisterSet {
        self.base.map_or(0, |base| 1 << base) | self.index.map_or(0, |(index, _)| 1 << index)
    }

    /// `None` if that takes registers which are not known.
    pub fn address(self, registers: Option<&Sampled>) -> Option<u64> {
        let base = self.base.map_or(Some(0), |base| Some(registers?.get(base)))?;
        let index = self.index.map_or(Some(0), |(index, scale)| {
            Some(registers?.get(index).wrapping_mul(scale.into()))
        })?;
        (!self.is_thread_local).then(|| base.wrapping_add(index).wrapping_add(self.displacement))
    }
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Access {
    Load,
    Store,
    /// An addition that is not atomic.
    Count,
    Atomic(Atomic),
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Atomic {
    Swap,
    /// A compare-and-swap, or a test of a bit that it sets or clears.
    Test,
    FetchAdd,
    /// It returns no value.
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct Instruction {
    pub address: u64,
    pub next: u64,
    pub flow: Flow,
    pub memory: Option<(Operand, Access)>,
    /// The stack pointer is in neither set.
    pub reads: RegisterSet,
    pub writes: RegisterSet,
    /// What it sets a register to, if that is a constant.
    pub constant: Option<u64>,
    /// Whether it is the processor's hint for a spin loop.
    pub is_pause: bool,
}

impl Instruction {
    pub fn atomic(&self) -> Option<Atomic> {
        if let Some((_, Access::Atomic(kind))) = self.memory { Some(kind) } else { None }
    }
}

/// What an instruction that has just run did to a word. Values are cut to the size of the word.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Change {
    Read,
    /// A compare-and-swap that failed.
    Failed,
    /// The old value was not looked at.
    Stored,
    Swapped {
        old: u64,
        new: Option<u64>,
    },
    Replaced {
        old: u64,
        new: u64,
    },
    Added(Option<i64>),
    SetBits,
    ClearedBits,
    Unknown,
}
