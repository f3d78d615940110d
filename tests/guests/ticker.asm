; Counts for ever, a line to each timer interrupt. It keeps the count in registers, memory and a
; device, and stops if they ever differ or if time goes back. With HIGH, it also writes to pages on
; both sides of the hole below 4 GiB. The timer is the TSC deadline or, with COUNTDOWN, the local
; APIC's count or, with PIT, the PIT through the PIC.
%include "runtime.inc"

TIMER_VECTOR equ 32
IOAPIC       equ 0xfec00000
PERIOD       equ 300000

%macro write_msr 2
    mov ecx, %1
    mov eax, %2
    xor edx, edx
    wrmsr
%endmacro

%macro write_port 2-*
  %assign port %1
  %rep %0 - 1
    %rotate 1
    mov al, %1
    out port, al
  %endrep
%endmacro

main:
    mov ecx, TIMER_VECTOR
    mov eax, timer
    call set_gate
    write_msr 0x1b, 0xfee00d00          ; x2APIC mode
    write_msr 0x80f, 0x1ff
%ifdef PIT
    write_port 0x20, 0x11
    write_port 0x21, TIMER_VECTOR, 4, 1, 0xfe
%elifdef COUNTDOWN
    write_msr 0x832, TIMER_VECTOR
%else
    write_msr 0x832, 2 << 17 | TIMER_VECTOR
%endif
    mov ebx, IOAPIC
    mov dword [rbx], 0x10               ; the vector of a pin, which stays masked
    mov rbp, WINDOW
    xor r12d, r12d                      ; the count
    xor r13d, r13d                      ; the last TSC
    fninit
    fldz

next:
    rdtsc
    shl rdx, 32
    or rax, rdx
    cmp rax, r13
    jb broken
    mov r13, rax
%ifdef PIT
    write_port 0x43, 0x30               ; one shot
    write_port 0x40, 200, 0
%elifdef COUNTDOWN
    write_msr 0x838, PERIOD / 4
%else
    add rax, PERIOD
    mov rdx, rax
    shr rdx, 32
    mov ecx, 0x6e0
    wrmsr
%endif

    show "tick", r12
    cmp r12, [count]
    jne broken
    movq rax, xmm7
    cmp r12, rax
    jne broken
    mov eax, [rbx + 0x10]
    cmp r12b, al
    jne broken
    ; Its low half goes to RAM and its high half to no device, so under KVM only the rescue path
    ; writes this page.
    fld st0
    fistp qword [rbp + 0xffc]
    cmp r12d, [rbp + 0xffc]
    jne broken

    inc r12
    inc qword [count]
    movq xmm7, r12
    movzx eax, r12b
    bts eax, 16
    mov [rbx + 0x10], eax
    fld1
    faddp
%ifdef HIGH
    movzx eax, r12b
    shl eax, 12
    mov rcx, (3 << 30) - (1 << 20)
    mov [rcx + rax], r12
    mov rcx, 4 << 30
    mov [rcx + rax], r12
%endif
    sti
    hlt
    show "woken without an interrupt"
    jmp power_off

; It does not return, since not every KVM can run IRETQ.
timer:
%ifdef PIT
    write_port 0x20, 0x20
%else
    write_msr 0x80b, 0
%endif
    mov esp, STACK
    jmp next

broken:
    show "broken"
    jmp power_off

count: dq 0
