//! Processors, and states in each of their modes.

use vmm_emulator::Cpu;
use vmm_x86::cpuid::{Cpuid, Feature, Leaf, Vendor};
use vmm_x86::paging::entry;
use vmm_x86::registers::{cr0, cr4, efer, rflags};
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::state::{CpuState, Mode};

use super::machine::ram;

/// Each mode, with each width of code that it can have.
pub const MODES: [(Mode, u32); 7] = [
    (Mode::Real, 16),
    (Mode::Virtual8086, 16),
    (Mode::Protected, 16),
    (Mode::Protected, 32),
    (Mode::Compatibility, 16),
    (Mode::Compatibility, 32),
    (Mode::Long, 64),
];

/// The top-level page table, which the tables that [`map`] makes follow.
pub const PAGE_TABLES: u64 = 0x1f_0000;

/// What the software engine offers, and what else of the host's processor the rescue path can meet.
pub fn widest_cpuid(vendor: Vendor) -> Cpuid {
    use Feature::*;
    let host = Cpuid::host();
    let mut cpuid = Cpuid::emulated(vendor);
    let avx512 = [Avx512F, Avx512Dq, Avx512Bw, Avx512Vl, Avx512Vbmi2];
    let quirks = [
        MisalignedSse,
        FdpExceptionOnly,
        ZeroFcsFds,
        XsaveErrorPointers,
        Xsaveopt,
        Xsavec,
    ];
    let others = [Vaes, Vpclmulqdq, Xsaves];
    for feature in avx512.into_iter().chain(quirks).chain(others) {
        cpuid.set_feature(feature, host.has(feature));
    }
    for index in [0, 2, 5, 6, 7] {
        cpuid.set(Leaf {
            function: 0xd,
            index: Some(index),
            registers: host.leaf(0xd, index),
        });
    }
    cpuid
}

/// Maps a page for all privilege levels. All pages must lie in the same 2 MiB.
pub fn map(cpu: &mut Cpu, linear: u64, physical: u64, flags: u64) {
    for (level, table) in (0..4).rev().zip((PAGE_TABLES..).step_by(4096)) {
        let entry = if level == 0 {
            physical | flags
        } else {
            (table + 4096) | entry::WRITABLE
        };
        let index = linear >> (12 + 9 * level) & 511;
        let at = table + 8 * index;
        write_words(cpu, at, &[entry | entry::PRESENT | entry::USER]);
    }
}

/// Writes as many words to RAM as fit there.
pub fn write_words(cpu: &mut Cpu, address: u64, words: &[u64]) {
    let (slots, _) = ram(cpu)[address as usize..].as_chunks_mut();
    for (slot, word) in slots.iter_mut().zip(words) {
        *slot = word.to_le_bytes();
    }
}

/// A state with flat segments and every unit switched on, as privileged as the mode allows. IA-32e
/// mode uses the tables of [`map`].
pub fn state(cpuid: &Cpuid, mode: Mode, bits: u32) -> CpuState {
    let mut state = CpuState::reset(0);
    state.cr0 = cr0::ET | cr0::NE | cr0::MP | cr0::WP | cr0::AM;
    if mode != Mode::Real {
        state.cr0 |= cr0::PE;
    }
    state.cr4 = cr4::OSFXSR | cr4::OSXMMEXCPT;
    if cpuid.has(Feature::Xsave) {
        state.cr4 |= cr4::OSXSAVE;
    }
    if cpuid.has(Feature::Fsgsbase) {
        state.cr4 |= cr4::FSGSBASE;
    }
    state.xcr0 |= cpuid.xcr0_mask();
    state.efer = efer::SCE | efer::NXE;
    let code = match bits {
        16 => Attributes::CODE16,
        32 => Attributes::CODE32,
        _ => Attributes::CODE64,
    };
    match mode {
        Mode::Real => state[SegReg::Cs] = Segment::real_mode(0, code),
        Mode::Virtual8086 => {
            state.rflags |= rflags::VM | rflags::IOPL;
            state.segments = [Segment::real_mode(0, Attributes::DATA16.with_dpl(3)); 6];
        }
        _ => {
            state.segments = [Segment::flat(0x10, Attributes::DATA32); 6];
            state[SegReg::Cs] = Segment::flat(8, code);
        }
    }
    if matches!(mode, Mode::Compatibility | Mode::Long) {
        state.cr0 |= cr0::PG;
        state.cr3 = PAGE_TABLES;
        state.cr4 |= cr4::PAE;
        state.efer |= efer::LME | efer::LMA;
    }
    assert_eq!(state.mode(), mode);
    assert_eq!(state.code_bits(), bits);
    state
}
