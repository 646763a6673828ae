//! The frame that the kernel builds for a signal handler, and entering a handler as the kernel
//! does.

use std::arch::asm;
use std::ffi::{c_int, c_long};
use std::sync::atomic::Ordering::Relaxed;

use libc::{siginfo_t, ucontext_t};

use super::{HAS_PROTECTION_KEYS, KeyRights};

/// The part of a stack below its pointer that a function may use, and that a signal leaves alone.
const RED_ZONE_BYTES: u64 = 128;
const SYSCALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];

/// Defines a signal handler that calls `$body(frame: &mut SignalFrame)` with access to all memory.
///
/// The kernel enters a handler with the rights to protection key 0 alone, and the thread's stacks
/// or its thread-local storage may be under another key. So nothing is touched before the rights
/// are changed.
macro_rules! signal_handler {
    ($name:ident => $body:path) => {
        #[unsafe(naked)]
        extern "C" fn $name(_: std::ffi::c_int, _: *mut libc::siginfo_t, _: *mut libc::ucontext_t) {
            extern "C" fn body(
                stack_pointer: u64,
                info: *mut libc::siginfo_t,
                context: *mut libc::ucontext_t,
                rights: $crate::arch::KeyRights,
            ) {
                let mut frame =
                    // SAFETY: these come from the kernel, or from a sanitizer that calls the
                    // handler in its place.
                    unsafe { $crate::arch::SignalFrame::new(stack_pointer, info, context, rights) };
                $body(&mut frame);
                frame.leave();
            }
            std::arch::naked_asm!(
                ".cfi_startproc",
                "xor ecx, ecx; cmp byte ptr [rip + {has_keys}], 0; je 2f",
                "mov r8, rdx; rdpkru; mov r9d, eax; xor eax, eax; wrpkru; mov rdx, r8; mov ecx, r9d",
                "2: mov rdi, rsp; jmp {body}",
                ".cfi_endproc",
                has_keys = sym $crate::arch::HAS_PROTECTION_KEYS,
                body = sym body,
            )
        }
    };
}

/// What a signal handler was called with.
pub struct SignalFrame {
    /// The stack pointer on entry, which points to the handler's return address.
    start: u64,
    info: *mut siginfo_t,
    context: *mut ucontext_t,
    rights: KeyRights,
}

impl SignalFrame {
    /// # Safety
    /// These are the stack pointer, arguments and rights with which the running handler was
    /// entered.
    pub unsafe fn new(
        start: u64,
        info: *mut siginfo_t,
        context: *mut ucontext_t,
        rights: KeyRights,
    ) -> Self {
        Self { start, info, context, rights }
    }

    pub fn info(&self) -> &siginfo_t {
        // SAFETY: the promise made to `new`.
        unsafe { &*self.info }
    }

    /// The stack that the kernel will make the thread's alternate one when the handler returns.
    pub fn alternate_stack(&mut self) -> &mut libc::stack_t {
        // SAFETY: the promise made to `new`.
        unsafe { &mut (*self.context).uc_stack }
    }

    /// The signals that will be blocked when the handler returns.
    pub fn mask(&mut self) -> &mut u64 {
        // SAFETY: the promise made to `new`. The kernel's set is the first word of glibc's.
        unsafe { &mut *(&raw mut (*self.context).uc_sigmask).cast() }
    }

    fn register(&self, index: c_int) -> u64 {
        // SAFETY: the promise made to `new`.
        unsafe { (*self.context).uc_mcontext.gregs[index as usize] as u64 }
    }

    pub fn interrupted(&self) -> super::Registers {
        let [ip, sp, bp] =
            [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP].map(|at| self.register(at));
        super::Registers::new(ip, sp, bp)
    }

    /// The return address of the interrupted function, if that had only just been entered.
    pub fn return_address_at_entry(&self, read: impl FnOnce(u64) -> Option<u64>) -> Option<u64> {
        read(self.register(libc::REG_RSP))
    }

    /// Whether the thread was returning from a system call, which leaves its own address in `rcx`.
    pub fn is_after_system_call(&self) -> bool {
        self.register(libc::REG_RCX) == self.register(libc::REG_RIP)
    }

    /// The arguments of the system call that this signal has ended with `EINTR`, if it has.
    pub fn interrupted_call(&self, is_readable: impl Fn(u64) -> bool) -> Option<[u64; 6]> {
        use libc::{REG_R8, REG_R9, REG_R10, REG_RDI, REG_RDX, REG_RSI};
        let end = self.register(libc::REG_RIP);
        let start = end.wrapping_sub(SYSCALL_INSTRUCTION.len() as u64);
        let is_call = self.register(libc::REG_RAX) as i64 == -i64::from(libc::EINTR)
            && is_readable(start)
            && is_readable(end - 1)
            // SAFETY: both bytes are readable.
            && unsafe { *(start as *const [u8; 2]) } == SYSCALL_INSTRUCTION;
        is_call.then(|| {
            [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(|at| self.register(at))
        })
    }

    /// Makes the thread repeat the [interrupted call](Self::interrupted_call), which had this
    /// number.
    pub fn restart_call(&mut self, number: c_long) {
        // SAFETY: the promise made to `new`.
        let registers = unsafe { &mut (*self.context).uc_mcontext.gregs };
        registers[libc::REG_RIP as usize] -= SYSCALL_INSTRUCTION.len() as i64;
        registers[libc::REG_RAX as usize] = number;
    }

    /// False if a sanitizer has called the handler as a function.
    fn is_from_kernel(&self) -> bool {
        self.context as u64 == self.start + 8
    }

    /// The handler is about to return. The kernel restores the thread's rights by itself, and until
    /// then the stack must stay usable.
    pub fn leave(self) {
        if !self.is_from_kernel() {
            self.rights.install();
        }
    }

    /// Copies the frame to where the kernel would have built it without an alternate stack.
    ///
    /// # Safety
    /// The program expects a signal on the interrupted stack, and that is not the current one.
    pub unsafe fn move_to_interrupted_stack(&mut self) {
        /// In the legacy area of the floating-point state: the offset and value of a magic number,
        /// which the size of the whole state follows.
        const XSTATE: (usize, u32) = (464, 0x4650_5853);
        const LEGACY_BYTES: u32 = 512;
        const ALIGNMENT: u64 = 64;
        // SAFETY: the kernel's frame runs from `start` to the end of the floating-point state. The
        // caller vouches for the destination, which keeps the frame's alignment.
        unsafe {
            let state = (*self.context).uc_mcontext.fpregs;
            if !self.is_from_kernel() || state.is_null() {
                return;
            }
            let [mark, extended_bytes] = *state.byte_add(XSTATE.0).cast::<[u32; 2]>();
            let state_bytes =
                u64::from(if mark == XSTATE.1 { extended_bytes } else { LEGACY_BYTES });
            let top = self.register(libc::REG_RSP) - RED_ZONE_BYTES;
            let shift = ((top - state_bytes) & !(ALIGNMENT - 1)).wrapping_sub(state as u64);
            let moved = |address: u64| address.wrapping_add(shift);
            let length = (state as u64 + state_bytes - self.start) as usize;
            std::ptr::copy(self.start as *const u8, moved(self.start) as *mut u8, length);
            self.start = moved(self.start);
            self.info = moved(self.info as u64) as _;
            self.context = moved(self.context as u64) as _;
            (*self.context).uc_mcontext.fpregs = moved(state as u64) as _;
        }
    }

    /// Runs `handler` for `signal` on this frame, with `mask` blocked. Unless a sanitizer has made
    /// the frame, this never returns, and the handler returns straight to the kernel.
    ///
    /// # Safety
    /// `handler` is a signal handler, and no caller has anything left to do.
    pub unsafe fn enter(&mut self, handler: usize, signal: c_int, mask: u64) {
        let set_mask = [libc::SIG_SETMASK as usize, &raw const mask as usize, 0, 8, 0, 0];
        // SAFETY: the caller's promise. The kernel too passes all three arguments to any handler.
        unsafe {
            if !self.is_from_kernel() {
                type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);
                super::syscall(libc::SYS_rt_sigprocmask, set_mask);
                self.rights.install();
                return std::mem::transmute::<usize, Handler>(handler)(
                    signal,
                    self.info,
                    self.context,
                );
            }
            // The stack changes first, so that a signal which the new mask lets in nests on it.
            asm!(
                "mov rsp, rcx",
                "syscall",
                "test r15, r15; js 2f",
                "mov eax, r15d; xor ecx, ecx; xor edx, edx; wrpkru",
                "2: mov edi, r8d; mov rsi, r12; mov rdx, r13; xor eax, eax",
                "jmp r14",
                in("rax") libc::SYS_rt_sigprocmask,
                in("rdi") set_mask[0], in("rsi") set_mask[1], in("rdx") 0, in("r10") set_mask[3],
                in("rcx") self.start, in("r8") signal, in("r12") self.info, in("r13") self.context,
                in("r14") handler,
                in("r15") if HAS_PROTECTION_KEYS.load(Relaxed) { self.rights.bits().into() } else { -1i64 },
                options(noreturn),
            )
        }
    }
}
