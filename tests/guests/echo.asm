; The least guest, as an ELF file that Firecracker loads too: it prints a line, and then echoes its
; console.
bits 64
org 0x100000
COM1 equ 0x3f8

    db 0x7f, "ELF", 2, 1, 1
    times 9 db 0
    dw 2, 62                            ; an executable for x86-64
    dd 1
    dq start, program_header - $$, 0
    dd 0
    dw 64, 56, 1, 0, 0, 0
program_header:
    dd 1, 5                             ; to be loaded, read and executed
    dq 0, $$, $$, end - $$, end - $$, 0x1000

start:
    mov edx, COM1
    mov al, '>'
    out dx, al
    mov al, 10
    out dx, al
.wait:
    mov dl, (COM1 + 5) & 0xff
    in al, dx
    test al, 1
    jz .wait
    mov dl, COM1 & 0xff
    in al, dx
    out dx, al
    jmp .wait
end:
