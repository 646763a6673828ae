//! The hooks of [plain locks](crate::plain), whose usual case is over in about 30 instructions.
//!
//! Each does what [`crate::locking`] and glibc together would, and jumps to the former at anything
//! else: a lock that is taken or has an entry in the ledger, a sample that is due, a hold that is not
//! the innermost. They are assembly because the jump from a hook's entry to compiled code costs a
//! tenth of an uncontended lock. A locked instruction orders all that Acquire and Release would.
//!
//! `rdi` is the lock, `rcx` its [`LockAddress`](crate::address::LockAddress), `r8` the offset of the
//! thread's `Local`, and `r9` its `Holds`. Label 9 is the way out to the general path.

/// The parts that depend on the kind of lock.
macro_rules! plain_part {
    (Mutex check) => {
        "test dword ptr [rdi + {kind}], {unusual}; jnz 9f; mov rcx, rdi"
    };
    (Mutex take) => {
        "mov rax, qword ptr [rip + {alone}@GOTPCREL]; cmp byte ptr [rax], 0; jne 7f
         xor eax, eax; mov edx, {held}; lock cmpxchg dword ptr [rdi], edx; jne 9f
         6: mov eax, dword ptr fs:[r8 + {tid}]; mov [rdi + {owner}], eax; inc dword ptr [rdi + {users}]"
    };
    (Mutex take_alone) => {
        "7: cmp dword ptr [rdi], 0; jne 9f; mov dword ptr [rdi], {held}; jmp 6b"
    };
    (Mutex release) => {
        "xor eax, eax; mov [rdi + {owner}], eax; dec dword ptr [rdi + {users}]
         mov rdx, qword ptr [rip + {alone}@GOTPCREL]; cmp [rdx], al; jne 7f
         xor edx, edx; xchg [rdi], edx; cmp edx, {held}; ja {wake}; ret
         7: mov [rdi], eax; ret"
    };
    (Spin check) => {
        "mov rcx, {spin_tag}; or rcx, rdi"
    };
    (Spin take) => {
        "mov eax, {spin_free}; xor edx, edx; lock cmpxchg dword ptr [rdi], edx; jne 9f"
    };
    (Spin take_alone) => {
        ""
    };
    (Spin release) => {
        "mov dword ptr [rdi], {spin_free}; xor eax, eax; ret"
    };
    // Clears the zero flag if the ledger may hold the lock.
    (look_in_ledger) => {
        "mov rax, {multiplier}; imul rax, rcx; shr rax, {bucket_shift}; shl eax, 6
         lea rdx, [rip + {ledger}]; cmp dword ptr [rdx + rax + {in_use}], 0"
    };
}

/// `$body` is the general path, and `$taken` the rest of it for a lock that has been taken.
macro_rules! plain_entry {
    ($name:ident, $kind:ident, $body:path, $taken:path, $($line:expr),*) => {
        entry_code!($name: {
            "mov r8, qword ptr [rip + lockprof_local@GOTTPOFF]",
            "mov r9, qword ptr fs:[r8 + {holds}]; test r9, r9; jz 9f",
            plain_part!($kind check),
            $($line,)*
            "9: mov rsi, rsp; mov rdx, rbp; jmp {body}",
            // No one hook uses them all.
            "/* {kind} {unusual} {alone} {held} {tid} {owner} {users} {wake} {spin_tag} */",
            "/* {spin_free} {countdown} {taken} {taken_at} */"
            }
            with body = sym $body,
            taken = sym $taken,
            wake = sym $crate::plain::wake,
            alone = sym $crate::plain::__libc_single_threaded,
            ledger = sym $crate::ledger::LEDGER,
            holds = const std::mem::offset_of!($crate::local::Local, plain_holds),
            countdown = const std::mem::offset_of!($crate::local::Local, countdown),
            tid = const std::mem::offset_of!($crate::local::Local, tid),
            kind = const std::mem::offset_of!($crate::plain::MutexFields, kind),
            owner = const std::mem::offset_of!($crate::plain::MutexFields, owner),
            users = const std::mem::offset_of!($crate::plain::MutexFields, users),
            unusual = const !$crate::plain::NEVER_ELIDED as i32,
            held = const $crate::plain::HELD,
            spin_free = const $crate::arch::SPIN_FREE,
            spin_tag = const (lockprof_profile::live::LockKind::Spin as u64) << $crate::address::ADDRESS_BITS,
            multiplier = const $crate::address::HASH_MULTIPLIER,
            bucket_shift = const 64 - $crate::ledger::BUCKET_BITS,
            in_use = const $crate::ledger::IN_USE_OFFSET,
            depth = const $crate::holds::Holds::DEPTH_OFFSET,
            capacity = const $crate::holds::CAPACITY,
            address = const $crate::holds::Holds::ENTRY_OFFSETS[0],
            taken_at = const $crate::holds::Holds::ENTRY_OFFSETS[1],
        )
    };
}

/// Defines a hook that takes a lock, or one that releases it, in front of the general path `$body`.
/// `$kind` is its [`Lock`](crate::lock::Lock). Success is zero.
macro_rules! plain_hook {
    ($verb:ident $kind:ident, fn $name:ident($caller:ident, $lock:ident: $type:ty) $body:block) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name($lock: $type) -> std::ffi::c_int {
            extern "C" fn body($lock: $type, $caller: $crate::arch::Caller) -> std::ffi::c_int
                $body
            extern "C" fn taken(lock: $type, caller: $crate::arch::Caller) -> std::ffi::c_int {
                $crate::locking::without_wait($kind(lock), caller, 0).status
            }
            plain_hook!($verb $name, $kind, body, taken)
        }
    };
    // The outermost hold has a path of its own, on which no store waits for the depth to be loaded.
    (take $name:ident, $kind:ident, $body:path, $taken:path) => {
        plain_entry!($name, $kind, $body, $taken,
            "cmp dword ptr fs:[r8 + {countdown}], 1; jle 9f",
            plain_part!($kind take),
            "dec dword ptr fs:[r8 + {countdown}]",
            plain_part!(look_in_ledger),
            "jne 8f",
            "mov rdx, [rsp]; mov rax, [r9 + {depth}]; test rax, rax; jnz 5f",
            "mov qword ptr [r9 + {depth}], 1; mov [r9 + {address}], rcx; mov [r9 + {taken_at}], rdx",
            "ret",
            "5: cmp rax, {capacity}; jae 8f; inc qword ptr [r9 + {depth}]; shl eax, 4",
            "mov [r9 + rax + {address}], rcx; mov [r9 + rax + {taken_at}], rdx; xor eax, eax",
            "ret",
            "8: mov rsi, rsp; mov rdx, rbp; jmp {taken}",
            plain_part!($kind take_alone)
        )
    };
    (release $name:ident, $kind:ident, $body:path, $taken:path) => {
        plain_entry!($name, $kind, $body, $taken,
            plain_part!(look_in_ledger),
            "jne 9f",
            "mov rax, [r9 + {depth}]; sub rax, 1; jnz 5f",
            "cmp [r9 + {address}], rcx; jne 9f; mov qword ptr [r9 + {depth}], 0",
            "4:",
            plain_part!($kind release),
            "5: cmp rax, {capacity}; jae 9f; mov rdx, rax; shl edx, 4",
            "cmp [r9 + rdx + {address}], rcx; jne 9f; mov [r9 + {depth}], rax; jmp 4b"
        )
    };
}

// What the instructions above take for granted.
const _: () = assert!(lockprof_profile::live::LockKind::Mutex as u64 == 0);
const _: () = assert!(crate::holds::Holds::ENTRY_BYTES == 1 << 4);
// The tests model the ledger with larger atomics.
#[cfg(not(test))]
const _: () = assert!(crate::ledger::BUCKET_BYTES == 1 << 6);
