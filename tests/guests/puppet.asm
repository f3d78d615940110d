; Does what its console says, so that a test can be its driver. A request is a command of one byte,
; an address of eight and a value of eight. Each is answered with a value, on a line of its own.
; The guest also counts its interrupts, in a word of eight bytes for each vector.
%include "runtime.inc"

COUNTS       equ 0x90000
FIRST_VECTOR equ 32
VECTORS      equ 32

; The command to read is the access's size.
WRITE        equ 0x80
CPUID_ECX    equ 0x40

%macro write_msr 2
    mov ecx, %1
    mov eax, %2
    xor edx, edx
    wrmsr
%endmacro

%macro access 2
    cmp bl, %1
    jne %%not_read
    xor r9d, r9d
    mov %2, [r8]
%%not_read:
    cmp bl, WRITE | %1
    jne %%not_write
    mov [r8], %2
%%not_write:
%endmacro

main:
%assign vector FIRST_VECTOR
%rep VECTORS
    mov ecx, vector
    mov eax, count_%[vector]
    call set_gate
  %assign vector vector + 1
%endrep
    write_msr 0x1b, 0xfee00d00          ; x2APIC mode
    write_msr 0x80f, 0x1ff
    mov al, 0xff                        ; the PICs have the same lines as the I/O APIC
    out 0x21, al
    out 0xa1, al
    sti

next:
    call read_byte
    mov bl, al
    call read_quadword
    mov r8, r9
    call read_quadword
    access 1, r9b
    access 2, r9w
    access 4, r9d
    access 8, r9
    cmp bl, CPUID_ECX
    jne .answer
    mov eax, r8d
    xor ecx, ecx
    cpuid
    mov r9d, ecx
.answer:
    show "", r9
    jmp next

; Reads R9, with its lowest byte first.
read_quadword:
    mov ecx, 8
.byte:
    call read_byte
    mov r9b, al
    ror r9, 8
    loop .byte
    ret

read_byte:
    mov edx, COM1 + 5
    in al, dx
    test al, 1
    jz read_byte
    mov edx, COM1
    in al, dx
    ret

%assign vector FIRST_VECTOR
%rep VECTORS
count_%[vector]:
    inc qword [abs COUNTS + vector * 8]
    jmp end_interrupt
  %assign vector vector + 1
%endrep

end_interrupt:
    push rax
    push rcx
    push rdx
    write_msr 0x80b, 0
    pop rdx
    pop rcx
    pop rax
    iretq
