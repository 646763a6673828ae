//! Summarising x86-64 instructions.

use iced_x86::{
    Decoder, DecoderOptions, FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, OpKind,
    Register,
};

use crate::{Access, Atomic, Flow, Instruction, Operand, RegisterSet, Target};

const FLAGS: RegisterSet = 1 << 16;
/// The registers that a call leaves unchanged: `rbx`, `rbp` and `r12` to `r15`.
pub const PRESERVED: RegisterSet = 0xf028;
/// `rax`, `rcx` and `r11`.
const LOST_IN_SYSTEM_CALL: RegisterSet = 0x803;

/// The number of a general register, or of the one that it is a part of.
pub fn number(register: Register) -> Option<u8> {
    register.is_gpr().then(|| register.full_register().number() as u8)
}

/// What an instruction sets a register to, if that is a constant.
pub fn constant(one: &iced_x86::Instruction) -> Option<u64> {
    let is_to_register = one.op0_kind() == OpKind::Register;
    match one.mnemonic() {
        Mnemonic::Mov if is_to_register => one.try_immediate(1).ok(),
        Mnemonic::Xor if is_to_register && one.op0_register() == one.op1_register() => Some(0),
        _ => None,
    }
}

fn operand(one: &iced_x86::Instruction) -> Operand {
    let (base, displacement) = (one.memory_base(), one.memory_displacement64());
    Operand {
        base: number(base),
        index: number(one.memory_index()).map(|index| (index, one.memory_index_scale() as u8)),
        displacement,
        bytes: one.memory_size().size() as u8,
        // Where `rbp` is a frame pointer, the function's variables are below it.
        is_on_stack: base == Register::RSP || base == Register::RBP && (displacement as i64) < 0,
        is_thread_local: matches!(one.memory_segment(), Register::FS | Register::GS),
    }
}

fn access(one: &iced_x86::Instruction, how: OpAccess) -> Option<Access> {
    use Mnemonic::{Add, Btr, Bts, Cmpxchg, Cmpxchg8b, Cmpxchg16b, Inc, Xadd, Xchg};
    Some(match (one.mnemonic(), how) {
        (_, OpAccess::None | OpAccess::NoMemAccess) => return None,
        (_, OpAccess::Read | OpAccess::CondRead) => Access::Load,
        // An atomic instruction on the stack is how compilers write a fence.
        (_, _) if operand(one).is_on_stack => Access::Store,
        (Xchg, _) => Access::Atomic(Atomic::Swap),
        (Add | Inc, _) if !one.has_lock_prefix() => Access::Count,
        (_, _) if !one.has_lock_prefix() => Access::Store,
        (Cmpxchg | Cmpxchg8b | Cmpxchg16b | Bts | Btr, _) => Access::Atomic(Atomic::Test),
        (Xadd, _) => Access::Atomic(Atomic::FetchAdd),
        (_, _) => Access::Atomic(Atomic::Other),
    })
}

fn flow(one: &iced_x86::Instruction) -> Flow {
    let target = match one.op0_kind() {
        OpKind::NearBranch64 => Target::At(one.near_branch64()),
        OpKind::Memory if one.is_ip_rel_memory_operand() => {
            Target::Through(one.ip_rel_memory_address())
        }
        _ => Target::Unknown,
    };
    match one.flow_control() {
        _ if one.mnemonic() == Mnemonic::Syscall => Flow::SystemCall(1),
        // These write through `rdi`, which is not among their operands.
        _ if one.is_string_instruction() => Flow::Trap,
        FlowControl::Next => Flow::Next,
        FlowControl::UnconditionalBranch | FlowControl::IndirectBranch => Flow::Jump(target),
        FlowControl::ConditionalBranch => Flow::Branch(one.near_branch64()),
        FlowControl::Call | FlowControl::IndirectCall => Flow::Call(target),
        FlowControl::Return => Flow::Return,
        _ => Flow::Trap,
    }
}

pub fn summary(one: &iced_x86::Instruction) -> Instruction {
    let mut factory = InstructionInfoFactory::new();
    let (info, flow) = (factory.info(one), flow(one));
    let mut reads = if one.rflags_read() != 0 { FLAGS } else { 0 };
    let mut writes = if one.rflags_modified() != 0 { FLAGS } else { 0 };
    for used in
        info.used_registers().iter().filter(|used| used.register().full_register() != Register::RSP)
    {
        let bit = number(used.register()).map_or(0, |number| 1 << number);
        reads |=
            if matches!(used.access(), OpAccess::Write | OpAccess::CondWrite) { 0 } else { bit };
        writes |=
            if matches!(used.access(), OpAccess::Read | OpAccess::CondRead) { 0 } else { bit };
    }
    if let Flow::SystemCall(_) = flow {
        (reads, writes) = (0, LOST_IN_SYSTEM_CALL);
    }
    let in_memory = (0..one.op_count()).find(|&index| one.op_kind(index) == OpKind::Memory);
    let in_memory = in_memory.filter(|_| flow == Flow::Next);
    Instruction {
        address: one.ip(),
        next: one.next_ip(),
        flow,
        memory: in_memory
            .and_then(|index| Some((operand(one), access(one, info.op_access(index))?))),
        reads,
        writes,
        constant: constant(one),
        is_pause: one.mnemonic() == Mnemonic::Pause,
        is_fault: matches!(one.mnemonic(), Mnemonic::Int3 | Mnemonic::Hlt)
            || one.flow_control() == FlowControl::Exception,
    }
}

/// The instruction that `bytes` start with.
pub fn decode(bytes: &[u8], address: u64) -> Option<Instruction> {
    let one = Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode();
    (!one.is_invalid()).then(|| summary(&one))
}
