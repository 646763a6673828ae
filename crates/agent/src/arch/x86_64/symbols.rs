//! Addresses that the linker or the loader provides.

use std::arch::asm;

/// The address of a symbol if the linker has found one for it, or else zero.
macro_rules! weak_address {
    ($name:expr) => {
        weak_import!($name, concat!(".hidden ", $name))
    };
}

/// The address of a symbol if the loader has found one for it, or else zero.
macro_rules! weak_import {
    ($name:expr $(, $directive:expr)?) => {{
        let address: usize;
        // SAFETY: reads an entry of the global offset table.
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                $($directive,)?
                concat!("mov {}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(pure, nomem, nostack, preserves_flags),
            );
        }
        address
    }};
}

/// The address of the ELF header of the module that holds the agent. It needs no relocation.
#[inline(always)]
pub fn own_header() -> u64 {
    let address;
    // SAFETY: only computes an address.
    unsafe {
        asm!(
            ".hidden __ehdr_start",
            "lea {}, [rip + __ehdr_start]",
            out(reg) address,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    address
}

/// Calls the resolver of an indirect function as the loader does, and returns its choice.
///
/// # Safety
/// `address` is that of a resolver.
pub unsafe fn call_resolver(address: u64) -> u64 {
    // SAFETY: the caller's promise. On this processor it takes no argument.
    unsafe { std::mem::transmute::<u64, extern "C" fn() -> u64>(address)() }
}

/// Adds a constructor that is an indirect function, whose resolver is `$choose`.
#[cfg(preload)]
macro_rules! indirect_constructor {
    ($choose:path) => {
        std::arch::global_asm!(
            ".type lockprof_constructor, @gnu_indirect_function",
            ".set lockprof_constructor, {}",
            ".pushsection .init_array, \"aw\"",
            ".balign 8",
            ".quad lockprof_constructor",
            ".popsection",
            sym $choose,
        );
    };
}
