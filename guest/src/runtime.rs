//! What a C library would provide: the entry point, and the functions that the compiler calls.

use core::ffi::{CStr, c_char};

core::arch::global_asm!(
    ".globl _start, memcpy, memset, memcmp, bcmp, strlen, rust_eh_personality",
    "_start: mov rdi, rsp; call {start}",
    "memcpy: mov rax, rdi; mov rcx, rdx; rep movsb; ret",
    "memset: mov r8, rdi; mov eax, esi; mov rcx, rdx; rep stosb; mov rax, r8; ret",
    "bcmp:",
    "memcmp: mov rcx, rdx; xor eax, eax; repe cmpsb; seta al; sbb eax, 0; ret",
    "strlen: xor eax, eax; or rcx, -1; repne scasb; lea rax, [rcx + 2]; neg rax; ret",
    // The precompiled `core` names it, but nothing unwinds.
    "rust_eh_personality: ud2",
    start = sym start,
);

/// `stack` holds the number of arguments, then the arguments and the environment, each ended by a null pointer.
unsafe extern "C" fn start(stack: *const usize) -> ! {
    let strings = |mut next: *const *const c_char| {
        core::iter::from_fn(move || {
            // SAFETY: the kernel laid out the list, with C strings that last, and we stop at its null pointer.
            let string = unsafe { (*next).as_ref().map(|first| CStr::from_ptr(first)) }?;
            next = next.wrapping_add(1);
            Some(string)
        })
    };
    // SAFETY: the kernel put the count there.
    let count = unsafe { *stack };
    crate::main(
        strings(stack.wrapping_add(1).cast()),
        strings(stack.wrapping_add(count + 2).cast()),
    )
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    crate::sys::exit(101)
}
