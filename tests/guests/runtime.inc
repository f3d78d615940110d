; Starts a flat Multiboot image, and goes on at `main` in 64-bit mode, in ring 0.
;
; The first 8 GiB are identity-mapped for all rings.
; At WINDOW lie three small pages: RAM, the test device's memory, and nothing.
; An exception prints its vector, its error code and CR2, then goes on at [recovery].

COM1      equ 0x3f8
MMIO      equ 0xff000000
WINDOW    equ 8 << 30
LOAD      equ 0x100000
STACK     equ 0x80000
PML4      equ 0x80000
PDPT      equ 0x81000
PD        equ 0x82000                   ; nine pages
PT        equ 0x8b000
IDT       equ 0x8c000
EDGE_PAGE equ 0x8d000

; Prints a label and 64-bit values, on one line.
%macro show 1-*
    lea rsi, [%%label]
    call print
  %rep %0 - 1
    %rotate 1
    mov rax, %1
    call print_hex
  %endrep
    call print_newline
    jmp %%over
    %rotate 1
%%label: db %1, 0
%%over:
%endmacro

org LOAD
bits 32
header:
    dd 0x1badb002, 0x10000, -(0x1badb002 + 0x10000)
    dd header, LOAD, 0, 0, start

start:
    mov [boot_magic], eax
    mov [boot_info], ebx
    mov esp, STACK
    mov dword [PML4], PDPT | 7
    xor ecx, ecx
.link:
    imul eax, ecx, 0x1000
    add eax, PD | 7
    mov [PDPT + ecx * 8], eax
    inc ecx
    cmp ecx, 9
    jb .link
    xor ecx, ecx
.map:
    mov eax, 1 << 21
    mul ecx
    or eax, 0x87
    mov [PD + ecx * 8], eax
    mov [PD + ecx * 8 + 4], edx
    inc ecx
    cmp ecx, 8 * 512
    jb .map
    mov dword [PD + 8 * 0x1000], PT | 3
    mov dword [PT], EDGE_PAGE | 3
    mov dword [PT + 8], MMIO | 3
    mov eax, PML4
    mov cr3, eax
    mov eax, 0x620                      ; PAE, OSFXSR, OSXMMEXCPT
    mov cr4, eax
    mov ecx, 0xc0000080                 ; EFER.LME
    mov eax, 0x100
    xor edx, edx
    wrmsr
    mov eax, 0x80000033                 ; PG, NE, ET, MP, PE
    mov cr0, eax
    lgdt [gdt_pointer]
    jmp 8:long_mode

bits 64
default rel
long_mode:
    mov eax, 16
    mov ss, eax
    mov esp, STACK
    xor ecx, ecx
.gate:
    lea eax, [rcx * 8 + exception_stubs]
    call set_gate
    inc ecx
    cmp ecx, 32
    jb .gate
    lidt [idt_pointer]
    jmp main

; Points the gate of vector ECX to EAX.
set_gate:
    imul edi, ecx, 16
    mov [rdi + IDT], ax
    mov dword [rdi + IDT + 2], 0x8e000008
    shr eax, 16
    mov [rdi + IDT + 6], ax
    ret

align 8
exception_stubs:
%assign vector 0
%rep 32
    push vector
    jmp near exception
    nop
  %assign vector vector + 1
%endrep

exception:
    pop r8
    xor r9d, r9d
    mov eax, 0x27d00                    ; the vectors that have an error code
    bt eax, r8d
    jnc .report
    pop r9
.report:
    mov r10, cr2
    show "exception", r8, r9, r10
    mov esp, STACK
    jmp [recovery]

; These change RAX, RCX, RDX and RSI.
print:
    lodsb
    test al, al
    jz .done
    call print_byte
    jmp print
.done:
    ret

print_hex:
    mov rsi, rax
    mov al, ' '
    call print_byte
    mov ecx, 16
.digit:
    rol rsi, 4
    mov eax, esi
    and eax, 15
    mov al, [rax + digits]
    call print_byte
    loop .digit
    ret

print_newline:
    mov al, 10
print_byte:
    push rax
    mov edx, COM1 + 5
.wait:
    in al, dx
    test al, 0x20
    jz .wait
    pop rax
    mov edx, COM1
    out dx, al
    ret

power_off:
    mov edx, 0x604
    mov eax, 0x2000
    out dx, ax
    hlt

align 8
gdt:         dq 0, 0x00af9b000000ffff, 0x00cf93000000ffff, 0x00affb000000ffff, 0x00cff3000000ffff
             ; A TSS of zeros at 0x8e000, whose bitmap allows the low ports.
             dq 0x00008908e0000fff, 0
gdt_pointer: dw 55
             dq gdt
idt_pointer: dw 0xfff
             dq IDT
recovery:    dq power_off
boot_magic:  dq 0
boot_info:   dq 0
digits:      db "0123456789abcdef"
