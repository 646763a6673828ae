//! x86-64.

mod instructions;
mod jump_tables;

pub use instructions::{PRESERVED, constant, decode, number, summary};
pub(crate) use jump_tables::jump_tables;

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, OpKind};

use crate::Part;

/// The instructions of `part`, in the order of their addresses.
pub(crate) fn sweep(part: Part<'_>) -> impl Iterator<Item = Instruction> {
    let decoder = Decoder::with_ip(64, part.bytes, part.start, DecoderOptions::NONE);
    decoder.into_iter().filter(|one| !one.is_invalid())
}

/// The addresses outside `part` that its direct jumps and branches go to.
pub fn jumps_out(part: Part) -> Vec<u64> {
    let jumps = sweep(part).filter(|one| one.op0_kind() == OpKind::NearBranch64);
    let targets = jumps.filter(|one| !one.is_call_near()).map(|one| one.near_branch64());
    targets.filter(|&target| !part.contains(target)).collect()
}

/// Whether the function that is `part` has a return, or a jump that may be a tail call.
pub fn may_return(part: Part) -> bool {
    sweep(part).any(|one| match one.flow_control() {
        FlowControl::Return | FlowControl::IndirectBranch => true,
        FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch => {
            !part.contains(one.near_branch64())
        }
        _ => false,
    })
}
