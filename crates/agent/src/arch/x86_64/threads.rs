//! Starting a thread, and thread-local storage.

use std::ffi::c_void;

/// A thread's start routine and its argument.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Routine {
    pub function: usize,
    pub argument: *mut c_void,
}

/// Defines a start routine that calls `$begin` with its argument and its stack pointer, and then
/// jumps to the [`Routine`] that `$begin` returns. It leaves no frame.
macro_rules! thread_entry {
    ($name:ident => $begin:path) => {
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name(_: *mut std::ffi::c_void) -> *mut std::ffi::c_void {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "mov rsi, rsp",
                "push rax", ".cfi_adjust_cfa_offset 8",
                "call {}",
                "pop rcx", ".cfi_adjust_cfa_offset -8",
                "mov rdi, rdx",
                "jmp rax",
                ".cfi_endproc",
                sym $begin,
            )
        }
    };
}

/// Gives each thread a thread-local `$type`, which `$type::get()` returns. It starts as zero bytes,
/// so those must be a valid value, and it must not be `Sync`.
///
/// `thread_local!` in a shared library calls `__tls_get_addr`, which may allocate. This storage is
/// at a fixed offset from the thread pointer instead.
macro_rules! thread_variable {
    ($type:ident, $symbol:literal) => {
        std::arch::global_asm!(
            concat!(".pushsection .tbss.", $symbol, ",\"awT\",@nobits"),
            concat!(".globl ", $symbol),
            concat!(".hidden ", $symbol),
            concat!(".type ", $symbol, ", @object"),
            ".balign 16",
            concat!($symbol, ": .zero {size}"),
            concat!(".size ", $symbol, ", {size}"),
            ".popsection",
            size = const size_of::<$type>(),
        );

        impl $type {
            #[inline(always)]
            pub fn get() -> &'static Self {
                let address: *const Self;
                // SAFETY: neither the thread pointer nor the offset changes within a hook. The
                // value lasts as long as the thread, which the reference cannot leave.
                unsafe {
                    std::arch::asm!(
                        "mov {0}, qword ptr fs:[0]",
                        concat!("add {0}, qword ptr [rip + ", $symbol, "@GOTTPOFF]"),
                        out(reg) address,
                        options(pure, nomem, nostack),
                    );
                    &*address
                }
            }
        }
    };
}

/// Where the [`thread_variable!`] with this symbol would be in a thread with this thread pointer.
macro_rules! thread_variable_at {
    ($symbol:literal, $thread_pointer:expr) => {{
        let offset: u64;
        // SAFETY: reads a relocated constant.
        unsafe {
            std::arch::asm!(
                concat!("mov {}, qword ptr [rip + ", $symbol, "@GOTTPOFF]"),
                out(reg) offset,
                options(pure, nomem, nostack),
            );
        }
        u64::wrapping_add($thread_pointer, offset)
    }};
}
