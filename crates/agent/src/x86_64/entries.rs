//! The first instructions of each kind of hook, which catch the program's registers.

use std::mem::offset_of;

use crate::holds::Holds;
use crate::local::Local;
use crate::seat::Seat;

/// Puts a [`Caller`] in the two registers after those of these arguments.
macro_rules! pass_caller {
    () => {
        "mov rdi, rsp; mov rsi, rbp"
    };
    ($a:ident) => {
        "mov rsi, rsp; mov rdx, rbp"
    };
    ($a:ident $b:ident) => {
        "mov rdx, rsp; mov rcx, rbp"
    };
    ($a:ident $b:ident $c:ident) => {
        "mov rcx, rsp; mov r8, rbp"
    };
    ($a:ident $b:ident $c:ident $d:ident) => {
        "mov r8, rsp; mov r9, rbp"
    };
}

/// Defines a C function, of up to four arguments, whose body also receives its [`Caller`].
macro_rules! hook {
    (fn $name:ident($caller:ident $(, $argument:ident: $type:ty)*) $(-> $result:ty)? $body:block) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            extern "C" fn body($($argument: $type,)* $caller: $crate::arch::Caller) $(-> $result)?
                $body
            std::arch::naked_asm!(
                ".cfi_startproc",
                pass_caller!($($argument)*),
                "jmp {}",
                ".cfi_endproc",
                sym body,
            )
        }
    };
}

/// Defines a C function of the form `name(first, ...)`, whose body sees the rest as an array.
macro_rules! variadic_hook {
    ($name:ident => $body:ident) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            // Lifts the return address so that the five register arguments can sit directly below
            // those on the stack, and puts it back afterwards.
            std::arch::naked_asm!(
                "pop rax",
                "push r9", "push r8", "push rcx", "push rdx", "push rsi",
                "mov rsi, rsp",
                "push rax",
                "call {}",
                "pop rcx",
                "add rsp, 40",
                "push rcx",
                "ret",
                sym $body,
            )
        }
    };
}

/// Defines libc's `syscall`. A call with one of the `$number`s goes to `$body`, with its
/// [`Caller`], its six arguments and its number. Any other jumps on with its stack and registers
/// untouched, as `vfork` needs.
macro_rules! syscall_hook {
    ($($number:path),* => $body:ident) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn syscall() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                $(concat!("cmp rdi, {} # ", stringify!($number)), "je 2f",)*
                "jmp qword ptr [rip + {real}]",
                "2:",
                "sub rsp, 56", ".cfi_adjust_cfa_offset 56",
                "mov [rsp], rsi", "mov [rsp + 8], rdx", "mov [rsp + 16], rcx",
                "mov [rsp + 24], r8", "mov [rsp + 32], r9",
                "mov rax, [rsp + 64]", "mov [rsp + 40], rax",
                "mov rcx, rdi", "lea rdi, [rsp + 56]", "mov rsi, rbp", "mov rdx, rsp",
                "call {body}",
                "add rsp, 56", ".cfi_adjust_cfa_offset -56",
                "ret",
                ".cfi_endproc",
                $(const $number,)*
                real = sym $crate::real::syscall::ADDRESS,
                body = sym $body,
            )
        }
    };
}

/// Defines a C function of any signature that jumps on to the real one, and so leaves no frame. In
/// a section it first calls [`crate::hooks::transfers::observe`].
macro_rules! observing_hook {
    ($name:ident, $target:path) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "lea r11, [rip + {}]",
                "jmp {}",
                ".cfi_endproc",
                sym $target,
                sym $crate::arch::observe_and_jump,
            )
        }
    };
}

/// `r11` points to a [`crate::real::Next`]. Every register that can carry an argument is kept.
#[unsafe(naked)]
pub unsafe extern "C" fn observe_and_jump() {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "cmp qword ptr [r11], 0", "je 3f",
        "mov r10, qword ptr [rip + lockprof_local@GOTTPOFF]",
        "mov r10, qword ptr fs:[r10 + {seat}]",
        "test r10, r10", "jz 2f",
        "cmp qword ptr [r10 + {depth}], 0", "jne 3f",
        "2:", "jmp qword ptr [r11]",
        "3:", "sub rsp, 200", ".cfi_adjust_cfa_offset 200",
        ".irp n,0,1,2,3,4,5,6,7", "movups [rsp + 16 * \\n], xmm\\n", ".endr",
        "mov [rsp + 128], rdi", "mov [rsp + 136], rsi", "mov [rsp + 144], rdx",
        "mov [rsp + 152], rcx", "mov [rsp + 160], r8", "mov [rsp + 168], r9",
        "mov [rsp + 176], rax", "mov [rsp + 184], r11",
        "lea rdi, [rsp + 200]", "mov rsi, rbp", "mov rdx, r11",
        "call {observe}",
        ".irp n,0,1,2,3,4,5,6,7", "movups xmm\\n, [rsp + 16 * \\n]", ".endr",
        "mov rdi, [rsp + 128]", "mov rsi, [rsp + 136]", "mov rdx, [rsp + 144]",
        "mov rcx, [rsp + 152]", "mov r8, [rsp + 160]", "mov r9, [rsp + 168]",
        "mov rax, [rsp + 176]", "mov r11, [rsp + 184]",
        "add rsp, 200", ".cfi_adjust_cfa_offset -200",
        "jmp qword ptr [r11]",
        ".cfi_endproc",
        seat = const offset_of!(Local, seat),
        depth = const offset_of!(Seat, holds) + Holds::DEPTH_OFFSET,
        observe = sym crate::hooks::transfers::observe,
    )
}
