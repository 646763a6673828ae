//! Relocating the agent early, for a hook that is called before the loader has done so.
//!
//! The loader runs a library's IFUNC resolvers while it relocates that library, and it relocates
//! the agent later. Until then every pointer in the agent's data is wrong. So this file follows no
//! such pointer: it calls no function and cannot panic.

use libc::{Elf64_Ehdr, Elf64_Phdr};

use super::dynamic::{DT_RELA, DT_RELACOUNT, Relocation};
use crate::arch;

struct SelfPointer(&'static SelfPointer);

/// Points to itself once the agent has been relocated.
static PROBE: SelfPointer = SelfPointer(&PROBE);

/// Applies the relocations that name no symbol. The loader will later store the same values again.
/// The agent's imports and its thread-local storage remain unusable until it has.
#[inline(always)]
pub fn ensure_relocated() {
    // SAFETY: the agent's headers and tables are as its linker wrote them, it is linked to start
    // at address zero, and nothing is write-protected before the loader has relocated it.
    unsafe {
        if (&raw const PROBE.0).cast::<usize>().read_volatile() == &raw const PROBE as usize {
            return;
        }
        let base = arch::own_header();
        let mut segment = (base + (*(base as *const Elf64_Ehdr)).e_phoff) as *const Elf64_Phdr;
        while (*segment).p_type != libc::PT_DYNAMIC {
            segment = segment.add(1);
        }
        let (mut entry, mut table, mut count) =
            ((base + (*segment).p_vaddr) as *const [u64; 2], 0, 0);
        while let [tag @ (1..), value] = *entry {
            // The loader may have added the base to an address already.
            table = if tag == DT_RELA {
                if value < base { base + value } else { value }
            } else {
                table
            };
            count = if tag == DT_RELACOUNT { value as usize } else { count };
            entry = entry.add(1);
        }
        for index in 0..count {
            let relocation = &*(table as *const Relocation).add(index);
            ((base + relocation.offset) as *mut u64).write_volatile(base + relocation.addend);
        }
    }
    // Nothing that follows may be read before this.
    std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
}
