//! What a C library would provide: the entry point, and the functions that the compiler calls.
#![allow(unsafe_code, reason = "the kernel hands over raw pointers")]

use core::ffi::{CStr, c_char};

/// A list of C strings that the kernel has given the program.
pub struct StringList(*const *const c_char);

impl Iterator for StringList {
    type Item = &'static CStr;

    fn next(&mut self) -> Option<&'static CStr> {
        // SAFETY: the kernel laid out the list, and we never go past its null pointer.
        let string = unsafe { *self.0 };
        if string.is_null() {
            return None;
        }
        self.0 = self.0.wrapping_add(1);
        // SAFETY: each entry points to a C string that lasts as long as the process.
        Some(unsafe { CStr::from_ptr(string) })
    }
}

/// What a program starts with.
pub struct Invocation {
    /// Its arguments, the first being its name.
    pub arguments: StringList,
    /// Its environment.
    pub environment: StringList,
}

impl Invocation {
    /// Reads the first stack, which holds the number of arguments, then the arguments and the
    /// environment, each ended by a null pointer.
    ///
    /// # Safety
    /// `stack` must be the stack pointer with which the kernel started the process.
    pub unsafe fn from_stack(stack: *const usize) -> Self {
        // SAFETY: the kernel put the count there.
        let count = unsafe { *stack };
        let arguments = stack.wrapping_add(1);
        let environment = arguments.wrapping_add(count + 1);
        Self {
            arguments: StringList(arguments.cast()),
            environment: StringList(environment.cast()),
        }
    }
}

/// Makes a program of a `fn(Invocation) -> !`.
#[macro_export]
macro_rules! entry_point {
    ($main:path) => {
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

        unsafe extern "C" fn start(stack: *const usize) -> ! {
            // SAFETY: `_start` passes the stack pointer that the kernel has set.
            $main(unsafe { $crate::runtime::Invocation::from_stack(stack) })
        }

        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo) -> ! {
            $crate::sys::exit(101)
        }
    };
}
