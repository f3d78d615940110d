; Probes the machine-check banks, and then reports each pause that kvmclock tells it of.
%include "runtime.inc"

MCG_CAP       equ 0x179
MC0_CTL       equ 0x400
SYSTEM_TIME   equ 0x4b564d01
RECORD        equ 0x90000
FLAGS         equ RECORD + 29
GUEST_STOPPED equ 2

; Writes an MSR, and prints what it then holds, or else the exception.
%macro probe 3
    lea rax, [%%over]
    mov [recovery], rax
    mov ecx, %2
    mov eax, %3
    cdq
    wrmsr
    rdmsr
    mov r12d, eax
    show %1, r12
%%over:
%endmacro

main:
    mov ecx, MCG_CAP
    rdmsr
    mov r12d, eax
    show "banks", r12
    probe "control", MC0_CTL + 4 * 31, -1
    probe "control", MC0_CTL, 0x1234
    probe "status", MC0_CTL + 1, 0
    probe "status", MC0_CTL + 1, 1
    probe "address", MC0_CTL + 2, 0x1234

    mov ecx, SYSTEM_TIME
    mov eax, RECORD | 1
    xor edx, edx
    wrmsr
    mov ebx, FLAGS
    movzx r12d, byte [rbx]
    and r12d, GUEST_STOPPED
    show "stopped at first", r12
    show "waiting"
.wait:
    pause
    test byte [rbx], GUEST_STOPPED
    jz .wait
    and byte [rbx], ~GUEST_STOPPED
    show "was paused"
    jmp .wait
