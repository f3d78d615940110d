//! Any bytes, run in any state of every mode, as either vendor. Whatever they do, the emulator must not panic.

use std::cell::RefCell;
use std::collections::HashMap;

use fastrand::Rng;
use iced_x86::Code;
use vmm_emulator::Cpu;
use vmm_x86::cpuid::Vendor;
use vmm_x86::paging::entry;
use vmm_x86::registers::{cr0, cr4, gpr, rflags};
use vmm_x86::segment::{Attributes, Descriptor, DescriptorTable, SegReg, Segment, system_type};
use vmm_x86::state::{CpuState, Mode};

use crate::input::Input;
use crate::rigs::emulator::forms::Dialect;
use crate::rigs::emulator::{features, machine, rig, values};

/// The memory that is noise. The descriptor tables and the TSS are its first pages.
const NOISY: usize = 0x1_0000;
const TABLE_ENTRIES: u16 = 64;

/// A descriptor or gate that has a fair chance of passing the processor's checks.
fn descriptor(rng: &mut Rng) -> u64 {
    let (rights, offset) = (
        rng.u64(..0x100) | if rng.u8(..8) == 0 { 0 } else { 0x80 },
        rng.u64(..0x1_0000),
    );
    match rng.u8(..4) {
        0 => rng.u64(..2) * rng.u64(..),
        1 => (rights & !0x10) << 40 | rng.u64(..8) << 32 | u64::from(selector(rng)) << 16 | offset,
        _ => {
            rng.u64(..0x100) << 48
                | rights << 40
                | (rng.u64(..2) * offset) << 16
                | rng.u64(..0x1_0000)
        }
    }
}

fn selector(rng: &mut Rng) -> u16 {
    rng.u16(..8 * TABLE_ENTRIES) & if rng.bool() { !3 } else { !0 }
}

fn scramble(rng: &mut Rng, state: &mut CpuState) {
    let mode = state.mode();
    state.gpr = std::array::from_fn(|_| {
        if rng.bool() {
            rng.u64(..NOISY as u64)
        } else {
            values::integer(rng, 64)
        }
    });
    state.rip = rng.u64(..NOISY as u64 - 16);
    state.rflags ^= rng.u64(..) & rng.u64(..) & rflags::DEFINED & !rflags::VM;
    state.cr0 ^= rng.u64(..) & rng.u64(..) & rng.u64(..) & (cr0::EM | cr0::TS | cr0::NE | cr0::WP);
    state.cr4 ^=
        rng.u64(..) & rng.u64(..) & (cr4::VME | cr4::PVI | cr4::DE | cr4::UMIP | cr4::OSXMMEXCPT);
    if mode == Mode::Protected && rng.u8(..8) == 0 {
        (state.cr0, state.cr3) = (state.cr0 | cr0::PG, rng.u64(..16) << 12);
    }
    state.dr = std::array::from_fn(|_| rng.u64(..NOISY as u64));
    state.dr7 |= if rng.u8(..8) == 0 {
        rng.u64(..) & 0xffff_23ff
    } else {
        0
    };
    state.gdtr = DescriptorTable {
        base: 0,
        limit: 8 * TABLE_ENTRIES - 1,
    };
    state.idtr = DescriptorTable {
        base: 0,
        limit: 0xfff,
    };
    state.tr = Segment::real_mode(0x100, Attributes::system(system_type::TSS_BUSY));
    (state.msrs.sysenter_cs, state.msrs.star) = (selector(rng).into(), rng.u64(..));
    if !matches!(mode, Mode::Real | Mode::Virtual8086) {
        let cpl = rng.u8(..2) * 3;
        for register in [SegReg::Cs, SegReg::Ss] {
            state[register].attributes = state[register].attributes.with_dpl(cpl);
            state[register].selector |= u16::from(cpl);
        }
        state[rng.choice(SegReg::DATA).unwrap()] =
            Descriptor(descriptor(rng)).segment(selector(rng));
    }
    values::x87(rng, &mut state.fpu);
    state.fpu.mxcsr = values::mxcsr(rng);
    state.fpu.opmasks = std::array::from_fn(|_| values::integer(rng, 64));
    state.fpu.vectors[..8]
        .iter_mut()
        .for_each(|vector| values::Elements::any(rng).fill(rng, &mut vector.0));
}

/// What takes long to make, for one vendor and mode.
struct Bench {
    cpu: Cpu,
    clean: CpuState,
    dialect: Dialect,
    forms: Vec<Code>,
    noise: Vec<u8>,
}

impl Bench {
    fn new(vendor: Vendor, (mode, bits): (Mode, u32)) -> Self {
        let (cpuid, dialect, rng) = (
            rig::widest_cpuid(vendor),
            Dialect { bits, vendor },
            &mut Rng::with_seed(1),
        );
        let forms = dialect
            .forms()
            .filter(|&code| features::advertises(&cpuid, code))
            .collect();
        let mut noise: Vec<u8> = (0..0x200)
            .flat_map(|_| descriptor(rng).to_le_bytes())
            .collect();
        let word = |at: usize| {
            if at & 0x800 == 0 {
                selector(rng)
            } else {
                rng.u16(..)
            }
        };
        noise.extend(
            (0..(NOISY - noise.len()) / 2)
                .map(word)
                .flat_map(u16::to_le_bytes),
        );
        Self {
            clean: rig::state(&cpuid, mode, bits),
            cpu: machine::processor(cpuid).unwrap(),
            dialect,
            forms,
            noise,
        }
    }

    /// Pure noise rarely gets past the first opcode map, so half the instructions are real forms.
    fn code(&self, input: &mut Input) -> Vec<u8> {
        let mut code = Vec::new();
        for _ in 0..=input.below(4) {
            if input.flag() {
                code.extend(input.bytes(15));
            } else {
                let (form, rng) = (
                    input.pick(&self.forms),
                    &mut Rng::with_seed(input.number(2)),
                );
                code.extend(
                    self.dialect
                        .encode(form, 0, rng)
                        .into_iter()
                        .flat_map(|form| form.bytes),
                );
            }
        }
        code
    }

    fn run(&mut self, input: &mut Input) -> bool {
        let mut state = self.clean.clone();
        scramble(&mut Rng::with_seed(input.number(2)), &mut state);
        let (code, cpu) = (self.code(input), &mut self.cpu);
        let (noisy, rest) = rig::ram(cpu).split_at_mut(NOISY);
        noisy.copy_from_slice(&self.noise);
        rest.fill(0);
        (0..16).for_each(|page| rig::map(cpu, page << 12, page << 12, entry::WRITABLE));
        for _ in 0..input.below(32) {
            let (tss, stack) = (state.tr.base, state.gpr[gpr::RSP] % NOISY as u64);
            let (table, gate) = (
                8 * input.below(TABLE_ENTRIES.into()),
                descriptor(&mut Rng::with_seed(input.number(1))),
            );
            let level = rig::PAGE_TABLES + 0x1000 * input.below(4);
            match input.below(8) {
                0 | 1 => state.gpr[input.index(16)] = input.value(),
                2 => rig::write_words(cpu, table, &[gate]),
                3 => rig::write_words(cpu, table, &[input.number(8)]),
                4 => rig::write_words(
                    cpu,
                    input.pick(&[tss, stack]) + 2 * input.below(52),
                    &[input.value()],
                ),
                5 => rig::write_words(cpu, input.below(NOISY as u64), &[input.value()]),
                6 => rig::write_words(cpu, level + 8 * input.below(16), &[input.value()]),
                _ => {
                    state.cr4 ^= input.pick(&[
                        cr4::SMAP,
                        cr4::SMEP,
                        cr4::PSE,
                        cr4::PGE,
                        cr4::TSD,
                        cr4::OSXSAVE,
                    ])
                }
            }
        }
        rig::ram(cpu)[state.rip as usize..][..code.len()].copy_from_slice(&code);
        cpu.edit_state(|own| *own = state);
        cpu.set_halted(false);
        cpu.set_nmi_pending(input.one_in(16));
        if input.one_in(16) {
            // As the rescue path does.
            cpu.describe_instruction();
            return cpu.execute().is_ok();
        }
        (0..8)
            .take_while(|_| cpu.poll().is_none() && cpu.step().is_ok())
            .count()
            > 0
    }
}

/// Returns whether an instruction ended without a shutdown.
pub fn run(data: &[u8]) -> bool {
    thread_local!(static BENCHES: RefCell<HashMap<usize, Bench>> = RefCell::default());
    let input = &mut Input(data);
    let number = input.index(2 * rig::MODES.len());
    let make = || {
        Bench::new(
            [Vendor::Intel, Vendor::Amd][number % 2],
            rig::MODES[number / 2],
        )
    };
    BENCHES.with_borrow_mut(|benches| benches.entry(number).or_insert_with(make).run(input))
}
