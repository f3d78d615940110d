//! Random bytes, run in random states of every mode. Whatever they do, the emulator must not panic.

use fastrand::Rng;
use vmm_x86::cpuid::Vendor;
use vmm_x86::paging::entry;
use vmm_x86::registers::{cr0, cr4, rflags};
use vmm_x86::segment::{Attributes, Descriptor, DescriptorTable, SegReg, Segment, system_type};
use vmm_x86::state::{CpuState, Mode};

use crate::forms::Dialect;
use crate::{rig, setting, values};

/// The memory that is noise. The descriptor tables and the TSS are its first pages.
const NOISY: usize = 0x1_0000;
const TABLE_ENTRIES: u16 = 64;

/// A descriptor or gate that has a fair chance of passing the processor's checks.
fn descriptor(rng: &mut Rng) -> u64 {
    let (rights, offset) = (rng.u64(..0x100) | if rng.u8(..8) == 0 { 0 } else { 0x80 }, rng.u64(..0x1_0000));
    match rng.u8(..4) {
        0 => rng.u64(..2) * rng.u64(..),
        1 => (rights & !0x10) << 40 | rng.u64(..8) << 32 | u64::from(selector(rng)) << 16 | offset,
        _ => rng.u64(..0x100) << 48 | rights << 40 | (rng.u64(..2) * offset) << 16 | rng.u64(..0x1_0000),
    }
}

fn selector(rng: &mut Rng) -> u16 {
    rng.u16(..8 * TABLE_ENTRIES) & if rng.bool() { !3 } else { !0 }
}

fn scramble(rng: &mut Rng, state: &mut CpuState) {
    let mode = state.mode();
    state.gpr = std::array::from_fn(|_| if rng.bool() { rng.u64(..NOISY as u64) } else { values::integer(rng, 64) });
    state.rip = rng.u64(..NOISY as u64 - 16);
    state.rflags ^= rng.u64(..) & rng.u64(..) & rflags::DEFINED & !rflags::VM;
    state.cr0 ^= rng.u64(..) & rng.u64(..) & rng.u64(..) & (cr0::EM | cr0::TS | cr0::NE | cr0::WP);
    state.cr4 ^= rng.u64(..) & rng.u64(..) & (cr4::VME | cr4::PVI | cr4::DE | cr4::UMIP | cr4::OSXMMEXCPT);
    if mode == Mode::Protected && rng.u8(..8) == 0 {
        (state.cr0, state.cr3) = (state.cr0 | cr0::PG, rng.u64(..16) << 12);
    }
    state.dr = std::array::from_fn(|_| rng.u64(..NOISY as u64));
    state.dr7 |= if rng.u8(..8) == 0 { rng.u64(..) & 0xffff_23ff } else { 0 };
    state.gdtr = DescriptorTable { base: 0, limit: 8 * TABLE_ENTRIES - 1 };
    state.idtr = DescriptorTable { base: 0, limit: 0xfff };
    state.tr = Segment::real_mode(0x100, Attributes::system(system_type::TSS_BUSY));
    (state.msrs.sysenter_cs, state.msrs.star) = (selector(rng).into(), rng.u64(..));
    if !matches!(mode, Mode::Real | Mode::Virtual8086) {
        let cpl = rng.u8(..2) * 3;
        for register in [SegReg::Cs, SegReg::Ss] {
            state[register].attributes = state[register].attributes.with_dpl(cpl);
            state[register].selector |= u16::from(cpl);
        }
        state[rng.choice(SegReg::DATA).unwrap()] = Descriptor(descriptor(rng)).segment(selector(rng));
    }
    values::x87(rng, &mut state.fpu);
    state.fpu.mxcsr = values::mxcsr(rng);
    state.fpu.opmasks = std::array::from_fn(|_| values::integer(rng, 64));
    state.fpu.vectors[..8].iter_mut().for_each(|vector| values::Elements::any(rng).fill(rng, &mut vector.0));
}

#[test]
fn no_bytes_in_any_mode_panic_the_emulator() {
    let mut rng = Rng::with_seed(setting("VMM_SEED", 1, 1));
    let rounds = setting("VMM_NOISE_ROUNDS", 100, 2_000);
    for (vendor, (mode, bits)) in [Vendor::Intel, Vendor::Amd].into_iter().flat_map(|it| rig::MODES.map(|m| (it, m))) {
        let (cpuid, dialect) = (rig::widest_cpuid(vendor), Dialect { bits, vendor });
        let forms: Vec<_> = dialect.forms().filter(|&code| crate::features::advertises(&cpuid, code)).collect();
        let (mut cpu, clean) = (rig::processor(cpuid.clone()), rig::state(&cpuid, mode, bits));
        let (mut completed, mut cases) = (0, 0);
        for _ in 0..rounds {
            let (tables, rest) = rig::ram(&mut cpu)[..NOISY].split_at_mut(0x1000);
            tables.as_chunks_mut().0.iter_mut().for_each(|slot| *slot = descriptor(&mut rng).to_le_bytes());
            for (at, slot) in rest.as_chunks_mut().0.iter_mut().enumerate() {
                *slot = if at & 0x800 == 0 { selector(&mut rng) } else { rng.u16(..) }.to_le_bytes();
            }
            (0..16).for_each(|page| rig::map(&mut cpu, page << 12, page << 12, entry::WRITABLE));
            for _ in 0..200 {
                let mut state = clean.clone();
                scramble(&mut rng, &mut state);
                // Pure noise rarely gets past the first opcode map, so half the cases start with a real form.
                let code = &mut rig::ram(&mut cpu)[state.rip as usize..][..16];
                rng.fill(code);
                if rng.bool()
                    && let Some(form) = dialect.encode(forms[rng.usize(..forms.len())], 0, &mut rng)
                {
                    code[..form.bytes.len()].copy_from_slice(&form.bytes);
                }
                cpu.set_halted(false);
                cpu.edit_state(|own| *own = state);
                completed += (0..4).take_while(|_| cpu.step().is_ok()).count();
                cases += 1;
            }
        }
        assert!(completed > cases / 4, "in {mode:?} mode, only {completed} steps ended without a shutdown");
    }
}
