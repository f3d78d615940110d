; Instructions that KVM's emulator lacks, mostly with an operand in a device's memory.
%include "runtime.inc"

; Runs an instruction that must raise an exception.
%macro faulting 1+
    mov qword [recovery], %%after
    %1
    show "no exception"
%%after:
    mov qword [recovery], power_off
%endmacro

main:
    mov ebx, MMIO
    mov rbp, WINDOW

    movaps xmm0, [floats]
    movaps [rbx], xmm0
    show "movaps", [rbx], [rbx + 8]

    addps xmm0, [rbx]
    movaps [scratch], xmm0
    show "addps", [scratch], [scratch + 8]

    mov rax, 0xf0f0f0f000000001
    mov [abs qword MMIO + 16], rax
    show "mov", [rbx + 16]

    popcnt r8, [rbx + 16]
    show "popcnt", r8

    fninit
    fld dword [rbx + 8]
    fmul st0, st0
    fistp qword [scratch]
    show "fld", [scratch]

    mov r15, rbx
    mov rax, [r15]
    mov rdx, [r15 + 8]
    mov ebx, 0x1111
    mov ecx, 0x2222
    xor r8d, r8d
    lock cmpxchg16b [r15]
    setz r8b
    mov rbx, r15
    show "cmpxchg16b", r8, [rbx], [rbx + 8]

    ; Half in RAM and half in the device.
    mov qword [rbp + 0xff8], 0x3333
    lddqu xmm1, [rbp + 0xff8]
    movaps [scratch], xmm1
    show "lddqu", [scratch], [scratch + 8]
    fld1
    fstp qword [rbp + 0xffc]
    show "fstp", [rbp + 0xff8], [rbx]

    faulting int3
    mov dword [rbx + 32], 0xffff0000
    faulting ldmxcsr [rbx + 32]

    ; From the device into a page that is not mapped. The register must keep its value.
    faulting lddqu xmm1, [rbp + 0x1ff8]
    movaps [scratch], xmm1
    show "kept", [scratch], [scratch + 8]

    mov eax, 1
    cpuid
    bt ecx, 28
    jnc user_mode
    mov ebx, MMIO
    mov rax, cr4
    bts eax, 18                         ; OSXSAVE
    mov cr4, rax
    ; The nested rig's KVM hears of XSETBV only after its forced-emulation prefix, which is #UD
    ; everywhere else.
    mov ecx, 6
    mov eax, .plain
    call set_gate
    xor ecx, ecx
    xor edx, edx
    mov eax, 7
    ud2
    db "kvm"
.plain:
    xsetbv
    vmovdqu ymm2, [floats]
    vmovdqu [rbx + 64], ymm2
    show "vmovdqu", [rbx + 64], [rbx + 88]

    mov eax, 7
    xor ecx, ecx
    cpuid
    bt ebx, 16
    jnc user_mode
    mov ebx, MMIO
    xor ecx, ecx
    xor edx, edx
    mov eax, 0xe7
    xsetbv
    mov eax, 0b0110
    kmovw k1, eax
    vmovdqu32 zmm17{k1}{z}, [rbx + 64]
    vmovdqu32 [rbx + 68]{k1}, zmm17
    show "vmovdqu32", [rbx + 64], [rbx + 72], [rbx + 80]

user_mode:
    mov eax, 40
    ltr ax
    push 32 | 3
    push STACK
    push 2
    push 24 | 3
    push .ring_3
    iretq
.ring_3:
    mov ebx, MMIO
    mov qword [rbx], 0x100
    mov r8d, cs
    and r8d, 3
    xor r9d, r9d
    pinsrw xmm3, [rbx], 0
    pextrw r9d, xmm3, 0
    show "pinsrw", r8, r9
    jmp power_off

align 32
floats:  dd 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0
scratch: dq 0, 0
