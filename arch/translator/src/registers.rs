//! Where the guest's general-purpose registers live while host code runs.
//!
//! Those that instructions name implicitly stay in their own places, but for RCX and RSP. Five live
//! in the context.

use iced_x86::Register::{self, *};

/// Scratch, and the operand of the only branches that ignore the flags: LOOP and JRCXZ.
pub const COUNT: Register = RCX;
/// Scratch. It holds a linear address, and during a jump the guest's target.
pub const ADDRESS: Register = R11;
/// Scratch. It leads to host memory, and during a jump it says which instruction jumps. It needs no
/// REX prefix, so that it can address the operand of an instruction with AH.
pub const POINTER: Register = RBP;
/// The context's address. Processors forward a store to a load much sooner through a base register
/// than through an absolute address, which makes a register in the context almost as quick as a
/// real one.
pub const CONTEXT: Register = R8;
/// The guest's RCX.
const GUEST_RCX: Register = R9;
/// The guest's RSP.
pub const GUEST_RSP: Register = R10;

/// The host register of each guest register, by number. The glue code spells out the same.
const HOMES: [Register; 16] = [
    RAX, GUEST_RCX, RDX, RBX, GUEST_RSP, R15, RSI, RDI, None, None, None, None, R12, R13, R14, None,
];

/// The host register that holds a guest register, unless it lives in the context.
pub fn home(number: u8) -> Option<Register> {
    Some(HOMES[usize::from(number)]).filter(|&register| register != None)
}

/// The number of the 64-bit register that `register` is part of.
pub fn number(register: Register) -> u8 {
    register.full_register().number() as u8
}

pub fn is_high_byte(register: Register) -> bool {
    matches!(register, AH | CH | DH | BH)
}

/// The low `size` bytes of a 64-bit register.
pub fn sized(register: Register, size: usize) -> Register {
    let number = register.number() as u32;
    match size {
        // AH to BH come between BL and SPL.
        1 if number >= 4 => SPL + (number - 4),
        1 => AL + number,
        2 => AX + number,
        4 => EAX + number,
        _ => register,
    }
}

/// The part of the 64-bit register `host` that `guest` is of its own.
pub fn same_part(host: Register, guest: Register) -> Register {
    if is_high_byte(guest) {
        AH + host.number() as u32
    } else {
        sized(host, guest.size())
    }
}
