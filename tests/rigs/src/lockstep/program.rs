//! Random programs: random bytes that decode, steered towards mapped memory, between jumps of every
//! kind.

use fastrand::Rng;

use super::builder::Builder;
use super::machine::{CODE, PAGE};

/// A program lies in these bytes on either side of the border between the two pages of code.
pub const REACH: u64 = 1024;
/// What surrounds a program.
pub const INT3: u8 = 0xcc;

/// The most pieces that surely fit.
const MAX_PIECES: usize = 15;

/// What a fuzzer says of one piece of a program: two bytes of seed, and an instruction to use if it
/// is fit.
pub type Gene = [u8; 16];

/// Code, with the places where its instructions start.
pub struct Program {
    /// 64 or 32. Addresses are then cut to that.
    pub bits: u32,
    /// The bytes from `CODE + PAGE - REACH` on.
    pub image: Vec<u8>,
    /// The address of each instruction, and then that of the end.
    pub boundaries: Vec<u64>,
}

impl Program {
    /// The address of what follows the instruction at `address`, if there is one.
    pub fn boundary_after(&self, address: u64) -> Option<u64> {
        let at = self.boundaries.iter().position(|&start| start == address)?;
        self.boundaries.get(at + 1).copied()
    }
}

/// A program of 32 or 64 `bits`. Without genes, chance alone makes it.
pub fn generate(random: &mut Rng, bits: u32, genes: &[Gene]) -> Program {
    let border = (CODE + PAGE) & (u64::MAX >> (64 - bits));
    let before_border = if random.bool() {
        random.u64(..100)
    } else {
        REACH
    };
    let pieces = if genes.is_empty() {
        random.usize(1..=MAX_PIECES)
    } else {
        0
    };
    let mut builder = Builder::new(random, bits, border - before_border);
    for _ in 0..pieces {
        builder.piece();
    }
    builder.express(&genes[..genes.len().min(MAX_PIECES)]);
    let (code, boundaries) = builder.finish();

    let mut image = vec![INT3; 2 * REACH as usize];
    image[(REACH - before_border) as usize..][..code.len()].copy_from_slice(&code);
    Program {
        bits,
        image,
        boundaries,
    }
}
