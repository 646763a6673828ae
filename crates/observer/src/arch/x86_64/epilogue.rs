//! Finding a function's return address without unwind tables, by following its code to a return.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};
use rustc_hash::FxHashSet;

const MAX_INSTRUCTIONS: usize = 2000;

/// Where a function keeps what its caller needs, as distances above the stack pointer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Epilogue {
    pub return_address: u64,
    /// `None` if the register itself still has the caller's value.
    pub frame_pointer: Option<u64>,
}

/// The state after `one`, or `None` if it moves the stack pointer by an unknown amount.
fn after(
    one: &Instruction,
    (mut depth, mut saved): (i64, Option<i64>),
) -> Option<(i64, Option<i64>)> {
    let is_constant = matches!(one.op1_kind(), OpKind::Immediate8to64 | OpKind::Immediate32to64);
    let target =
        if one.op0_kind() == OpKind::Register { one.op0_register() } else { Register::None };
    match (one.mnemonic(), target) {
        (Mnemonic::Push, _) => depth -= 8,
        (Mnemonic::Pop, register) => {
            saved = if register == Register::RBP {
                Some(depth).filter(|&depth| depth >= 0)
            } else {
                saved
            };
            depth += 8;
        }
        (Mnemonic::Add, Register::RSP) if is_constant => depth += one.immediate(1) as i64,
        (Mnemonic::Sub, Register::RSP) if is_constant => depth -= one.immediate(1) as i64,
        (Mnemonic::Cmp | Mnemonic::Test, _) => {}
        (Mnemonic::Leave | Mnemonic::Hlt, _) | (_, Register::RSP) => return None,
        _ => {}
    }
    Some((depth, saved))
}

/// The ways in which the code at `start` may return, nearest first. After a call that does not return, a
/// path runs on into another function, so the caller must check what it finds. `None` if the code can return
/// only by its frame pointer.
pub fn epilogues(start: u64, mut read: impl FnMut(u64) -> [u8; 16]) -> Option<Vec<Epilogue>> {
    let mut pending = std::collections::VecDeque::from([(start, (0, None))]);
    let (mut seen, mut found, mut uses_frame_pointer) = (FxHashSet::default(), Vec::new(), false);
    while let Some((address, state)) = pending.pop_front().filter(|_| seen.len() < MAX_INSTRUCTIONS)
    {
        if !seen.insert((address, state.0)) {
            continue;
        }
        let one = Decoder::with_ip(64, &read(address), address, DecoderOptions::NONE).decode();
        let Some(next) = after(&one, state) else {
            uses_frame_pointer |= one.mnemonic() == Mnemonic::Leave
                || [one.op1_register(), one.memory_base()].contains(&Register::RBP);
            continue;
        };
        match one.flow_control() {
            FlowControl::Next | FlowControl::Call | FlowControl::IndirectCall => {
                pending.push_back((one.next_ip(), next))
            }
            FlowControl::ConditionalBranch => {
                pending.extend([one.next_ip(), one.near_branch64()].map(|to| (to, next)))
            }
            FlowControl::UnconditionalBranch => pending.push_back((one.near_branch64(), next)),
            // A jump through a fixed pointer is a tail call, as in the linker's stubs.
            flow if (flow == FlowControl::Return
                || flow == FlowControl::IndirectBranch && one.is_ip_rel_memory_operand())
                && state.0 >= 0 =>
            {
                let new = Epilogue {
                    return_address: state.0 as u64,
                    frame_pointer: state.1.map(|at| at as u64),
                };
                found.extend((!found.contains(&new)).then_some(new));
            }
            _ => {}
        }
    }
    Some(found).filter(|found| !found.is_empty() || !uses_frame_pointer)
}

#[test]
fn the_stack_is_followed_through_branches_to_the_return() {
    let of = |code: &[u8]| {
        epilogues(0, |at| {
            std::array::from_fn(|index| code.get(at as usize + index).copied().unwrap_or(0xcc))
        })
    };
    // top: syscall; test eax, eax; jnz top; add rsp, 0x18; pop rbx; pop rbp; ret
    let expected = Epilogue { return_address: 0x28, frame_pointer: Some(0x20) };
    assert_eq!(of(b"\x0f\x05\x85\xc0\x75\xfa\x48\x83\xc4\x18\x5b\x5d\xc3"), Some(vec![expected]));
    // push rbp; pop rbp; ret
    assert_eq!(of(b"\x55\x5d\xc3"), Some(vec![Epilogue::default()]));
    // leave; ret
    assert_eq!(of(b"\xc9\xc3"), None);
}
