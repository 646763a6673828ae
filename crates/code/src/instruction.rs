//! What the search for loops needs to know of an instruction, on any processor.

/// One bit for each general register, by its number, and one for the flags.
pub type RegisterSet = u64;

/// The general registers of a thread.
pub trait RegisterValues {
    /// By the number that an instruction encodes.
    fn get(&self, register: u8) -> u64;
}

#[derive(Clone, Copy, PartialEq, Debug)]
#[non_exhaustive]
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

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
#[non_exhaustive]
pub enum Target {
    At(u64),
    /// Through the pointer at this address.
    Through(u64),
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
#[non_exhaustive]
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
    pub fn address(self, registers: Option<&dyn RegisterValues>) -> Option<u64> {
        let base = self.base.map_or(Some(0), |base| Some(registers?.get(base)))?;
        let index = self.index.map_or(Some(0), |(index, scale)| {
            Some(registers?.get(index).wrapping_mul(scale.into()))
        })?;
        (!self.is_thread_local).then(|| base.wrapping_add(index).wrapping_add(self.displacement))
    }
}

#[derive(Clone, Copy, PartialEq, Debug)]
#[non_exhaustive]
pub enum Access {
    Load,
    Store,
    /// An addition that is not atomic.
    Count,
    Atomic(Atomic),
}

#[derive(Clone, Copy, PartialEq, Debug)]
#[non_exhaustive]
pub enum Atomic {
    Swap,
    /// A compare-and-swap, or a test of a bit that it sets or clears.
    Test,
    FetchAdd,
    /// It returns no value.
    Other,
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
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
    /// Whether it is a trap that nothing comes after, as compilers put in unreachable code.
    pub is_fault: bool,
}

impl Instruction {
    pub fn atomic(&self) -> Option<Atomic> {
        if let Some((_, Access::Atomic(kind))) = self.memory { Some(kind) } else { None }
    }
}
