//! The flags that overflow and underflow set when they are not masked (SDM vol. 1, 4.9.1.4 to 4.9.1.6).
//!
//! The host always runs with both masked, which differs in two ways. A tiny result underflows only if it is inexact
//! too, and "inexact" describes the infinity or denormal that was delivered, not the result with an unbounded exponent.

use super::float::mxcsr;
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

/// The elements in which the two terms of a sum get opposite signs. Bit 0 stands for even ones, bit 1 for odd.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subtracts {
    Never,
    Even,
    Odd,
    Always,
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
pub(super) struct Rounded(pub Operation, pub Elements);

impl Rounded {
    /// The overflow, underflow and precision flags of one lane under `control`.
    #[cold]
    pub(super) fn post_computation_flags(self, frame: &Frame, control: u32, kernel: Kernel) -> u32 {
        let (size, unmasked) = (self.1.size(), mxcsr::unmasked(control));
        let result_size = if self.0 == Operation::Narrowing {
            size / 2
        } else {
            size
        };
        let control = if unmasked & mxcsr::UE != 0 {
            control & !mxcsr::FTZ
        } else {
            control
        };
        let flags_of = |index| {
            // Elements that are zero in every source set none of the three flags.
            let mut alone = Frame {
                mxcsr: control,
                immediate: frame.immediate,
                ..Frame::default()
            };
            let terms = self.places(index).map(|(source, at)| {
                let from = [&frame.a, &frame.b, &frame.c][source];
                [&mut alone.a, &mut alone.b, &mut alone.c][source][at * size..][..size]
                    .copy_from_slice(&from[at * size..][..size]);
                Number::decode(element(from, size, at), size, control & mxcsr::DAZ != 0)
            });
            kernel(&mut alone);
            let denormal = is_denormal(element(&alone.result, result_size, index), result_size);
            let flags = alone.mxcsr & (mxcsr::OE | mxcsr::UE | mxcsr::PE)
                | if denormal { unmasked & mxcsr::UE } else { 0 };
            if flags & unmasked & (mxcsr::OE | mxcsr::UE) == 0 {
                return flags;
            }
            let exact = self
                .significant_bits(terms, index)
                .is_some_and(|bits| bits <= fraction_bits(result_size) + 1);
            flags & !mxcsr::PE | if exact { 0 } else { mxcsr::PE }
        };
        (0..self.1.count())
            .map(flags_of)
            .fold(0, |all, flags| all | flags)
    }

    /// The source and element of each term of the result's element `index`.
    fn places(self, index: usize) -> [(usize, usize); 3] {
        let half = self.1.count() / 2;
        match self.0 {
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
        let signed =
            |number: Number, subtracts: Subtracts| match subtracts as usize >> (index % 2) & 1 {
                0 => number,
                _ => Number {
                    odd: -number.odd,
                    ..number
                },
            };
        let odd = match self.0 {
            Operation::Sum(subtracts) | Operation::HorizontalSum(subtracts) => {
                x.plus(signed(y, subtracts))?.odd
            }
            Operation::MultiplyAdd { subtracts, .. } => x.times(y).plus(signed(z, subtracts))?.odd,
            Operation::Product => x.times(y).odd,
            Operation::Quotient => (x.odd.checked_rem(y.odd)? == 0).then(|| x.odd / y.odd)?,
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
        let (width, magnitude) = (fraction_bits(size), magnitude(bits, size));
        let (biased, fraction) = (
            (magnitude >> width) as i32,
            i128::from(magnitude & ((1 << width) - 1)),
        );
        let integer = match biased {
            0 if denormals_are_zero => 0,
            0 => fraction,
            _ => fraction | 1 << width,
        };
        let bias = if size == 4 { 127 } else { 1023 };
        Self::new(
            if bits == magnitude { integer } else { -integer },
            biased.max(1) - bias - width.cast_signed(),
        )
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
