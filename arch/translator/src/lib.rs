//! Compiles hot 64-bit and flat 32-bit guest code to host code. What it does not compile runs in
//! the interpreter, which defines the semantics.
//!
//! Guest and host share an instruction set, so most instructions are re-encoded as they are, with
//! the guest's flags in the host's and most of its registers in the host's. What is added around
//! them never touches the flags, so the state is exact at every instruction boundary, and any
//! difficulty is met the same way: leave, and interpret.
//!
//! - [`region`] finds the code to compile, [`allow_list`] says which of its instructions become
//!   host code, [`plan`] finds what each of those needs, [`groups`] lets neighbouring accesses
//!   share a TLB probe, and [`emit`] writes the code.
//! - [`cache`] owns that code and the links in it, [`glue`] enters and leaves it, and [`runtime`]
//!   serves its calls.
#![allow(
    clippy::cast_possible_truncation,
    reason = "code holds addresses and offsets in fields of fixed widths"
)]

mod allow_list;
mod arena;
mod assembler;
mod cache;
mod context;
mod dispatch;
mod emit;
mod glue;
mod groups;
mod plan;
mod region;
mod registers;
mod runtime;

use std::time::Duration;
use std::{fmt, io};

pub use dispatch::Translator;

/// What this host lacks or forbids, so that it cannot have a [`Translator`].
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Host code is made of instructions that this processor does not have.
    #[error("the host's processor lacks AVX or BMI2")]
    Processor,
    /// The memory in which host code keeps its state cannot be mapped.
    #[error(transparent)]
    Context(io::Error),
    /// Host code could not reach its tables.
    #[error("there is no room in the lowest 2 GiB of addresses")]
    NoLowAddresses,
    /// The code cache cannot be made.
    #[error("cannot set up executable memory: {0}")]
    Cache(#[source] io::Error),
}

/// How a [`Translator`] works.
#[derive(Clone, Debug)]
pub struct Options {
    /// The most host code that is kept, in bytes. All of it is dropped when there is no room for
    /// more.
    pub cache_size: usize,
    /// How often a block is interpreted before it is compiled.
    pub threshold: u32,
    /// Whether to name the host code in `/tmp/perf-PID.map`, for `perf report`.
    pub perf_map: bool,
    /// Whether LOOP is as quick as other branches, as it is on AMD's processors. Probes are then
    /// shorter.
    pub quick_loop: bool,
}

impl Default for Options {
    fn default() -> Self {
        let quick_loop = vmm_x86::cpuid::Cpuid::host().vendor() == vmm_x86::cpuid::Vendor::Amd;
        Self {
            cache_size: 64 << 20,
            threshold: 24,
            perf_map: false,
            quick_loop,
        }
    }
}

/// What a [`Translator`] has done so far.
#[derive(Clone, Debug, Default)]
pub struct Statistics {
    /// The instructions that were compiled.
    pub instructions: u64,
    /// The host code that was written for them, in bytes.
    pub code_bytes: u64,
    /// The time that this took.
    pub translation_time: Duration,
    /// How often all host code was dropped.
    pub flushes: u64,
    /// How often host code was entered.
    pub entries: u64,
    /// The blocks that were interpreted since they had no host code.
    pub cold_blocks: u64,
    /// The data accesses of host code that missed the TLB.
    pub tlb_misses: u64,
    /// The jumps between pages, and the indirect ones, that had to look their target up.
    pub lookups: u64,
    /// The instructions that host code called the interpreter for.
    pub calls: u64,
    /// How often host code left an instruction to the interpreter: for a fault, a device, or an
    /// interrupt.
    pub fallbacks: u64,
}

impl fmt::Display for Statistics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            instructions,
            code_bytes,
            flushes,
            entries,
            cold_blocks,
            tlb_misses,
            lookups,
            calls,
            fallbacks,
            translation_time,
        } = self;
        write!(
            f,
            "{instructions} instructions translated into {code_bytes} bytes in \
             {translation_time:.1?}, {flushes} flushes, {entries} entries, {cold_blocks} cold \
             blocks, {tlb_misses} TLB misses, {lookups} lookups, {calls} interpreter calls, \
             {fallbacks} fallbacks"
        )
    }
}
