//! Two processors, one interpreted and one translated, that must agree.

use std::io::Write;

use fastrand::Rng;
use iced_x86::Decoder;
use vmm_emulator::{Cpu, Interpreter, Stop};
use vmm_translator::{Options, Translator};
use vmm_x86::registers::{cr0, cr4, gpr, rflags, xcr0};
use vmm_x86::segment::{Attributes, SegReg};
use vmm_x86::state::CpuState;

use super::machine::{self, Board, CODE, CODE_FRAMES, DATA_FRAMES, FUEL_FRAME, PAGE};
use super::program::{self, Program, REACH};

/// A program that runs more blocks than this may never end, and is dropped.
const MAX_BLOCKS: usize = 2000;
const MAX_FAULTS: usize = 24;

pub struct Pair {
    /// The interpreter's, and the translator's.
    cpus: [Cpu; 2],
    interpreter: Interpreter,
    pub translator: Translator,
}

fn initial_state(random: &mut Rng, cpu: &Cpu, program: &Program) -> CpuState {
    let mut state = machine::state(cpu.cpuid(), if random.bool() { 3 } else { 0 });
    state.rip = program.boundaries[0];
    state.gpr.fill_with(|| program::value(random));
    state.gpr[gpr::RSP] = program::pointer(random) & !7;
    state.rflags |= random.u64(..) & (rflags::STATUS | rflags::IF | rflags::AC | rflags::ID);
    (state[SegReg::Fs].base, state[SegReg::Gs].base) = (random.u64(..64), random.u64(..4) * 32);
    state.msrs.kernel_gs_base = random.u64(..64);
    if program.bits == 32 {
        state[SegReg::Cs].attributes = Attributes::CODE32.with_dpl(state.cpl());
        state.gpr[gpr::RSP] &= 0xffff_ffff;
        if random.u8(..8) == 0 {
            state[SegReg::ALL[random.usize(..6)]].limit =
                (program::pointer(random) as u32).max(0xfc01_0000);
        }
    }
    for vector in &mut state.fpu.vectors[..16] {
        vector.0[..32]
            .as_chunks_mut()
            .0
            .iter_mut()
            .for_each(|lane| *lane = program::value(random).to_le_bytes());
    }
    for register in &mut state.fpu.x87 {
        register[..10].copy_from_slice(&(random.u128(..) | 1 << 63).to_le_bytes()[..10]);
    }
    (state.fpu.ftw, state.fpu.fsw) = (random.u8(..) | random.u8(..), random.u16(..8) << 11);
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

/// A translator, unless this host lacks a feature that it needs.
pub fn translator(cpu: &Cpu, options: &Options) -> Option<Translator> {
    match Translator::new(cpu, options) {
        Err(error) if error.kind() == std::io::ErrorKind::Unsupported => {
            // The test harness would hide `eprintln!`.
            _ = writeln!(
                std::io::stderr(),
                "SKIPPED a test of the translator: {error}"
            );
            None
        }
        translator => Some(translator.unwrap()),
    }
}

impl Pair {
    pub fn new(options: &Options) -> Option<Self> {
        let cpus = [(); 2].map(|()| machine::processor());
        let translator = translator(&cpus[1], options)?;
        Some(Self {
            cpus,
            interpreter: Interpreter::default(),
            translator,
        })
    }

    fn interpret(&mut self) -> Option<Stop> {
        let cpu = &mut self.cpus[0];
        cpu.expect_interrupt();
        if let Some(stop) = cpu.poll() {
            return Some(stop);
        }
        (0..MAX_BLOCKS).find_map(|_| {
            let at = cpu.locate_code(cpu.state().linear_rip());
            self.interpreter.run_block(cpu, at, u32::MAX);
            cpu.poll()
        })
    }

    fn load(&mut self, random: &mut Rng, program: &Program) {
        // Data repeats with a period that no access has, which is quicker to make than all of it at random.
        let pattern: Vec<u8> = (0..37)
            .flat_map(|_| program::value(random).to_le_bytes())
            .collect();
        for cpu in &mut self.cpus {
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
            (0..DATA_FRAMES.end)
                .step_by(PAGE as usize)
                .for_each(|frame| cpu.invalidate_code(frame));
            cpu.platform_mut::<Board>().digest = 0;
        }
    }

    /// Runs a program three times: to compile it, to link it, and to run it linked. Returns whether it ended.
    pub fn check(&mut self, seed: u64, genes: &[program::Gene]) -> bool {
        let random = &mut Rng::with_seed(seed);
        let program = program::generate(random, if seed % 4 == 3 { 32 } else { 64 }, genes);
        self.load(random, &program);
        (0..3).all(|_| {
            let state = initial_state(random, &self.cpus[0], &program);
            for cpu in &mut self.cpus {
                machine::map(cpu);
                machine::ram(cpu)[FUEL_FRAME as usize..][..4].copy_from_slice(&3u32.to_le_bytes());
                cpu.edit_state(|own| own.clone_from(&state));
                cpu.set_halted(false);
            }
            self.run(seed, &program)
        })
    }

    /// Returns whether the program ended.
    fn run(&mut self, seed: u64, program: &Program) -> bool {
        for _ in 0..MAX_FAULTS {
            let Some(expected) = self.interpret() else {
                return false;
            };
            let stop = self.translator.run(&mut self.cpus[1]);
            let [reference, translated] = &mut self.cpus;
            if stop != expected || reference.state() != translated.state() {
                let lines = |cpu: &Cpu| {
                    format!("{:x?}", cpu.state())
                        .split(", ")
                        .map(String::from)
                        .collect::<Vec<_>>()
                };
                let fields = lines(reference)
                    .into_iter()
                    .zip(lines(translated))
                    .enumerate();
                let differences: Vec<_> = fields
                    .filter(|(_, (expected, found))| expected != found)
                    .take(20)
                    .collect();
                let rip = reference.state().rip;
                panic!(
                    "{expected:?} at {rip:x} but {stop:?}; {differences:?}\n{}",
                    listing(seed, program)
                );
            }
            // After a fault, both go on with the next instruction.
            let Some(at) = program
                .boundaries
                .iter()
                .position(|&start| start == reference.state().rip)
            else {
                break;
            };
            let Some(&next) = program.boundaries.get(at + 1) else {
                break;
            };
            for cpu in &mut self.cpus {
                cpu.registers_mut().rip = next;
                cpu.set_rflags(cpu.state().rflags & !(rflags::RF | rflags::TF));
            }
        }
        let [reference, translated] = self.cpus.each_mut().map(Cpu::platform_mut::<Board>);
        assert_eq!(
            reference.digest,
            translated.digest,
            "devices saw other accesses\n{}",
            listing(seed, program)
        );
        if reference.ram() != translated.ram() {
            let at = reference
                .ram()
                .iter()
                .zip(translated.ram().iter())
                .position(|(expected, found)| expected != found);
            panic!("memory differs at {at:x?}\n{}", listing(seed, program));
        }
        true
    }
}

fn listing(seed: u64, program: &Program) -> String {
    let (start, end) = (
        program.boundaries[0],
        program.boundaries[program.boundaries.len() - 1],
    );
    let bytes = &program.image[(start + REACH).wrapping_sub(CODE + PAGE) as u32 as usize..]
        [..(end - start) as usize];
    let lines = Decoder::with_ip(program.bits, bytes, start, 0)
        .into_iter()
        .map(|insn| format!("{:x}  {insn}\n", insn.ip()));
    format!("LOCKSTEP_SEED={seed}\n{}", lines.collect::<String>())
}
