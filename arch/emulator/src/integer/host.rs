//! Integer operations, run on the host's own unit.
//!
//! That is quicker than computing six flags, and it leaves the undefined ones as translated code
//! does.
#![allow(unsafe_code, reason = "inline assembly on registers alone")]

use std::arch::asm;

use vmm_x86::cpuid::{Cpuid, Feature};
use vmm_x86::registers::rflags;

/// An instruction with two inputs.
pub(crate) trait Operation {
    /// Returns the destination register and RFLAGS after the instruction. As on any processor, a
    /// result of 1 or 2 bytes keeps the rest of `a`.
    fn apply(size: usize, a: u64, b: u64, flags: u64) -> (u64, u64);

    /// RFLAGS after the instruction.
    #[inline(always)]
    fn flags(size: usize, a: u64, b: u64, flags: u64) -> u64 {
        let (_, flags) = Self::apply(size, a, b, flags);
        flags
    }
}

/// `flags` with the status flags that LAHF and `seto al` left in AX.
#[inline(always)]
fn unpack(flags: u64, ax: u64) -> u64 {
    flags & !rflags::STATUS | rflags::status_from_ax(ax)
}

/// Runs instructions on the operands `a` and `b`, the latter in RCX, and returns `a` and the flags.
/// Instructions that set all status flags and read none say `fresh`.
macro_rules! run {
    (@ $before:literal, $a:ident, $b:ident, $flags:ident, $($text:literal),*) => {{
        let mut a = $a;
        let mut ax = rflags::status_to_ax($flags);
        // SAFETY: the instructions touch only the registers named here and the flags. `operations!`
        // has checked any feature that they need.
        unsafe {
            asm!(
                $before, concat!($($text),*), "lahf", "seto al",
                a = inout(reg) a, in("rcx") $b, inout("rax") ax,
                options(nomem, nostack),
            );
        }
        (a, unpack($flags, ax))
    }};
    (fresh, $($rest:tt)*) => { run!(@ "", $($rest)*) };
    (kept, $($rest:tt)*) => { run!(@ "add al, 0x7f\n sahf", $($rest)*) };
}

/// The text of an instruction, for a register modifier and the matching part of RCX.
macro_rules! shape {
    (unary, $name:literal, $r:literal, $c:literal, $($run:tt)*) => {
        run!($($run)*, $name, " {a:", $r, "}")
    };
    (binary, $name:literal, $r:literal, $c:literal, $($run:tt)*) => {
        run!($($run)*, $name, " {a:", $r, "}, ", $c)
    };
    (shift, $name:literal, $r:literal, $c:literal, $($run:tt)*) => {
        run!($($run)*, $name, " {a:", $r, "}, cl")
    };
    (ternary, $name:literal, $r:literal, $c:literal, $($run:tt)*) => {
        run!($($run)*, $name, " {a:", $r, "}, {a:", $r, "}, ", $c)
    };
}

/// Defines an [`Operation`] for each row: its type, its mnemonic, its `shape!`, how `run!` treats
/// the flags, and the feature that it needs. `from` gives the smallest operand size of the rows.
macro_rules! operations {
    (@ $sizes:tt
        $($type:ident = $name:literal $shape:ident $flags:ident $(if $feature:ident)?,)*
    ) => {
        $(operations!(@one $sizes $type $name $shape $flags $($feature)?);)*
    };
    (@one [$($size:literal $r:literal $c:literal)*]
        $type:ident $name:literal $shape:ident $mode:ident $($feature:ident)?
    ) => {
        pub(crate) struct $type;

        impl Operation for $type {
            #[inline(always)]
            fn apply(size: usize, a: u64, b: u64, flags: u64) -> (u64, u64) {
                // A template can offer the guest what the host lacks. The guest then gets nothing
                // done.
                $(if !Cpuid::host().has(Feature::$feature) { return (a, flags); })?
                match size {
                    $($size => shape!($shape, $name, $r, $c, $mode, a, b, flags),)*
                    _ => shape!($shape, $name, "r", "rcx", $mode, a, b, flags),
                }
            }
        }
    };
    (from 1: $($rest:tt)*) => {
        operations!(@ [1 "l" "cl" 2 "x" "cx" 4 "e" "ecx"] $($rest)*);
    };
    (from 2: $($rest:tt)*) => { operations!(@ [2 "x" "cx" 4 "e" "ecx"] $($rest)*); };
    (from 4: $($rest:tt)*) => { operations!(@ [4 "e" "ecx"] $($rest)*); };
}

operations! {
    from 1:
    Add = "add" binary fresh,
    Adc = "adc" binary kept,
    Sub = "sub" binary fresh,
    Sbb = "sbb" binary kept,
    And = "and" binary fresh,
    Or = "or" binary fresh,
    Xor = "xor" binary fresh,
    Inc = "inc" unary kept,
    Dec = "dec" unary kept,
    Neg = "neg" unary fresh,
    Not = "not" unary kept,
    Shl = "shl" shift kept,
    Shr = "shr" shift kept,
    Sar = "sar" shift kept,
    Rol = "rol" shift kept,
    Ror = "ror" shift kept,
    Rcl = "rcl" shift kept,
    Rcr = "rcr" shift kept,
}

operations! {
    from 2:
    Imul = "imul" binary kept,
    Bt = "bt" binary kept,
    Bts = "bts" binary kept,
    Btr = "btr" binary kept,
    Btc = "btc" binary kept,
    Bsf = "bsf" binary kept,
    Bsr = "bsr" binary kept,
    Popcnt = "popcnt" binary kept if Popcnt,
    Tzcnt = "tzcnt" binary kept if Bmi1,
    Lzcnt = "lzcnt" binary kept if Lzcnt,
}

operations! {
    from 4:
    Blsi = "blsi" binary kept if Bmi1,
    Blsmsk = "blsmsk" binary kept if Bmi1,
    Blsr = "blsr" binary kept if Bmi1,
    Andn = "andn" ternary kept if Bmi1,
    Bextr = "bextr" ternary kept if Bmi1,
    Bzhi = "bzhi" ternary kept if Bmi2,
    Pdep = "pdep" ternary kept if Bmi2,
    Pext = "pext" ternary kept if Bmi2,
}

/// SHLD or SHRD of `a`, filled from `fill`. Returns `a` and the flags.
pub(crate) fn double_shift<const LEFT: bool>(
    size: usize,
    a: u64,
    fill: u64,
    count: u64,
    flags: u64,
) -> (u64, u64) {
    let mut a = a;
    let mut ax = rflags::status_to_ax(flags);
    macro_rules! shift {
        ($name:literal, $r:literal) => {
            // SAFETY: the instructions touch only the registers named here and the flags.
            unsafe {
                asm!(
                    "add al, 0x7f", "sahf",
                    concat!($name, " {a:", $r, "}, {f:", $r, "}, cl"),
                    "lahf", "seto al",
                    a = inout(reg) a, f = in(reg) fill, in("rcx") count, inout("rax") ax,
                    options(nomem, nostack),
                )
            }
        };
    }
    match (LEFT, size) {
        (true, 2) => shift!("shld", "x"),
        (true, 4) => shift!("shld", "e"),
        (true, _) => shift!("shld", "r"),
        (false, 2) => shift!("shrd", "x"),
        (false, 4) => shift!("shrd", "e"),
        (false, _) => shift!("shrd", "r"),
    }
    (a, unpack(flags, ax))
}

/// Runs a one-operand multiplication or division on `[RAX, RDX]`, and returns them and the flags.
macro_rules! accumulate {
    ($name:literal, $size:ident, $pair:ident, $operand:ident, $flags:ident) => {
        match $size {
            1 => accumulate!(@ $name, "l", $pair, $operand, $flags),
            2 => accumulate!(@ $name, "x", $pair, $operand, $flags),
            4 => accumulate!(@ $name, "e", $pair, $operand, $flags),
            _ => accumulate!(@ $name, "r", $pair, $operand, $flags),
        }
    };
    (@ $name:literal, $r:literal, $pair:ident, $operand:ident, $flags:ident) => {{
        let [mut low, mut high] = $pair;
        let mut ax = rflags::status_to_ax($flags);
        // SAFETY: the instructions touch only the registers named here and the flags. `divide` has
        // ruled out #DE.
        unsafe {
            asm!(
                "add al, 0x7f", "sahf",
                "mov rax, {low}", concat!($name, " {b:", $r, "}"), "mov {low}, rax",
                "lahf", "seto al",
                low = inout(reg) low, b = in(reg) $operand, inout("rdx") high, inout("rax") ax,
                options(nomem, nostack),
            );
        }
        ([low, high], unpack($flags, ax))
    }};
}

/// MUL or IMUL with one operand. `pair` is RAX and RDX.
#[inline(always)]
pub(crate) fn multiply(
    signed: bool,
    size: usize,
    pair: [u64; 2],
    factor: u64,
    flags: u64,
) -> ([u64; 2], u64) {
    if signed {
        accumulate!("imul", size, pair, factor, flags)
    } else {
        accumulate!("mul", size, pair, factor, flags)
    }
}

/// DIV or IDIV, unless it would raise #DE. `pair` is RAX and RDX.
#[inline(always)]
pub(crate) fn divide(
    signed: bool,
    size: usize,
    pair: [u64; 2],
    divisor: u64,
    flags: u64,
) -> Option<([u64; 2], u64)> {
    use crate::operand::{mask, sign_extend};
    let [rax, rdx] = pair;
    let low = rax & mask(size);
    let high = if size == 1 { rax >> 8 } else { rdx };
    let high = high & mask(size);
    if !signed {
        if high >= divisor & mask(size) {
            return None;
        }
        return Some(accumulate!("div", size, pair, divisor, flags));
    }
    let dividend = i128::from(sign_extend(high, size)) << (8 * size) | i128::from(low);
    let by = sign_extend(divisor, size);
    let is_negative = (dividend < 0) != (by < 0);
    // The first magnitude that the quotient cannot have.
    let too_large = (1u128 << (8 * size - 1)) + u128::from(is_negative);
    if dividend.unsigned_abs() >= too_large * u128::from(by.unsigned_abs()) {
        return None;
    }
    Some(accumulate!("idiv", size, pair, divisor, flags))
}

/// One step of CRC-32C.
pub(crate) fn crc32(crc: u32, byte: u8) -> u32 {
    if !Cpuid::host().has(Feature::Sse42) {
        return crc;
    }
    // SAFETY: the host has SSE4.2.
    unsafe { std::arch::x86_64::_mm_crc32_u8(crc, byte) }
}

/// A value from the host's RDRAND, if it has one ready.
pub(crate) fn rdrand() -> Option<u64> {
    if !Cpuid::host().has(Feature::Rdrand) {
        return None;
    }
    let mut value = 0;
    // SAFETY: the host has the instruction.
    let ready = unsafe { std::arch::x86_64::_rdrand64_step(&mut value) };
    (ready == 1).then_some(value)
}

/// A value from the host's RDSEED, if it has one ready.
pub(crate) fn rdseed() -> Option<u64> {
    if !Cpuid::host().has(Feature::Rdseed) {
        return None;
    }
    let mut value = 0;
    // SAFETY: the host has the instruction.
    let ready = unsafe { std::arch::x86_64::_rdseed64_step(&mut value) };
    (ready == 1).then_some(value)
}
