//! Runs one instruction on the host's x87 unit.
#![allow(unsafe_code, reason = "runs an instruction of the host")]

use vmm_x86::fpu::{FpuState, X87_SIZE, status};
use vmm_x86::registers::rflags;

use super::TAG_EMPTY;

// For each escape byte, the table of instructions has this many forms, those with registers first.
const REGISTER_FORMS: usize = 64;
const MEMORY_FORMS: usize = 8;
/// The least ModRM byte that names a register.
const FIRST_REGISTER_FORM: usize = 0xc0;

/// The image of FSAVE with a 32-bit operand size.
#[repr(C, align(16))]
struct Image {
    control: u32,
    status: u32,
    tags: u32,
    pointers: [u32; 4],
    stack: [[u8; X87_SIZE]; 8],
}

/// What an instruction leaves behind.
pub(super) struct Outcome {
    image: Image,
    /// The status flags, which FCOMI and its relatives change.
    pub rflags: u64,
    /// The exceptions that it raised and that are not masked.
    pub unmasked: u16,
}

/// Runs the instruction with this 11-bit opcode on a copy of `fpu`, with `memory` as its memory
/// operand.
///
/// The decoder must know the opcode as an instruction that is not a control instruction.
pub(super) fn run(fpu: &FpuState, opcode: u16, flags: u64, memory: &mut [u8; 16]) -> Outcome {
    let unmasked = !fpu.fcw & status::EXCEPTIONS;
    // Of the tags, FRSTOR heeds only which registers are empty.
    let mut tags = 0;
    for register in 0..8 {
        if fpu.ftw >> register & 1 == 0 {
            tags |= TAG_EMPTY << (2 * register);
        }
    }
    let mut image = Image {
        control: fpu.fcw.into(),
        status: (fpu.fsw & !(unmasked | status::SUMMARY)).into(),
        tags: tags.into(),
        pointers: [0; 4],
        stack: std::array::from_fn(|st| {
            std::array::from_fn(|byte| fpu.x87[(fpu.top() + st) % 8][byte])
        }),
    };
    let escape = usize::from(opcode >> 8 & 7);
    let modrm = usize::from(opcode & 0xff);
    let form = if modrm >= FIRST_REGISTER_FORM {
        modrm - FIRST_REGISTER_FORM
    } else {
        REGISTER_FORMS + (modrm >> 3 & 7)
    };
    let entry = (REGISTER_FORMS + MEMORY_FORMS) * escape + form;
    let mut rflags = flags & rflags::STATUS;
    // SAFETY: the entry lies in the table and, not being a control instruction, touches at most 10
    // bytes of `memory`. The image has no exception pending, and FNSAVE does not wait, so a new one
    // is never delivered; it also empties the stack. The host's control word is put back, and only
    // status flags are loaded into RFLAGS.
    unsafe {
        std::arch::asm!(
            "push rax",
            "fnstcw [rsp]",
            "lea rax, [rip + 2f]",
            "lea rax, [rax + 4 * rcx]",
            "frstor [rdi]",
            "push rdx",
            "popfq",
            "call rax",
            "pushfq",
            "pop rdx",
            "fnsave [rdi]",
            "fldcw [rsp]",
            "pop rax",
            "jmp 3f",
            "2:",
            ".irp escape,0xd8,0xd9,0xda,0xdb,0xdc,0xdd,0xde,0xdf",
            ".irp high,c,d,e,f",
            ".irp low,0,1,2,3,4,5,6,7,8,9,a,b,c,d,e,f",
            ".byte \\escape, 0x\\high\\low, 0xc3, 0xcc",
            ".endr",
            ".endr",
            // ModRM bytes that name [rsi].
            ".irp modrm,0x06,0x0e,0x16,0x1e,0x26,0x2e,0x36,0x3e",
            ".byte \\escape, \\modrm, 0xc3, 0xcc",
            ".endr",
            ".endr",
            "3:",
            in("rdi") &raw mut image,
            in("rsi") memory,
            in("rcx") entry,
            inout("rdx") rflags,
            clobber_abi("sysv64"),
        );
    }
    Outcome {
        rflags: rflags & rflags::STATUS,
        unmasked: image.status as u16 & unmasked,
        image,
    }
}

impl Outcome {
    /// Makes the registers, tags and status word those of `fpu`.
    pub(super) fn commit(&self, fpu: &mut FpuState) {
        fpu.fsw = self.image.status as u16 | fpu.fsw & status::EXCEPTIONS;
        fpu.ftw = super::abridge(self.image.tags as u16);
        for (st, value) in self.image.stack.iter().enumerate() {
            fpu.x87[(fpu.top() + st) % 8][..X87_SIZE].copy_from_slice(value);
        }
    }
}
