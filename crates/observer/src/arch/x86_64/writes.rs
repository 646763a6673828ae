//! Working out what an x86-64 instruction wrote, from the registers just after it.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind};
use lockprof_code::RegisterValues;
use lockprof_code::x86_64::{constant, number, summary};

use super::Sampled;
use crate::arch::{Access, Change};

const ZERO_FLAG: u64 = 1 << 6;
/// How many instructions before and after it may say what it wrote, and whether its result is used.
const NEARBY: usize = 8;

/// Where an instruction's operand can be found afterwards.
#[derive(Clone, Copy)]
enum Source {
    Constant(u64),
    Register(u8),
    Lost,
}

/// An instruction on which a watchpoint has trapped.
#[derive(Clone, Copy)]
pub struct Write {
    instruction: Instruction,
    access: Option<Access>,
    source: Source,
    is_result_used: bool,
}

/// Where to find the value that `register` had after `earlier`, whose last instruction comes first.
fn trace(mut register: u8, earlier: &[Instruction], mut overwritten: u64) -> Source {
    let mut is_zero_flag_set = false;
    for one in earlier.iter().take_while(|one| {
        matches!(one.flow_control(), FlowControl::Next | FlowControl::ConditionalBranch)
    }) {
        let writes = summary(one).writes;
        // A compiler knows that a register is zero if a branch on that was not taken.
        let is_tested = match one.mnemonic() {
            Mnemonic::Sub | Mnemonic::Add | Mnemonic::Dec | Mnemonic::And => true,
            other => other == Mnemonic::Test && one.op0_register() == one.op1_register(),
        };
        if is_zero_flag_set && is_tested && number(one.op0_register()) == Some(register) {
            return Source::Constant(0);
        }
        is_zero_flag_set =
            one.mnemonic() == Mnemonic::Jne || is_zero_flag_set && one.rflags_modified() == 0;
        if writes & 1 << register != 0 {
            let is_copy = matches!(one.mnemonic(), Mnemonic::Mov | Mnemonic::Movzx)
                && one.op1_kind() == OpKind::Register;
            match (constant(one), number(one.op1_register()).filter(|_| is_copy)) {
                (Some(value), _) => return Source::Constant(value),
                (_, Some(from)) if overwritten & 1 << from == 0 => return Source::Register(from),
                (_, Some(from)) => register = from,
                _ => return Source::Lost,
            }
        }
        overwritten |= writes;
    }
    Source::Lost
}

impl Write {
    /// The instruction that ends at `end`. `code` is from `start`, where an instruction begins, to past `end`.
    pub fn ending_at(code: &[u8], start: u64, end: u64) -> Option<Self> {
        let mut decoder = Decoder::with_ip(64, code, start, DecoderOptions::NONE);
        let mut earlier = std::collections::VecDeque::new();
        while decoder.ip() < end && decoder.can_decode() {
            earlier.truncate(NEARBY);
            earlier.push_front(decoder.decode());
        }
        let instruction = earlier.pop_front().filter(|last| last.next_ip() == end)?;
        let (own, operand) = (summary(&instruction), instruction.op_count().saturating_sub(1));
        let register = (0..=operand).find_map(|index| number(instruction.op_register(index)));
        let source = match (register, instruction.try_immediate(operand)) {
            (_, Ok(value)) => Source::Constant(value),
            (Some(register), _) if own.writes & 1 << register == 0 => Source::Register(register),
            (Some(register), _) => trace(register, earlier.make_contiguous(), own.writes),
            (None, _) => Source::Lost,
        };
        let later = decoder.into_iter().take(NEARBY).map(|one| summary(&one));
        let mut later = later.take_while(|one| one.flow == crate::arch::Flow::Next);
        let first_use = later.find(|one| (one.reads | one.writes) & own.writes != 0);
        let is_result_used = first_use.is_some_and(|one| one.reads & own.writes != 0);
        Some(Self {
            instruction,
            access: own.memory.map(|(_, access)| access),
            source,
            is_result_used,
        })
    }

    pub fn change(&self, registers: &Sampled) -> Change {
        let (one, unused_bits) =
            (&self.instruction, 64 - 8 * self.instruction.memory_size().size().clamp(1, 8) as u32);
        let cut = |value: u64| value << unused_bits >> unused_bits;
        let source = match self.source {
            Source::Constant(value) => Some(cut(value)),
            Source::Register(register) => Some(cut(registers.get(register))),
            Source::Lost => None,
        };
        let signed = source.map(|value| (value << unused_bits) as i64 >> unused_bits);
        let result = (0..one.op_count())
            .find_map(|index| number(one.op_register(index)))
            .map(|at| cut(registers.get(at)));
        match (self.access, one.mnemonic(), result) {
            (Some(Access::Load), ..) => Change::Read,
            (Some(Access::Store), ..) if source > Some(0) => Change::StoredNonZero,
            (Some(Access::Store | Access::Count), ..) => Change::Stored,
            // A swap's result may also be returned to the caller, which this does not follow.
            (_, Mnemonic::Xchg, _) if !self.is_result_used && source.is_none_or(|new| new == 0) => {
                Change::Stored
            }
            (_, Mnemonic::Xchg, Some(old)) => Change::Swapped { old, new: source },
            (_, Mnemonic::Cmpxchg, _) if registers.flags() & ZERO_FLAG == 0 => Change::Failed,
            (_, Mnemonic::Cmpxchg, Some(new)) => {
                Change::Replaced { old: cut(registers.get(0)), new }
            }
            (_, Mnemonic::Xadd | Mnemonic::Add, _) => Change::Added(signed),
            (_, Mnemonic::Sub, _) => Change::Added(signed.map(i64::wrapping_neg)),
            (_, Mnemonic::Inc, _) => Change::Added(Some(1)),
            (_, Mnemonic::Dec, _) => Change::Added(Some(-1)),
            (_, Mnemonic::Or | Mnemonic::Bts, _) => Change::SetBits,
            (_, Mnemonic::And | Mnemonic::Btr, _) => Change::ClearedBits,
            _ => Change::Unknown,
        }
    }
}

#[test]
fn the_value_written_is_traced() {
    let mut registers = Sampled([0; _]);
    // rax and rdx.
    (registers.0[0], registers.0[3]) = (2, 1);
    for (code, length, expected) in [
        // xor eax, eax; xchg [rdi], eax; cmp eax, 1
        (&b"\x31\xc0\x87\x07\x83\xf8\x01"[..], 4, Change::Swapped { old: 2, new: Some(0) }),
        // mov eax, edx; xchg [rdi], eax; test eax, eax
        (b"\x89\xd0\x87\x07\x85\xc0", 4, Change::Swapped { old: 2, new: Some(1) }),
        // xor eax, eax; xchg [rdi], eax; ret
        (b"\x31\xc0\x87\x07\xc3", 4, Change::Stored),
        // mov [rdi], edx
        (b"\x89\x17", 2, Change::StoredNonZero),
        // lock sub dword ptr [rdi], 1
        (b"\xf0\x83\x2f\x01", 4, Change::Added(Some(-1))),
        // lock cmpxchg [rdi], edx
        (b"\xf0\x0f\xb1\x17", 4, Change::Failed),
    ] {
        assert_eq!(Write::ending_at(code, 0, length).unwrap().change(&registers), expected);
    }
}
