//! Any bytes, run in any state of every mode, as either vendor. Whatever they do, the emulator must
//! not panic.

use std::cell::RefCell;
use std::collections::HashMap;

use fastrand::Rng;
use iced_x86::Code;
use vmm_emulator::Cpu;
use vmm_rigs::emulator::forms::Dialect;
use vmm_rigs::emulator::{features, machine, modes, values};
use vmm_x86::cpuid::Vendor;
use vmm_x86::paging::entry;
use vmm_x86::registers::{cr0, cr4, dr7, gpr, rflags};
use vmm_x86::segment::selector::RPL;
use vmm_x86::segment::{Attributes, Descriptor, DescriptorTable, SegReg, Segment, system_type};
use vmm_x86::state::{CpuState, Mode};

use crate::input::Input;

/// The memory that is noise. The descriptor tables and the TSS are its first pages.
const NOISY: usize = 0x1_0000;
const TABLE_ENTRIES: u16 = 64;

/// A descriptor or gate that has a fair chance of passing the processor's checks.
fn descriptor(rng: &mut Rng) -> u64 {
    const PRESENT: u64 = Attributes::PRESENT as u64;
    const CODE_OR_DATA: u64 = Attributes::CODE_OR_DATA as u64;
    let mut rights = rng.u64(..0x100);
    if rng.u8(..8) != 0 {
        rights |= PRESENT;
    }
    let offset = rng.u64(..0x1_0000);
    match rng.u8(..4) {
        // Null, or noise.
        0 => rng.u64(..2) * rng.u64(..),
        1 => {
            let parameters = rng.u64(..8);
            let target = u64::from(selector(rng));
            (rights & !CODE_OR_DATA) << 40 | parameters << 32 | target << 16 | offset
        }
        _ => {
            let size_flags = rng.u64(..0x100);
            let base = rng.u64(..2) * offset;
            let limit = rng.u64(..0x1_0000);
            size_flags << 48 | rights << 40 | base << 16 | limit
        }
    }
}

fn selector(rng: &mut Rng) -> u16 {
    let selector = rng.u16(..8 * TABLE_ENTRIES);
    if rng.bool() {
        selector & !RPL
    } else {
        selector
    }
}

fn scramble(rng: &mut Rng, state: &mut CpuState) {
    let mode = state.mode();
    for register in &mut state.gpr {
        *register = if rng.bool() {
            rng.u64(..NOISY as u64)
        } else {
            values::integer(rng, 64)
        };
    }
    state.rip = rng.u64(..NOISY as u64 - 16);
    scramble_controls(rng, state, mode);
    scramble_segments(rng, state, mode);

    values::x87(rng, &mut state.fpu);
    state.fpu.mxcsr = values::mxcsr(rng);
    for opmask in &mut state.fpu.opmasks {
        *opmask = values::integer(rng, 64);
    }
    for vector in &mut state.fpu.vectors[..8] {
        values::Elements::any(rng).fill(rng, &mut vector.0);
    }
}

fn scramble_controls(rng: &mut Rng, state: &mut CpuState, mode: Mode) {
    const CR0_BITS: u64 = cr0::EM | cr0::TS | cr0::NE | cr0::WP;
    const CR4_BITS: u64 = cr4::VME | cr4::PVI | cr4::DE | cr4::UMIP | cr4::OSXMMEXCPT;
    // Each further `&` halves the chance that a bit flips.
    state.rflags ^= rng.u64(..) & rng.u64(..) & rflags::DEFINED & !rflags::VM;
    state.cr0 ^= rng.u64(..) & rng.u64(..) & rng.u64(..) & CR0_BITS;
    state.cr4 ^= rng.u64(..) & rng.u64(..) & CR4_BITS;
    if mode == Mode::Protected && rng.u8(..8) == 0 {
        state.cr0 |= cr0::PG;
        state.cr3 = rng.u64(..16) << 12;
    }
    for address in &mut state.dr {
        *address = rng.u64(..NOISY as u64);
    }
    if rng.u8(..8) == 0 {
        state.dr7 |= rng.u64(..) & dr7::WRITABLE;
    }
}

fn scramble_segments(rng: &mut Rng, state: &mut CpuState, mode: Mode) {
    state.gdtr = DescriptorTable {
        base: 0,
        limit: 8 * TABLE_ENTRIES - 1,
    };
    state.idtr = DescriptorTable {
        base: 0,
        limit: 0xfff,
    };
    state.tr = Segment::real_mode(0x100, Attributes::system(system_type::TSS_BUSY));
    state.msrs.sysenter_cs = selector(rng).into();
    state.msrs.star = rng.u64(..);
    if matches!(mode, Mode::Real | Mode::Virtual8086) {
        return;
    }
    let cpl = rng.u8(..2) * 3;
    for register in [SegReg::Cs, SegReg::Ss] {
        state[register].attributes = state[register].attributes.with_dpl(cpl);
        state[register].selector |= u16::from(cpl);
    }
    let descriptor = Descriptor(descriptor(rng));
    let segment = descriptor.segment(selector(rng));
    let register = rng.choice(SegReg::DATA).unwrap();
    state[register] = segment;
}

/// A page of descriptors, and then stretches of selectors and of any words by turns.
fn noise(rng: &mut Rng) -> Vec<u8> {
    let mut noise = Vec::with_capacity(NOISY);
    for _ in 0..0x200 {
        noise.extend(descriptor(rng).to_le_bytes());
    }
    for at in 0..(NOISY - noise.len()) / 2 {
        let word = if at & 0x800 == 0 {
            selector(rng)
        } else {
            rng.u16(..)
        };
        noise.extend(word.to_le_bytes());
    }
    noise
}

/// Changes a register, a descriptor, a word of memory, a page-table entry or a bit of CR4.
fn damage(input: &mut Input, cpu: &mut Cpu, state: &mut CpuState) {
    const CR4_BITS: [u64; 6] = [
        cr4::SMAP,
        cr4::SMEP,
        cr4::PSE,
        cr4::PGE,
        cr4::TSD,
        cr4::OSXSAVE,
    ];
    let tss = state.tr.base;
    let stack = state.gpr[gpr::RSP] % NOISY as u64;
    let entry = 8 * input.below(TABLE_ENTRIES.into());
    let gate = descriptor(&mut Rng::with_seed(input.number(1)));
    let page_table = modes::PAGE_TABLES + 0x1000 * input.below(4);
    match input.below(8) {
        0 | 1 => {
            let value = input.value();
            state.gpr[input.index(16)] = value;
        }
        2 => modes::write_words(cpu, entry, &[gate]),
        3 => modes::write_words(cpu, entry, &[input.number(8)]),
        4 => {
            let field = input.pick(&[tss, stack]) + 2 * input.below(52);
            modes::write_words(cpu, field, &[input.value()]);
        }
        5 => modes::write_words(cpu, input.below(NOISY as u64), &[input.value()]),
        6 => modes::write_words(cpu, page_table + 8 * input.below(16), &[input.value()]),
        _ => state.cr4 ^= input.pick(&CR4_BITS),
    }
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
        let cpuid = modes::widest_cpuid(vendor);
        let dialect = Dialect { bits, vendor };
        let forms = dialect
            .forms()
            .filter(|&code| features::advertises(&cpuid, code))
            .collect();
        let noise = noise(&mut Rng::with_seed(1));
        Self {
            clean: modes::state(&cpuid, mode, bits),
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
                let form = input.pick(&self.forms);
                let rng = &mut Rng::with_seed(input.number(2));
                if let Some(encoded) = self.dialect.encode(form, 0, rng) {
                    code.extend(encoded.bytes);
                }
            }
        }
        code
    }

    fn run(&mut self, input: &mut Input) -> bool {
        let mut state = self.clean.clone();
        scramble(&mut Rng::with_seed(input.number(2)), &mut state);
        let code = self.code(input);
        let cpu = &mut self.cpu;
        let (noisy, rest) = machine::ram(cpu).split_at_mut(NOISY);
        noisy.copy_from_slice(&self.noise);
        rest.fill(0);
        for page in 0..16 {
            modes::map(cpu, page << 12, page << 12, entry::WRITABLE);
        }
        for _ in 0..input.below(32) {
            damage(input, cpu, &mut state);
        }
        machine::ram(cpu)[state.rip as usize..][..code.len()].copy_from_slice(&code);
        cpu.edit_state(|own| *own = state);
        cpu.set_halted(false);
        cpu.set_nmi_pending(input.one_in(16));
        if input.one_in(16) {
            // As the rescue path does.
            cpu.describe_instruction();
            return cpu.execute().is_ok();
        }
        let mut completed = 0;
        for _ in 0..8 {
            if cpu.poll().is_some() {
                break;
            }
            if cpu.step().is_err() {
                break;
            }
            completed += 1;
        }
        completed > 0
    }
}

/// Returns whether an instruction ended without a shutdown.
pub fn run(data: &[u8]) -> bool {
    thread_local!(static BENCHES: RefCell<HashMap<usize, Bench>> = RefCell::default());
    let input = &mut Input(data);
    let number = input.index(2 * modes::MODES.len());
    let vendor = [Vendor::Intel, Vendor::Amd][number % 2];
    let mode = modes::MODES[number / 2];
    BENCHES.with_borrow_mut(|benches| {
        let bench = benches
            .entry(number)
            .or_insert_with(|| Bench::new(vendor, mode));
        bench.run(input)
    })
}
