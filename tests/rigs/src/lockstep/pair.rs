//! Two processors, one interpreted and one translated, that must agree.

use fastrand::Rng;
use iced_x86::Decoder;
use vmm_emulator::{Cpu, Interpreter, Stop};
use vmm_testkit::skip;
use vmm_translator::{Error, Options, Translator};
use vmm_x86::registers::{cr0, cr4, gpr, rflags, xcr0};
use vmm_x86::segment::{Attributes, SegReg};
use vmm_x86::state::CpuState;

use super::machine::{self, Board, CODE, CODE_FRAMES, DATA_FRAMES, FUEL_FRAME, PAGE};
use super::program::{self, Program, REACH};
use super::random::{pointer, value};

/// A program that runs more blocks than this may never end, and is dropped.
const MAX_BLOCKS: usize = 2000;
const MAX_FAULTS: usize = 24;

/// How often a program runs: to compile it, to link it, and to run it linked.
const RUNS: usize = 3;
/// How often a run may jump back.
const FUEL: u32 = 3;

/// What came of a program on which the two agreed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Every run ended, and was compared.
    Ended,
    /// It was dropped, since it may never end.
    Endless,
}

/// The two processors, and what runs each.
pub struct Pair {
    reference: Cpu,
    interpreter: Interpreter,
    translated: Cpu,
    /// What runs the second processor.
    pub translator: Translator,
}

fn initial_state(random: &mut Rng, cpu: &Cpu, program: &Program) -> CpuState {
    let ring = if random.bool() { 3 } else { 0 };
    let mut state = machine::state(cpu.cpuid(), ring);
    state.rip = program.boundaries[0];
    state.gpr.fill_with(|| value(random));
    state.gpr[gpr::RSP] = pointer(random) & !7;
    state.rflags |= random.u64(..) & (rflags::STATUS | rflags::IF | rflags::AC | rflags::ID);
    state[SegReg::Fs].base = random.u64(..64);
    state[SegReg::Gs].base = random.u64(..4) * 32;
    state.msrs.kernel_gs_base = random.u64(..64);
    if program.bits == 32 {
        state[SegReg::Cs].attributes = Attributes::CODE32.with_dpl(state.cpl());
        state.gpr[gpr::RSP] &= 0xffff_ffff;
        if random.u8(..8) == 0 {
            let limit = (pointer(random) as u32).max(0xfc01_0000);
            let register = SegReg::ALL[random.usize(..6)];
            state[register].limit = limit;
        }
    }
    for vector in &mut state.fpu.vectors[..16] {
        let (lanes, _) = vector.0[..32].as_chunks_mut();
        for lane in lanes {
            *lane = value(random).to_le_bytes();
        }
    }
    for register in &mut state.fpu.x87 {
        let normal = random.u128(..) | 1 << 63;
        register[..10].copy_from_slice(&normal.to_le_bytes()[..10]);
    }
    state.fpu.ftw = random.u8(..) | random.u8(..);
    state.fpu.fsw = random.u16(..8) << 11;
    match random.u8(..32) {
        0 => state.cr0 |= cr0::TS,
        1 => state.xcr0 &= !xcr0::AVX,
        2 => state.fpu.mxcsr = random.u32(..0x1_0000),
        3 => state.fpu.fcw = random.u16(..) & 0xf3f | 0x40,
        4 => state.rflags |= rflags::DF,
        5 => state.cr0 |= cr0::AM,
        6..=9 => state.fpu.mxcsr |= random.u32(..0x1_0000),
        10..=15 => state.cr4 |= cr4::SMAP,
        _ => {}
    }
    state
}

/// A translator, unless the host's processor lacks what that needs. The skip has then been noted.
pub fn translator(cpu: &Cpu, options: &Options) -> Option<Translator> {
    match Translator::new(cpu, options) {
        Ok(translator) => Some(translator),
        Err(error @ Error::Processor) => {
            skip::processor_lacks(error);
            None
        }
        Err(error @ Error::NoLowAddresses) => {
            skip::missing(error);
            None
        }
        Err(error) => panic!("{error}"),
    }
}

impl Pair {
    /// A pair, unless there can be no [`translator`].
    pub fn new(options: &Options) -> Option<Self> {
        let reference = machine::processor();
        let translated = machine::processor();
        let translator = translator(&translated, options)?;
        Some(Self {
            reference,
            interpreter: Interpreter::default(),
            translated,
            translator,
        })
    }

    fn both(&mut self) -> [&mut Cpu; 2] {
        [&mut self.reference, &mut self.translated]
    }

    /// Runs the reference until it stops, unless that takes too long.
    fn interpret(&mut self) -> Option<Stop> {
        let cpu = &mut self.reference;
        cpu.expect_interrupt();
        if let Some(stop) = cpu.poll() {
            return Some(stop);
        }
        for _ in 0..MAX_BLOCKS {
            let at = cpu.locate_code(cpu.state().linear_rip());
            self.interpreter.run_block(cpu, at, u32::MAX);
            if let Some(stop) = cpu.poll() {
                return Some(stop);
            }
        }
        None
    }

    fn load(&mut self, random: &mut Rng, program: &Program) {
        // Data repeats with a period that no access has, which is quicker to make than all of it at
        // random.
        let pattern: Vec<u8> = (0..37).flat_map(|_| value(random).to_le_bytes()).collect();
        for cpu in self.both() {
            let ram = machine::ram(cpu);
            for chunk in ram[DATA_FRAMES.start as usize..].chunks_mut(pattern.len()) {
                chunk.copy_from_slice(&pattern[..chunk.len()]);
            }
            for frame in CODE_FRAMES {
                ram[frame as usize..][..PAGE as usize].fill(program::INT3);
            }
            let (low, high) = program.image.split_at(REACH as usize);
            ram[(CODE_FRAMES[0] + PAGE - REACH) as usize..][..low.len()].copy_from_slice(low);
            ram[CODE_FRAMES[1] as usize..][..high.len()].copy_from_slice(high);
            for frame in (0..DATA_FRAMES.end).step_by(PAGE as usize) {
                cpu.invalidate_code(frame);
            }
            cpu.platform_mut::<Board>().digest = 0;
        }
    }

    /// Makes a program and runs it on both processors. One seed in four gives 32-bit code.
    ///
    /// # Panics
    /// If they disagree.
    pub fn check(&mut self, seed: u64, genes: &[program::Gene]) -> Outcome {
        let random = &mut Rng::with_seed(seed);
        let bits = if seed % 4 == 3 { 32 } else { 64 };
        let program = program::generate(random, bits, genes);
        self.load(random, &program);
        for _ in 0..RUNS {
            let state = initial_state(random, &self.reference, &program);
            for cpu in self.both() {
                machine::map(cpu);
                machine::ram(cpu)[FUEL_FRAME as usize..][..4].copy_from_slice(&FUEL.to_le_bytes());
                cpu.edit_state(|own| own.clone_from(&state));
                cpu.set_halted(false);
            }
            let outcome = self.run(seed, &program);
            if outcome == Outcome::Endless {
                return outcome;
            }
        }
        Outcome::Ended
    }

    fn run(&mut self, seed: u64, program: &Program) -> Outcome {
        for _ in 0..MAX_FAULTS {
            let Some(expected) = self.interpret() else {
                return Outcome::Endless;
            };
            let stop = self.translator.run(&mut self.translated);
            let rip = self.reference.state().rip;
            if stop != expected || self.reference.state() != self.translated.state() {
                let differences = differences(self.reference.state(), self.translated.state());
                let listing = listing(seed, program);
                panic!("{expected:?} at {rip:x} but {stop:?}; {differences:?}\n{listing}");
            }
            // After a fault, both go on with the next instruction.
            let Some(next) = program.boundary_after(rip) else {
                break;
            };
            for cpu in self.both() {
                cpu.registers_mut().rip = next;
                cpu.set_rflags(cpu.state().rflags & !(rflags::RF | rflags::TF));
            }
        }
        self.compare_boards(seed, program);
        Outcome::Ended
    }

    fn compare_boards(&mut self, seed: u64, program: &Program) {
        let [reference, translated] = self.both().map(Cpu::platform_mut::<Board>);
        assert_eq!(
            reference.digest,
            translated.digest,
            "devices saw other accesses\n{}",
            listing(seed, program)
        );
        if reference.ram() != translated.ram() {
            let mut pairs = reference.ram().iter().zip(translated.ram().iter());
            let at = pairs.position(|(expected, found)| expected != found);
            panic!("memory differs at {at:x?}\n{}", listing(seed, program));
        }
    }
}

/// The first fields in which the debug forms of two states differ, with their positions.
fn differences(expected: &CpuState, found: &CpuState) -> Vec<(usize, (String, String))> {
    let fields = |state: &CpuState| -> Vec<String> {
        format!("{state:x?}")
            .split(", ")
            .map(String::from)
            .collect()
    };
    let pairs = fields(expected).into_iter().zip(fields(found));
    pairs
        .enumerate()
        .filter(|(_, (expected, found))| expected != found)
        .take(20)
        .collect()
}

fn listing(seed: u64, program: &Program) -> String {
    let start = program.boundaries[0];
    let end = program.boundaries[program.boundaries.len() - 1];
    let offset = (start + REACH).wrapping_sub(CODE + PAGE) as u32;
    let bytes = &program.image[offset as usize..][..(end - start) as usize];
    let mut text = format!("LOCKSTEP_SEED={seed}\n");
    for instruction in Decoder::with_ip(program.bits, bytes, start, 0) {
        text += &format!("{:x}  {instruction}\n", instruction.ip());
    }
    text
}
