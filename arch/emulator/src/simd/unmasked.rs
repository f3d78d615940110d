//! The flags that overflow and underflow set when they are not masked (SDM vol. 1, 4.9.1.4 to
//! 4.9.1.6).
//!
//! The host always runs with both masked, which differs in two ways. A tiny result underflows only
//! if it is inexact too, and "inexact" describes the infinity or denormal that was delivered, not
//! the result with an unbounded exponent.

use vmm_x86::fpu::mxcsr;

use super::host::{Frame, Kernel};
use super::operand::element;

/// The elements of an instruction's sources: packed or scalar, single or double.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Elements {
    Ps,
    Pd,
    Ss,
    Sd,
}

impl Elements {
    pub(super) fn size(self) -> usize {
        if matches!(self, Self::Ps | Self::Ss) {
            4
        } else {
            8
        }
    }

    fn count(self) -> usize {
        if matches!(self, Self::Ps | Self::Pd) {
            16 / self.size()
        } else {
            1
        }
    }
}

/// The elements in which the two terms of a sum get opposite signs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subtracts {
    Never,
    Even,
    Odd,
    Always,
}

impl Subtracts {
    fn in_element(self, index: usize) -> bool {
        match self {
            Self::Never => false,
            Self::Even => index.is_multiple_of(2),
            Self::Odd => !index.is_multiple_of(2),
            Self::Always => true,
        }
    }
}

/// What an instruction computes before it rounds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Sum(Subtracts),
    HorizontalSum(Subtracts),
    Product,
    Quotient,
    /// The source numbered `addend` is added to the product of the other two.
    MultiplyAdd {
        addend: u8,
        subtracts: Subtracts,
    },
    /// The second source, in a format of half the size.
    Narrowing,
}

/// An instruction whose result can overflow or underflow.
#[derive(Clone, Copy)]
pub(super) struct Rounded {
    pub operation: Operation,
    pub elements: Elements,
}

impl Rounded {
    /// The overflow, underflow and precision flags of one lane under `control`.
    #[cold]
    pub(super) fn post_computation_flags(self, frame: &Frame, control: u32, kernel: Kernel) -> u32 {
        let mut flags = 0;
        for index in 0..self.elements.count() {
            flags |= self.flags_of_element(frame, index, control, kernel);
        }
        flags
    }

    /// Runs the kernel again, for one element of the result alone.
    fn flags_of_element(self, frame: &Frame, index: usize, control: u32, kernel: Kernel) -> u32 {
        let size = self.elements.size();
        let result_size = match self.operation {
            Operation::Narrowing => size / 2,
            _ => size,
        };
        let unmasked = mxcsr::unmasked(control);
        // Elements that are zero in every source set none of the three flags.
        let mut alone = Frame {
            mxcsr: control,
            immediate: frame.immediate,
            ..Frame::default()
        };
        if unmasked & mxcsr::UE != 0 {
            alone.mxcsr &= !mxcsr::FTZ;
        }
        let places = self.places(index);
        let sources = [&frame.a, &frame.b, &frame.c];
        let copies = [&mut alone.a, &mut alone.b, &mut alone.c];
        for (source, at) in places {
            let bytes = at * size..(at + 1) * size;
            copies[source][bytes.clone()].copy_from_slice(&sources[source][bytes]);
        }
        kernel(&mut alone);

        let mut flags = alone.mxcsr & (mxcsr::OE | mxcsr::UE | mxcsr::PE);
        if is_denormal(element(&alone.result, result_size, index), result_size) {
            flags |= unmasked & mxcsr::UE;
        }
        if flags & unmasked & (mxcsr::OE | mxcsr::UE) == 0 {
            return flags;
        }

        let denormals_are_zero = control & mxcsr::DAZ != 0;
        let terms = places.map(|(source, at)| {
            Number::decode(element(sources[source], size, at), size, denormals_are_zero)
        });
        let precision = fraction_bits(result_size) + 1;
        match self.significant_bits(terms, index) {
            Some(bits) if bits <= precision => flags & !mxcsr::PE,
            _ => flags | mxcsr::PE,
        }
    }

    /// The source and element of each term of the result's element `index`.
    fn places(self, index: usize) -> [(usize, usize); 3] {
        let half = self.elements.count() / 2;
        match self.operation {
            Operation::HorizontalSum(_) => {
                [0, 1, 1].map(|second| (index / half, index % half * 2 + second))
            }
            Operation::MultiplyAdd { addend, .. } => {
                [1, 2, 0].map(|n| ((usize::from(addend) + n) % 3, index))
            }
            _ => [(0, index), (1, index), (1, index)],
        }
    }

    /// How many bits the exact result needs, if that is few enough to count.
    fn significant_bits(self, [x, y, z]: [Number; 3], index: usize) -> Option<u32> {
        let signed = |number: Number, subtracts: Subtracts| {
            if subtracts.in_element(index) {
                number.negated()
            } else {
                number
            }
        };
        let odd = match self.operation {
            Operation::Sum(subtracts) | Operation::HorizontalSum(subtracts) => {
                x.plus(signed(y, subtracts))?.odd
            }
            Operation::MultiplyAdd { subtracts, .. } => x.times(y).plus(signed(z, subtracts))?.odd,
            Operation::Product => x.times(y).odd,
            Operation::Quotient if x.odd.checked_rem(y.odd) == Some(0) => x.odd / y.odd,
            Operation::Quotient => return None,
            Operation::Narrowing => y.odd,
        };
        Some(128 - odd.unsigned_abs().leading_zeros())
    }
}

fn fraction_bits(size: usize) -> u32 {
    match size {
        2 => 10,
        4 => 23,
        _ => 52,
    }
}

fn magnitude(bits: u64, size: usize) -> u64 {
    bits & u64::MAX >> (65 - 8 * size)
}

fn is_denormal(bits: u64, size: usize) -> bool {
    (1..1 << fraction_bits(size)).contains(&magnitude(bits, size))
}

/// A finite number, as an odd integer (or zero) times a power of two.
#[derive(Clone, Copy)]
struct Number {
    odd: i128,
    exponent: i32,
}

impl Number {
    fn new(integer: i128, exponent: i32) -> Self {
        let zeros = integer.trailing_zeros() % 128;
        Self {
            odd: integer >> zeros,
            exponent: exponent + zeros.cast_signed(),
        }
    }

    fn decode(bits: u64, size: usize, denormals_are_zero: bool) -> Self {
        let width = fraction_bits(size);
        let magnitude = magnitude(bits, size);
        let biased = (magnitude >> width) as i32;
        let fraction = i128::from(magnitude & ((1 << width) - 1));
        let integer = match biased {
            0 if denormals_are_zero => 0,
            0 => fraction,
            _ => fraction | 1 << width,
        };
        let bias = if size == 4 { 127 } else { 1023 };
        let integer = if bits == magnitude { integer } else { -integer };
        let exponent = biased.max(1) - bias - width.cast_signed();
        Self::new(integer, exponent)
    }

    fn negated(self) -> Self {
        Self {
            odd: -self.odd,
            ..self
        }
    }

    fn times(self, other: Self) -> Self {
        Self {
            odd: self.odd * other.odd,
            exponent: self.exponent + other.exponent,
        }
    }

    /// The sum, unless it needs more than 126 bits.
    fn plus(self, other: Self) -> Option<Self> {
        let (low, high) = if self.exponent <= other.exponent {
            (self, other)
        } else {
            (other, self)
        };
        let shift = high.exponent.abs_diff(low.exponent);
        match (low.odd, high.odd) {
            (0, _) => Some(high),
            (_, 0) => Some(low),
            _ if shift + 2 > high.odd.unsigned_abs().leading_zeros() => None,
            _ => Some(Self::new((high.odd << shift) + low.odd, low.exponent)),
        }
    }
}
