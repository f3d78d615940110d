; Writes to devices in several ways, for a debugger to step through. EBX counts the instructions in
; between.

NOTHING equ 0xd0000000

org 0x100000
bits 32
header:
    dd 0x1badb002, 0x10000, -(0x1badb002 + 0x10000)
    dd header, header, 0, 0, start

start:
    xor ebx, ebx
    mov [NOTHING], eax
    inc ebx
    add [NOTHING], eax
    inc ebx
    out 0x80, al
    inc ebx
    outsb
    inc ebx
    jmp $
