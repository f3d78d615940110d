; Prints what its loader told it. Then it powers off, or does what END says.
%include "runtime.inc"

main:
    mov rbx, [boot_info]
    show "magic", [boot_magic]
    mov r8d, [rbx + 8]
    show "upper memory", r8
    mov esi, [rbx + 16]
    call print
    call print_newline
    mov r8d, [rbx + 20]
    mov ebx, [rbx + 24]
.module:
    dec r8d
    js .end
    mov esi, [rbx]
    mov r9d, [rbx + 4]
    sub r9d, esi
    call print
    show "", r9
    add ebx, 16
    jmp .module
.end:
%ifidn END, triple_fault
    mov r12, 0x123456789abc
    lidt [no_idt]
    ud2
no_idt: times 10 db 0
%elifidn END, wild_jump
    mov eax, 0xd0000000
    jmp rax
%elifidn END, reset
    mov al, 0xfe                        ; the keyboard controller's pulse on the reset line
    out 0x64, al
    hlt
%elifidn END, halt
    show "halted"
    hlt
%endif
    jmp power_off
