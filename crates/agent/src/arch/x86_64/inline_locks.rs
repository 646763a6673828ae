//! The hooks of default mutexes and spin locks, whose fast path takes about 30 instructions.
//!
//! Each does inline what the general path and glibc together would do. It jumps to the general path
//! in any other case: the lock is taken or has an entry in the ledger, a sample is due, or the hold
//! is not the innermost. They are assembly because the jump from a hook's entry to compiled code
//! costs a tenth of an uncontended lock. A locked instruction orders all that Acquire and Release
//! would.
//!
//! `rdi` is the lock, `r8` the offset of the thread's `Local`, and `r9` its `Holds`. Label 9 leads
//! to the general path. The offsets come from `entry::layout`.

/// The parts that depend on the kind of lock.
macro_rules! inline_lock_part {
    (Mutex check) => {
        "test dword ptr [rdi + {kind}], {unusual}; jnz 9f"
    };
    // The register that has the `LockAddress`. A mutex's kind is zero.
    (Mutex key) => {
        "rdi"
    };
    (Spin key) => {
        "rcx"
    };
    // Each way of taking a lock leaves zero in `eax`, which is the result.
    (Mutex take) => {
        "mov rax, qword ptr [rip + {alone}@GOTPCREL]; cmp byte ptr [rax], 0; jne 7f
         xor eax, eax; mov edx, {held}; lock cmpxchg dword ptr [rdi], edx; jne 3f
         6: mov edx, dword ptr fs:[r8 + {tid}]; mov [rdi + {owner}], edx; inc dword ptr [rdi + {users}]"
    };
    (Mutex take_alone) => {
        "7: mov eax, [rdi]; test eax, eax; jnz 3f; mov dword ptr [rdi], {held}; jmp 6b"
    };
    (Mutex release) => {
        "xor eax, eax; mov [rdi + {owner}], eax; dec dword ptr [rdi + {users}]
         mov rdx, qword ptr [rip + {alone}@GOTPCREL]; cmp [rdx], al; jne 7f
         xchg [rdi], eax; sub eax, {held}; jnz {wake}; ret
         7: mov [rdi], eax; ret"
    };
    (Spin check) => {
        "mov rcx, {spin_tag}; or rcx, rdi"
    };
    (Spin take) => {
        "mov eax, {spin_free}; xor edx, edx; lock cmpxchg [rdi], edx; jne 3f; xor eax, eax"
    };
    (Spin take_alone) => {
        ""
    };
    (Spin release) => {
        "mov dword ptr [rdi], {spin_free}; xor eax, eax; ret"
    };
    // Clears the zero flag if the ledger may have an entry for the lock.
    ($kind:ident look_in_ledger) => {
        concat!("mov rsi, {multiplier}; imul rsi, ", inline_lock_part!($kind key), "
        shr rsi, {bucket_shift}; shl esi, 6
        lea rdx, [rip + {ledger}]; cmp dword ptr [rdx + rsi + {in_use}], 0")
    };
}

/// `$body` is the general path. `$taken` is the rest of that path, for a lock that the inline code
/// has already taken.
macro_rules! inline_lock_entry {
    ($name:ident, $kind:ident, $body:path, $taken:path, $($line:expr),*) => {
        entry_code!($name: {
            "mov r8, qword ptr [rip + lockprof_local@GOTTPOFF]",
            "mov r9, qword ptr fs:[r8 + {holds}]; test r9, r9; jz 9f",
            inline_lock_part!($kind check),
            $($line,)*
            "9: mov rsi, rsp; mov rdx, rbp; jmp {body}",
            // Every operand must be mentioned, and no single hook uses them all.
            "/* {kind} {unusual} {alone} {held} {tid} {owner} {users} {wake} {spin_tag} */",
            "/* {spin_free} {countdown} {taken} {taken_at} */"
            }
            with body = sym $body,
            taken = sym $taken,
            wake = sym entry::layout::wake,
            alone = sym entry::layout::__libc_single_threaded,
            ledger = sym entry::layout::LEDGER,
            holds = const entry::layout::INLINE_HOLDS,
            countdown = const entry::layout::COUNTDOWN,
            tid = const entry::layout::TID,
            kind = const entry::layout::MUTEX_KIND,
            owner = const entry::layout::MUTEX_OWNER,
            users = const entry::layout::MUTEX_USERS,
            unusual = const !entry::layout::NEVER_ELIDED as i32,
            held = const entry::layout::HELD,
            spin_free = const $crate::arch::SPIN_FREE,
            spin_tag = const entry::layout::SPIN_TAG,
            multiplier = const entry::layout::HASH_MULTIPLIER,
            bucket_shift = const 64 - entry::layout::BUCKET_BITS,
            in_use = const entry::layout::IN_USE_OFFSET,
            depth = const entry::layout::DEPTH,
            capacity = const entry::layout::CAPACITY,
            address = const entry::layout::HOLD_FIELDS[0],
            taken_at = const entry::layout::HOLD_FIELDS[1],
        )
    };
}

/// Defines a hook that takes a lock, or one that releases it, in front of the general path `$body`.
/// `$kind` is the type that implements `Lock` for it. The hook returns zero on success.
macro_rules! inline_lock_hook {
    ($verb:ident $kind:ident, fn $name:ident($caller:ident, $lock:ident: $type:ty) $body:block) => {
        #[unsafe(naked)]
        #[cfg_attr(preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name($lock: $type) -> std::ffi::c_int {
            extern "C" fn body($lock: $type, $caller: $crate::arch::Caller) -> std::ffi::c_int
                $body
            extern "C" fn taken(lock: $type, caller: $crate::arch::Caller) -> std::ffi::c_int {
                entry::without_wait($kind::new(lock), caller, 0).status
            }
            inline_lock_hook!($verb $name, $kind, body, taken)
        }
    };
    // The outermost hold has a path of its own, on which no store waits for the depth to be loaded.
    (take $name:ident, $kind:ident, $body:path, $taken:path) => {
        inline_lock_entry!($name, $kind, $body, $taken,
            "dec dword ptr fs:[r8 + {countdown}]; jle 3f",
            inline_lock_part!($kind take),
            inline_lock_part!($kind look_in_ledger),
            "jne 8f",
            "mov rdx, [rsp]; cmp qword ptr [r9 + {depth}], 0; jne 5f",
            "mov qword ptr [r9 + {depth}], 1",
            concat!("mov [r9 + {address}], ", inline_lock_part!($kind key)),
            "mov [r9 + {taken_at}], rdx; ret",
            "5: mov rax, [r9 + {depth}]; cmp rax, {capacity}; jae 8f",
            "inc qword ptr [r9 + {depth}]; shl eax, 4",
            concat!("mov [r9 + rax + {address}], ", inline_lock_part!($kind key)),
            "mov [r9 + rax + {taken_at}], rdx; xor eax, eax; ret",
            "8: mov rsi, rsp; mov rdx, rbp; jmp {taken}",
            inline_lock_part!($kind take_alone),
            // The general path counts the acquisition itself.
            "3: inc dword ptr fs:[r8 + {countdown}]"
        )
    };
    (release $name:ident, $kind:ident, $body:path, $taken:path) => {
        inline_lock_entry!($name, $kind, $body, $taken,
            inline_lock_part!($kind look_in_ledger),
            "jne 9f",
            "cmp qword ptr [r9 + {depth}], 1; jne 5f",
            concat!("cmp [r9 + {address}], ", inline_lock_part!($kind key)),
            "jne 9f; mov qword ptr [r9 + {depth}], 0",
            "4:",
            inline_lock_part!($kind release),
            "5: mov rax, [r9 + {depth}]; sub rax, 1; cmp rax, {capacity}; jae 9f",
            "mov rdx, rax; shl edx, 4",
            concat!("cmp [r9 + rdx + {address}], ", inline_lock_part!($kind key)),
            "jne 9f; mov [r9 + {depth}], rax; jmp 4b"
        )
    };
}
