//! Everything in the analysis that is specific to the processor: reading calls and jumps.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic};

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
