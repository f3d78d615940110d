; Firmware that runs MMX, BCD and x87 instructions in real mode, prints their results as text, and
; exits with 21.
bits 16
org 0xff00

start:
    mov dx, 0x3f8
    mov eax, "mmx "
    movd mm0, eax
    xor eax, eax
    movd eax, mm0
    emms
    call print

    mov ax, 7
    add al, 8
    aaa
    xchg al, ah
    or eax, 0x20203030
    call print

    ; CS is still based just below 4 GiB, so this writes to the ROM, which must not change.
    fninit
    fld1
    fistp dword [cs:text]
    mov eax, [cs:text]
    call print

    mov al, 21
    out 0xf4, al
    hlt

print:
    out dx, al
    shr eax, 8
    jnz print
    ret

text: db "rom", 10

times 0xf0 - ($ - $$) db 0
    jmp start
times 0x100 - ($ - $$) db 0
