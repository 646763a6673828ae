//! x86-64.

mod epilogue;
mod writes;

pub use epilogue::{Epilogue, epilogues};
pub use lockprof_code::x86_64::{PRESERVED, decode};
pub use writes::Write;

pub use framehop::x86_64::{
    CacheX86_64 as Cache, UnwindRegsX86_64 as Registers, UnwinderX86_64 as Unwinder,
};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic, OpKind, Register};
use lockprof_code::RegisterValues;

use super::Callee;

/// How many bytes before a return address [`call_before`] needs.
pub const CALL_BYTES: u64 = 8;
/// How many bytes of a function [`frame_size`] and [`is_stub`] need at most.
pub const PROLOGUE_BYTES: u64 = 256;
/// `mov $15, %rax; syscall`: the code that a signal handler returns to.
pub const SIGNAL_RETURN: &[u8] = b"\x48\xc7\xc0\x0f\0\0\0\x0f\x05";
/// From the frame pointer to its function's return address.
pub const RETURN_OFFSET: u64 = 8;

/// The waiting calls that newer processors do not have, each with the call that replaces it.
pub fn modern_call(number: i64, [a, b, ..]: [u64; 6]) -> Option<(&'static str, i64, [u64; 6])> {
    let (name, modern) = match number {
        libc::SYS_poll => ("poll", libc::SYS_ppoll),
        libc::SYS_select => ("select", libc::SYS_pselect6),
        libc::SYS_epoll_wait => ("epoll_wait", libc::SYS_epoll_pwait),
        libc::SYS_pause => ("pause", libc::SYS_rt_sigsuspend),
        libc::SYS_open => ("open", libc::SYS_openat),
        libc::SYS_rename => ("rename", libc::SYS_renameat2),
        libc::SYS_unlink => ("unlink", libc::SYS_unlinkat),
        libc::SYS_stat | libc::SYS_lstat => ("stat", libc::SYS_statx),
        libc::SYS_vfork => ("vfork", libc::SYS_clone),
        _ => return None,
    };
    Some((name, modern, [a, b, 0, 0, 0, 0]))
}

/// The registers that a perf event is to sample: all the general ones, `rip` and the flags.
pub const SAMPLED_REGISTERS: u64 = 0xff_03ff;
/// The length that the kernel wants for a breakpoint on an instruction.
pub const BREAKPOINT_BYTES: u64 = 8;

/// Those registers, in the kernel's order.
#[derive(Clone, Copy)]
pub struct Sampled(pub [u64; SAMPLED_REGISTERS.count_ones() as usize]);

impl RegisterValues for Sampled {
    fn get(&self, register: u8) -> u64 {
        self.0[[0, 2, 3, 1, 7, 6, 4, 5, 10, 11, 12, 13, 14, 15, 16, 17][usize::from(register)]]
    }
}

impl Sampled {
    fn flags(&self) -> u64 {
        self.0[9]
    }

    pub fn for_unwinding(&self) -> Registers {
        Registers::new(self.0[8], self.0[7], self.0[6])
    }
}

pub fn frame_pointer(registers: Registers) -> u64 {
    registers.bp()
}

/// The registers that a signal interrupted. `context` is the stack pointer as its handler returns.
pub fn interrupted(context: u64, mut read: impl FnMut(u64) -> Option<u64>) -> Option<Registers> {
    let saved = context + std::mem::offset_of!(libc::ucontext_t, uc_mcontext.gregs) as u64;
    let [ip, sp, bp] =
        [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP].map(|index| read(saved + 8 * index as u64));
    Some(Registers::new(ip?, sp?, bp?))
}

/// The call that `bytes` end with, if they do. `end` is the address after them.
pub fn call_before(bytes: &[u8], end: u64) -> Option<Callee> {
    // The direct form is tried first, since its offset may look like a shorter call.
    [5, 6, 2, 3, 4, 7, 8].into_iter().find_map(|length| {
        let bytes = bytes.get(bytes.len().checked_sub(length)?..)?;
        let call = Decoder::with_ip(64, bytes, end - length as u64, DecoderOptions::NONE).decode();
        match call.flow_control() {
            FlowControl::Call if call.len() == length && call.is_call_near() => {
                Some(Callee::At(call.near_branch64()))
            }
            FlowControl::IndirectCall if call.len() == length => Some(Callee::Unknown),
            _ => None,
        }
    })
}

/// Whether this code only jumps through a pointer, as the linker's stubs do.
pub fn is_stub(code: &[u8]) -> bool {
    let mut instructions = Decoder::new(64, code, DecoderOptions::NONE).into_iter();
    let first = instructions.find(|one| one.mnemonic() != Mnemonic::Endbr64);
    first.is_some_and(|first| first.flow_control() == FlowControl::IndirectBranch)
}

/// How far the stack pointer is below the frame pointer after the prologue that `code` starts with.
/// The function may lower it further later, for arguments or by `alloca`.
pub fn frame_size(code: &[u8]) -> Option<u64> {
    let instructions = Decoder::new(64, code, DecoderOptions::NONE).into_iter();
    let mut rest = instructions.skip_while(|one| {
        (one.mnemonic(), one.op0_register(), one.op1_register())
            != (Mnemonic::Mov, Register::RBP, Register::RSP)
    });
    rest.next()?;
    let straight = rest.take_while(|one| one.flow_control() == FlowControl::Next);
    let sizes = straight.map(|one| match (one.mnemonic(), one.op0_register(), one.op1_kind()) {
        (Mnemonic::Push, ..) => 8,
        (Mnemonic::Sub, Register::RSP, OpKind::Immediate8to64 | OpKind::Immediate32to64) => {
            one.immediate(1) as i64
        }
        (Mnemonic::Add, Register::RSP, OpKind::Immediate8to64 | OpKind::Immediate32to64) => {
            -(one.immediate(1) as i64)
        }
        _ => 0,
    });
    sizes.sum::<i64>().try_into().ok()
}

/// Whether `code` lowers the stack pointer by a variable amount.
pub fn has_alloca(code: &[u8]) -> bool {
    Decoder::new(64, code, DecoderOptions::NONE).into_iter().any(|one| {
        matches!(one.mnemonic(), Mnemonic::Sub | Mnemonic::Mov)
            && (one.op0_register(), one.op1_kind()) == (Register::RSP, OpKind::Register)
    })
}

#[test]
fn prologues_and_calls_are_decoded() {
    // push rbp; mov rbp, rsp; push rbx; mov ebx, edi; sub rsp, 0x18; call; push rax
    assert_eq!(
        frame_size(b"\x55\x48\x89\xe5\x53\x89\xfb\x48\x83\xec\x18\xe8\0\0\0\0\x50"),
        Some(32)
    );
    assert_eq!(frame_size(b"\x53\xc3"), None);
    assert!(call_before(b"\x90\x90\x90\xe8\x10\0\0\0", 0x1000) == Some(Callee::At(0x1010)));
    assert!(call_before(b"\x90\x90\x90\x90\x90\x90\xff\xd0", 0x1000) == Some(Callee::Unknown));
    assert!(call_before(&[0x90; 8], 0x1000).is_none());
    assert!(is_stub(b"\xf3\x0f\x1e\xfa\xff\x25\0\0\0\0") && !is_stub(b"\x55\xff\xe0"));
}
