//! The first instructions of each kind of hook, which check that the hook may run and capture the
//! program's registers.
//!
//! These macros know nothing of the layers above. They take what they need from a module called
//! `entry`, which must be in scope where they are used.

/// The body of a naked hook. `{next}` is its `entry::Next`, and label 99 passes the call on to that
/// function. The entry check may overwrite `r11`, which carries no argument.
macro_rules! entry_code {
    ($name:ident: $([$($before:expr),*])? {$($line:expr),*} $(($($numbers:tt)*))? with $($operands:tt)*) => {{
        static NEXT: entry::Next = entry::Next::new(
            entry::c_name(concat!(stringify!($name), "\0")),
            || weak_address!(concat!("__real_", stringify!($name))),
        );
        std::arch::naked_asm!(
            ".cfi_startproc",
            $($($before,)*)?
            "mov r11, qword ptr [rip + {guard}]; cmp r11, qword ptr fs:[{guard_offset}]; jne 99f",
            $($line,)*
            "99: lea r11, [rip + {next}]; lea r10, [rip + {bypass}]; jmp {call_then_jump}",
            ".cfi_endproc",
            $($($numbers)*)?
            guard = sym entry::POINTER_GUARD,
            guard_offset = const $crate::arch::POINTER_GUARD_OFFSET,
            next = sym NEXT,
            bypass = sym entry::bypass,
            call_then_jump = sym $crate::arch::call_then_jump,
            $($operands)*
        )
    }};
}

/// Passes a [`Caller`](super::Caller) in the two registers that follow these arguments.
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

/// Defines a C function. If its first parameter has no type, the body receives its
/// [`Caller`](super::Caller) there, and the function may have up to four arguments. `as "prefix"`
/// defines a second hook for the same name.
macro_rules! hook {
    ($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),+) $(-> $result:ty)? $body:block) => {
        $(#[$doc])*
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            extern "C" fn body($($argument: $type),*) $(-> $result)? $body
            entry_code!($name: { "jmp {body}" } with body = sym body)
        }
    };
    (fn $name:ident $($rest:tt)*) => {
        hook! { as "" fn $name $($rest)* }
    };
    (as $prefix:literal fn $name:ident($caller:ident $(, $argument:ident: $type:ty)*) $(-> $result:ty)? $body:block) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(export_name = concat!($prefix, stringify!($name))))]
        pub unsafe extern "C" fn $name($($argument: $type),*) $(-> $result)? {
            extern "C" fn body($($argument: $type,)* $caller: $crate::arch::Caller) $(-> $result)?
                $body
            entry_code!($name: { pass_caller!($($argument)*), "jmp {body}" } with body = sym body)
        }
    };
}

/// Defines a C function of the form `name(first, ...)`, whose body sees the rest as an array.
macro_rules! variadic_hook {
    ($name:ident => $body:ident) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            // Pops the return address so that the five register arguments can sit directly below
            // those on the stack, and puts it back afterwards.
            entry_code!($name: {
                "pop rax; push r9; push r8; push rcx; push rdx; push rsi; mov rsi, rsp",
                "push rax; call {body}; pop rcx",
                "add rsp, 40; push rcx; ret"
            } with body = sym $body)
        }
    };
}

/// Defines libc's `syscall`. A call with one of the `$wrapped` numbers goes to `$body`, with its
/// [`Caller`](super::Caller), its six arguments and its number. One with an `$observed` number is
/// shown to `$observer`. Any other jumps on with its stack and registers untouched, as `vfork`
/// needs.
///
/// A thread with no thread pointer at all can call this function, so that is tested first.
macro_rules! syscall_hook {
    ($($wrapped:path),* => $body:path; $($observed:path),* => $observer:path) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn syscall() {
            const _: entry::Observer = $observer;
            entry_code!(syscall: [
                "lea r10, [rip + {observer}]",
                $(concat!("cmp rdi, {} # ", stringify!($observed)), "je 2f",)*
                "xor r10d, r10d",
                $(concat!("cmp rdi, {} # ", stringify!($wrapped)), "je 2f",)*
                "mov r11, qword ptr [rip + {next}]; test r11, r11; jz 99f; jmp r11",
                "2: cmp byte ptr [rip + {can_read_base}], 0; je 3f; rdfsbase r11; test r11, r11; jz 99f",
                "3:"
            ] {
                "lea r11, [rip + {next}]; test r10, r10; jnz {call_then_jump}",
                "sub rsp, 56", ".cfi_adjust_cfa_offset 56",
                "mov [rsp], rsi; mov [rsp + 8], rdx; mov [rsp + 16], rcx",
                "mov [rsp + 24], r8; mov [rsp + 32], r9",
                "mov rax, [rsp + 64]; mov [rsp + 40], rax",
                "mov rcx, rdi; lea rdi, [rsp + 56]; mov rsi, rbp; mov rdx, rsp",
                "call {body}",
                "add rsp, 56", ".cfi_adjust_cfa_offset -56",
                "ret"
            }
            ($(const $observed,)* $(const $wrapped,)*)
            with can_read_base = sym $crate::arch::HAS_FSGSBASE,
            observer = sym $observer,
            body = sym $body)
        }
    };
}

/// Defines a C function of any signature that jumps on to the real one, and so leaves no frame. It
/// first calls an `entry::Observer`, either always or only inside a section.
macro_rules! observing_hook {
    ($name:ident, always $observer:path) => {
        observing_hook!($name, $observer, "");
    };
    ($name:ident, in_section $observer:path) => {
        observing_hook!($name, $observer,
            "cmp qword ptr [r11], 0; je 3f
             mov r10, qword ptr [rip + lockprof_local@GOTTPOFF]; mov r10, qword ptr fs:[r10 + {slot}]
             test r10, r10; jz 2f; cmp qword ptr [r10 + {depth}], 0; jne 3f
             2: jmp qword ptr [r11]
             3:",
            slot = const entry::layout::SLOT,
            depth = const entry::layout::HOLDS_IN_SLOT + entry::layout::DEPTH,
        );
    };
    ($name:ident, $observer:path, $shortcut:literal $(, $($operands:tt)*)?) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            const _: entry::Observer = $observer;
            entry_code!($name: {
                "lea r11, [rip + {next}]",
                $shortcut,
                "lea r10, [rip + {observer}]; jmp {call_then_jump}"
            } with observer = sym $observer, $($($operands)*)?)
        }
    };
}

/// Calls the `entry::Observer` in `r10` with the `entry::Next`
/// in `r11`, and jumps to the address that it returns. Keeps every register that can carry an
/// argument.
#[unsafe(naked)]
pub unsafe extern "C" fn call_then_jump() {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "sub rsp, 184",
        ".cfi_adjust_cfa_offset 184",
        ".irp n,0,1,2,3,4,5,6,7",
        "movups [rsp + 16 * \\n], xmm\\n",
        ".endr",
        "mov [rsp + 128], rdi; mov [rsp + 136], rsi; mov [rsp + 144], rdx",
        "mov [rsp + 152], rcx; mov [rsp + 160], r8; mov [rsp + 168], r9; mov [rsp + 176], rax",
        "lea rdi, [rsp + 184]; mov rsi, rbp; mov rdx, r11; lea rcx, [rsp + 128]",
        "call r10",
        "mov r11, rax",
        ".irp n,0,1,2,3,4,5,6,7",
        "movups xmm\\n, [rsp + 16 * \\n]",
        ".endr",
        "mov rdi, [rsp + 128]; mov rsi, [rsp + 136]; mov rdx, [rsp + 144]",
        "mov rcx, [rsp + 152]; mov r8, [rsp + 160]; mov r9, [rsp + 168]; mov rax, [rsp + 176]",
        "add rsp, 184",
        ".cfi_adjust_cfa_offset -184",
        "jmp r11",
        ".cfi_endproc",
    )
}
