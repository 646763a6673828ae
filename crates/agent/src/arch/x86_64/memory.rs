//! The functions that the compiler calls for copies and comparisons, for the agent's use alone.
//!
//! libc's versions can be interposed. ThreadSanitizer's would report the agent's memory as races,
//! and a program's own might do anything inside a signal handler.

macro_rules! hidden {
    ($name:literal: $($line:literal),*) => {
        std::arch::global_asm!(
            concat!(".pushsection .text.", $name, ",\"ax\",@progbits"),
            concat!(".globl ", $name),
            concat!(".hidden ", $name),
            concat!(".type ", $name, ", @function"),
            concat!($name, ":"),
            ".cfi_startproc",
            $($line,)*
            "ret",
            ".cfi_endproc",
            concat!(".size ", $name, ", . - ", $name),
            ".popsection",
        );
    };
}

hidden!("memcpy": "mov rax, rdi", "mov rcx, rdx", "rep movsb");

hidden!("memmove":
    "mov rax, rdi", "mov rcx, rdx",
    // Forwards, unless the destination starts within the source.
    "mov r8, rdi", "sub r8, rsi", "cmp r8, rdx", "jb 3f",
    "rep movsb", "ret",
    "3:", "mov dl, [rsi + rcx - 1]", "mov [rdi + rcx - 1], dl", "dec rcx", "jnz 3b"
);

hidden!("memset": "mov r8, rdi", "mov eax, esi", "mov rcx, rdx", "rep stosb", "mov rax, r8");

hidden!("bcmp":
    "xor eax, eax",
    "2:", "sub rdx, 1", "jb 3f", "mov al, [rdi + rdx]", "sub al, [rsi + rdx]", "jz 2b",
    "3:"
);

hidden!("strlen": "mov rax, -1", "2:", "inc rax", "cmp byte ptr [rdi + rax], 0", "jne 2b");
