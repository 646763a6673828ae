//! The thread pointer and memory protection keys, whose instructions not every processor has.

use std::arch::asm;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

// Relaxed: they are set before there are threads.
pub static HAS_FSGSBASE: AtomicBool = AtomicBool::new(false);
pub static HAS_PROTECTION_KEYS: AtomicBool = AtomicBool::new(false);

/// The offset of the pointer guard in glibc's thread control block.
pub const POINTER_GUARD_OFFSET: usize = 0x30;

pub fn detect_features() {
    const INDEX_OF_LEAF_7: u32 = 1;
    const EBX_FSGSBASE: u32 = 1;
    const ECX_OSPKE: u32 = 1 << 4;
    const HWCAP2_FSGSBASE: u64 = 2;
    unsafe extern "C" {
        /// glibc's copy of what CPUID gives. The instruction is slow in a virtual machine.
        safe fn __x86_get_cpuid_feature_leaf(index: u32) -> &'static [u32; 4];
    }
    let [_, ebx, ecx, _] = *__x86_get_cpuid_feature_leaf(INDEX_OF_LEAF_7);
    // SAFETY: always safe to call.
    let is_enabled = unsafe { libc::getauxval(libc::AT_HWCAP2) } & HWCAP2_FSGSBASE != 0;
    HAS_FSGSBASE.store(ebx & EBX_FSGSBASE != 0 && is_enabled, Relaxed);
    HAS_PROTECTION_KEYS.store(ecx & ECX_OSPKE != 0, Relaxed);
}

/// Call only in a thread that glibc has set up.
pub fn pointer_guard() -> u64 {
    let guard;
    // SAFETY: reads the thread's control block.
    unsafe {
        asm!("mov {}, qword ptr fs:[{}]", out(reg) guard, const POINTER_GUARD_OFFSET, options(nostack));
    }
    guard
}

/// The thread pointer, without reading the memory that it points to.
pub fn thread_pointer() -> u64 {
    const ARCH_GET_FS: usize = 0x1003;
    let mut pointer = 0u64;
    // SAFETY: the kernel has enabled the instruction, or else writes to `pointer`.
    unsafe {
        if HAS_FSGSBASE.load(Relaxed) {
            asm!("rdfsbase {}", out(reg) pointer, options(nomem, nostack));
        } else {
            super::syscall(
                libc::SYS_arch_prctl,
                [ARCH_GET_FS, &raw mut pointer as usize, 0, 0, 0, 0],
            );
        }
    }
    pointer
}

/// A value of the PKRU register: what a thread may do with memory under each protection key.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct KeyRights(u32);

impl KeyRights {
    pub const ALL: Self = Self(0);

    /// Gives the calling thread these rights, and returns those that it had.
    pub fn install(self) -> Self {
        let mut old = 0;
        if HAS_PROTECTION_KEYS.load(Relaxed) {
            // SAFETY: the processor has the instructions. Only rights that the thread or the kernel
            // had chosen are ever installed, or all of them.
            unsafe {
                asm!("rdpkru", out("eax") old, in("ecx") 0, out("edx") _, options(nostack));
                asm!("wrpkru", in("eax") self.0, in("ecx") 0, in("edx") 0, options(nostack));
            }
        }
        Self(old)
    }

    /// Runs `work` with the rights to every key.
    pub fn with_all<T>(work: impl FnOnce() -> T) -> T {
        let (own, result) = (Self::ALL.install(), work());
        own.install();
        result
    }

    pub(super) fn bits(self) -> u32 {
        self.0
    }
}

/// Whether a signal handler, which starts with the rights to key 0 alone, could read the word at
/// `address`. The calling thread must be able to read that word, and its own thread-local storage
/// must be under key 0.
pub fn is_readable_in_handler(address: u64) -> bool {
    const KEY_0_ALONE: u32 = 0x5555_5554;
    let own = KeyRights::ALL.install();
    own.install();
    if !HAS_PROTECTION_KEYS.load(Relaxed) || own.0 & KEY_0_ALONE == KEY_0_ALONE {
        return true;
    }
    let result: i64;
    // SAFETY: the stack, which may be under a key, is not used until the rights are back. The
    // kernel reads the signal set, and only then rejects the invalid operation.
    unsafe {
        asm!(
            "wrpkru",
            "mov eax, {call}; syscall; mov rdi, rax",
            "mov eax, r8d; xor ecx, ecx; wrpkru",
            call = const libc::SYS_rt_sigprocmask,
            inout("eax") KEY_0_ALONE => _, inout("ecx") 0 => _, in("edx") 0, in("r8") own.0,
            inout("rdi") -1i64 => result, in("rsi") address, in("r10") 8, out("r11") _,
            options(nostack),
        );
    }
    result == -i64::from(libc::EINVAL)
}
