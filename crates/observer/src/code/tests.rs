//! Loops as compilers write them.

use lockprof_profile::live::LoopShape;

use super::{Code, Search, find};
use crate::arch::{self, Instruction};

/// One function, at address zero.
struct Function(&'static [u8]);

impl Code for Function {
    fn instruction(&mut self, address: u64) -> Option<Instruction> {
        arch::decode(self.0.get(address as usize..)?, address)
    }

    fn pointer(&mut self, _: u64) -> Option<u64> {
        None
    }

    fn function_start(&mut self, _: u64) -> Option<u64> {
        Some(0)
    }

    fn is_delay(&self, _: u64) -> bool {
        false
    }
}

fn shape(code: &'static [u8], sampled: u64) -> Option<LoopShape> {
    if let Search::Found(found) = find(&mut Function(code), sampled, false) {
        Some(found.shape)
    } else {
        None
    }
}

#[test]
fn locks_are_told_from_barriers_and_flags() {
    // 0: mov eax, 1; xchg [rdi], eax; test eax, eax; jne 0; ret
    assert_eq!(shape(b"\xb8\x01\0\0\0\x87\x07\x85\xc0\x75\xf5\xc3", 7), Some(LoopShape::Takes));
    // lock xadd [rdi], eax; 4: cmp [rdi + 4], eax; jne 4; ret
    assert_eq!(shape(b"\xf0\x0f\xc1\x07\x39\x47\x04\x75\xfb\xc3", 4), Some(LoopShape::Queues));
    // lock xadd [rdi], eax; cmp eax, esi; jne 11; mov [rdi + 4], edx; 11: cmp [rdi + 4], edx; jne 11; ret
    let barrier = b"\xf0\x0f\xc1\x07\x39\xf0\x75\x03\x89\x57\x04\x39\x57\x04\x75\xfb\xc3";
    assert_eq!(shape(barrier, 11), Some(LoopShape::Barrier));
    // 0: cmp dword ptr [rdi], 0; je 0; ret
    assert_eq!(shape(b"\x83\x3f\0\x74\xfb\xc3", 0), Some(LoopShape::Reads));
}

#[test]
fn work_is_no_polling_loop() {
    // 0: mov rdi, [rdi]; cmp [rdi + 8], esi; jne 0; ret
    assert_eq!(shape(b"\x48\x8b\x3f\x39\x77\x08\x75\xf8\xc3", 0), None);
    // 0: imul eax, eax; cmp dword ptr [rdi], 0; je 0; ret
    assert_eq!(shape(b"\x0f\xaf\xc0\x83\x3f\0\x74\xf8\xc3", 0), None);
    // 0: inc eax; cmp eax, [rdi]; jl 0; ret
    assert_eq!(shape(b"\xff\xc0\x3b\x07\x7c\xfa\xc3", 0), None);
}
