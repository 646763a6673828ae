//! Everything in the analysis that is specific to the processor: reading calls and jumps.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic};
use lockprof_code::Target;

use super::Binary;

/// `pause`.
pub const SPIN_HINT: &[u8] = &[0xf3, 0x90];

/// The relocation that adds the module's base to an address of its own.
pub const RELATIVE: object::RelocationFlags =
    object::RelocationFlags::Elf { r_type: object::elf::R_X86_64_RELATIVE };

#[derive(Clone, Copy)]
pub enum Destination {
    Direct(u64),
    /// Whatever is stored at this address.
    Slot(u64),
}

pub struct Branch {
    pub is_call: bool,
    pub address: u64,
    pub next: u64,
    pub destination: Destination,
}

fn decode(code: &[u8], address: u64) -> impl Iterator<Item = Instruction> {
    Decoder::with_ip(64, code, address, DecoderOptions::NONE).into_iter()
}

fn branch(instruction: Instruction) -> Option<Branch> {
    use FlowControl::*;
    let flow = instruction.flow_control();
    let destination = match flow {
        Call | UnconditionalBranch | ConditionalBranch => {
            Destination::Direct(instruction.near_branch_target())
        }
        IndirectCall | IndirectBranch if instruction.is_ip_rel_memory_operand() => {
            Destination::Slot(instruction.ip_rel_memory_address())
        }
        _ => return None,
    };
    let is_call = matches!(flow, Call | IndirectCall);
    Some(Branch { is_call, address: instruction.ip(), next: instruction.next_ip(), destination })
}

/// The calls and jumps in `code` whose destination is written in the instruction.
pub fn branches(code: &[u8], address: u64) -> impl Iterator<Item = Branch> {
    decode(code, address).filter_map(branch)
}

/// The slot of the global offset table that a PLT stub jumps through.
pub fn stub_slot(code: &[u8], address: u64) -> Option<u64> {
    // Some stubs first mark a branch target, or load their own index.
    let preamble = |one: &Instruction| matches!(one.mnemonic(), Mnemonic::Endbr64 | Mnemonic::Mov);
    match branch(decode(code, address).take(3).find(|one| !preamble(one))?)?.destination {
        Destination::Slot(slot) => Some(slot),
        Destination::Direct(_) => None,
    }
}

impl<'a> Binary<'a> {
    /// The code or constants that the module's file has at these addresses.
    pub fn read(&self, range: Range<u64>) -> Option<&'a [u8]> {
        self.bytes(range)
    }

    /// For each instruction of `function` that uses memory other than the stack, the address after it and whether it is
    /// atomic. A sample that arrives during a slow instruction is taken at the next one.
    pub fn after_accesses(&self, function: Range<u64>) -> Vec<(u64, bool)> {
        let code = self.bytes(function.clone()).unwrap_or_default();
        let all = decode(code, function.start).map(|one| lockprof_code::x86_64::summary(&one));
        let accesses =
            all.filter(|one| one.memory.is_some_and(|(operand, _)| !operand.is_on_stack));
        accesses.map(|one| (one.next, one.atomic().is_some())).collect()
    }

    /// The symbol that a call to `target` reaches through the loader, if it does.
    pub fn called_import(&self, target: Target) -> Option<&'a [u8]> {
        match target {
            Target::At(address) => self.stub(address),
            Target::Through(slot) => self.import(slot),
            _ => None,
        }
    }

    /// The address in this module that a call to `target` goes to.
    pub fn called_address(&self, target: Target) -> Option<u64> {
        match target {
            Target::At(address) => Some(address),
            Target::Through(slot) => self.own_address(slot),
            _ => None,
        }
    }
}
