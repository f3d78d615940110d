//! The ways into and out of host code.
//!
//! Host code keeps the context's address in R8, and the return addresses of the guest's calls on
//! the host's stack, for the host's own return predictor. That stack starts empty at each entry.
#![allow(
    unsafe_code,
    reason = "assembly that moves the guest's state in and out of the host's registers"
)]

use std::mem::offset_of;

use vmm_x86::state::CpuState;

use crate::context::Context;
use crate::runtime;

/// The bytes of stack for the guest's calls. They end at a multiple of 64 KiB, which code can test
/// for cheaply.
const CALL_STACK: usize = 0x4000;

unsafe extern "sysv64" {
    /// Runs the host code at `code`, with `bottom` as the return address that is never used up.
    ///
    /// It needs 80 KiB of stack beyond what the runtime does, and skips that without probing it.
    pub fn vmm_translator_enter(context: *mut std::ffi::c_void, code: u64, bottom: u64);
    /// Jumped to. Returns from `vmm_translator_enter`.
    pub fn vmm_translator_leave();
    /// Called. Runs [`runtime::interpret`] on the whole state, and leaves if that says so.
    pub fn vmm_translator_interpret();
    /// Called. Runs [`runtime::assist`] and returns its result in RCX. Changes nothing else.
    pub fn vmm_translator_assist();
    /// Called. Loads the vector registers, if the guest may use them. Changes only RCX.
    pub fn vmm_translator_wake();
}

std::arch::global_asm!(
    r#"
    .macro vmm_each_register operation
        \operation rax, 0
        \operation r9, 1
        \operation rdx, 2
        \operation rbx, 3
        \operation r10, 4
        \operation r15, 5
        \operation rsi, 6
        \operation rdi, 7
        \operation r12, 12
        \operation r13, 13
        \operation r14, 14
    .endm
    .macro vmm_store register, number
        mov [rcx + {gpr} + 8 * \number], \register
    .endm
    .macro vmm_load register, number
        mov \register, [rcx + {gpr} + 8 * \number]
    .endm

    // RCX points to the state.
    .macro vmm_store_vectors
        .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
            vmovdqa [rcx + {vectors} + 64 * \n], ymm\n
        .endr
        vzeroupper
    .endm
    .macro vmm_load_vectors
        .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
            vmovdqa ymm\n, [rcx + {vectors} + 64 * \n]
        .endr
    .endm

    // Moves all of the guest's state out of the host's registers, and the context into RBP.
    .macro vmm_park
        mov [r8 + {pointer}], rbp
        mov rbp, r8
        mov [rbp + {count}], rcx
        mov [rbp + {address}], r11
        mov rcx, [rbp + {state}]
        vmm_each_register vmm_store
        lahf
        seto al
        mov [rbp + {status}], rax
        .irp n, 8, 9, 10, 11, 15
            mov rax, [rbp + {spilled} + 8 * (\n - 8)]
            vmm_store rax, \n
        .endr
        cmp dword ptr [rbp + {x87_live}], 0
        je 2f
        fxsave64 [rbp + {fx_image}]
        fninit
    2:  cmp dword ptr [rbp + {sse_live}], 0
        je 3f
        vmm_store_vectors
        mov dword ptr [rbp + {sse_live}], 0
        mov dword ptr [rbp + {avx_live}], 0
        stmxcsr [rcx + {mxcsr}]
        // The host does not mind sticky exception flags.
        mov eax, [rcx + {mxcsr}]
        and eax, ~0x3f
        cmp eax, [rbp + {host_mxcsr}]
        je 3f
        ldmxcsr [rbp + {host_mxcsr}]
    3:
    .endm

    // RBP points to the context. The vector and x87 registers follow when code first needs them.
    .macro vmm_unpark
        mov r8, rbp
        mov rcx, [rbp + {state}]
        .irp n, 8, 9, 10, 11, 15
            vmm_load rax, \n
            mov [rbp + {spilled} + 8 * (\n - 8)], rax
        .endr
        mov rax, [rbp + {status}]
        add al, 0x7f
        sahf
        vmm_each_register vmm_load
    .endm

    .macro vmm_routine name
        .balign 32
        .globl \name
        .hidden \name
        .type \name, @function
    \name:
    .endm

    .pushsection .text.vmm_translator_glue, "ax", @progbits

    vmm_routine vmm_translator_enter
        .irp register, rbx, rbp, r12, r13, r14, r15
            push \register
        .endr
        mov rbp, rdi
        mov [rbp + {host_stack}], rsp
        sub rsp, {call_stack}
        and rsp, -0x10000
        add rsp, {call_stack}
        push rdx
        mov r11, rsi
        vmm_unpark
        jmp r11

    vmm_routine vmm_translator_leave
        vmm_park
    4:  mov rsp, [rbp + {host_stack}]
        .irp register, r15, r14, r13, r12, rbp, rbx
            pop \register
        .endr
        ret

    vmm_routine vmm_translator_interpret
        vmm_park
        mov rbx, rsp
        and rsp, -16
        mov rdi, rbp
        call {interpret}
        mov rsp, rbx
        test al, al
        jz 4b
        vmm_unpark
        ret

    vmm_routine vmm_translator_assist
        .irp register, rax, rdx, rsi, rdi, r8, r9, r10, r11, rbx, r12
            push \register
        .endr
        lahf
        seto al
        push rax
        mov rbx, rsp
        mov r12, r8
        mov rsi, rcx
        and rsp, -16
        cmp dword ptr [r12 + {sse_live}], 0
        je 2f
        mov rcx, [r12 + {state}]
        vmm_store_vectors
    2:  mov rdi, r12
        mov rdx, rbp
        mov rcx, r11
        call {assist}
        cmp dword ptr [r12 + {sse_live}], 0
        je 3f
        mov rcx, [r12 + {state}]
        vmm_load_vectors
    3:  mov rcx, rax
        mov rsp, rbx
        pop rax
        add al, 0x7f
        sahf
        .irp register, r12, rbx, r11, r10, r9, r8, rdi, rsi, rdx, rax
            pop \register
        .endr
        ret

    // It must not touch the flags, and JRCXZ reaches no further than the nearest instructions.
    vmm_routine vmm_translator_wake
        mov ecx, [r8 + {sse_allowed}]
        jrcxz 2f
        mov ecx, [r8 + {sse_live}]
        jrcxz 3f
    2:  ret
    3:  mov dword ptr [r8 + {sse_live}], 1
        mov ecx, [r8 + {avx_allowed}]
        mov [r8 + {avx_live}], ecx
        mov rcx, [r8 + {state}]
        ldmxcsr [rcx + {mxcsr}]
        vmm_load_vectors
        ret

    .popsection
    "#,
    call_stack = const CALL_STACK,
    gpr = const offset_of!(CpuState, gpr),
    vectors = const offset_of!(CpuState, fpu.vectors),
    mxcsr = const offset_of!(CpuState, fpu.mxcsr),
    spilled = const offset_of!(Context, spilled),
    status = const offset_of!(Context, status),
    sse_live = const offset_of!(Context, sse_live),
    avx_live = const offset_of!(Context, avx_live),
    sse_allowed = const offset_of!(Context, sse_allowed),
    avx_allowed = const offset_of!(Context, avx_allowed),
    x87_live = const offset_of!(Context, x87_live),
    fx_image = const offset_of!(Context, fx_image),
    count = const offset_of!(Context, count),
    address = const offset_of!(Context, address),
    pointer = const offset_of!(Context, pointer),
    host_mxcsr = const offset_of!(Context, host_mxcsr),
    host_stack = const offset_of!(Context, host_stack),
    state = const offset_of!(Context, state),
    interpret = sym runtime::interpret,
    assist = sym runtime::assist,
);
