//! Reads cases, one JSON object to a line, and runs each in real mode until a HLT has retired.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};

use flate2::bufread::MultiGzDecoder;
use serde::Deserialize;
use vmm_emulator::{Cpu, Stop};
use vmm_x86::cpuid::{Cpuid, Vendor};
use vmm_x86::registers::rflags;
use vmm_x86::segment::Segment;
use vmm_x86::state::CpuState;

use super::machine::{RAM, processor, ram};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const BYTE_ORDER_MARK: char = '\u{feff}';
const HLT: u8 = 0xf4;
/// Enough for a REP of 65,535 rounds that stops after each.
const MAX_STEPS: usize = 70_000;
/// All that real mode can address.
const REACHABLE: usize = 0x11_0000;
const GENERAL: [&str; 8] = ["ax", "cx", "dx", "bx", "sp", "bp", "si", "di"];
const SEGMENTS: [&str; 6] = ["es", "cs", "ss", "ds", "fs", "gs"];

#[derive(Deserialize)]
struct Case {
    form: String,
    index: u64,
    name: String,
    initial: Snapshot,
    r#final: Snapshot,
    flags_mask: u16,
    pushed_flags_at: Option<usize>,
}

#[derive(Deserialize)]
struct Snapshot {
    regs: BTreeMap<String, u16>,
    ram: Vec<(usize, u8)>,
}

/// Why a file of cases cannot be run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file, the report or the processor's memory failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A line holds no case.
    #[error("line {number}: {source}")]
    Line {
        /// Counted from 1.
        number: u64,
        /// What is wrong with it.
        source: BadLine,
    },
    /// There is nothing to run.
    #[error("it holds no case")]
    Empty,
}

/// Why a line holds no case.
#[derive(Debug, thiserror::Error)]
pub enum BadLine {
    /// It cannot be read as text.
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    /// It is not JSON of the right shape.
    #[error(transparent)]
    Malformed(#[from] serde_json::Error),
    /// It names a register that real mode lacks.
    #[error("there is no register {0:?}")]
    NoRegister(String),
    /// It names a byte that the machine lacks.
    #[error("address {0:#x} is beyond the 2 MiB of RAM")]
    BeyondRam(usize),
}

/// How many cases passed and failed.
#[derive(Default)]
pub struct Tally {
    /// Those that ended as on the real chip.
    pub passed: u64,
    /// The others.
    pub failed: u64,
}

/// Runs every case of a file, compressed with gzip or not, and writes a line to `report` for each
/// that fails.
pub fn run(file: impl Read, report: &mut impl Write) -> Result<Tally, Error> {
    let mut file = BufReader::new(file);
    let compressed = file.fill_buf()?.starts_with(&GZIP_MAGIC);
    let text: Box<dyn BufRead> = if compressed {
        Box::new(BufReader::new(MultiGzDecoder::new(file)))
    } else {
        Box::new(file)
    };
    let mut cpu = processor(Cpuid::emulated(Vendor::Intel))?;
    ram(&mut cpu).fill(HLT);
    let blank = vec![HLT; REACHABLE];
    let mut tally = Tally::default();
    for (number, line) in (1..).zip(text.lines()) {
        let parsed = parse(line).map_err(|source| Error::Line { number, source })?;
        let Some(case) = parsed else { continue };
        let differences = case.run(&mut cpu, &blank);
        if differences.is_empty() {
            tally.passed += 1;
        } else {
            tally.failed += 1;
            let Case {
                form, index, name, ..
            } = case;
            writeln!(
                report,
                "{form} #{index} ({name}): {}",
                differences.join("; ")
            )?;
        }
    }
    if tally.passed + tally.failed == 0 {
        return Err(Error::Empty);
    }
    Ok(tally)
}

/// The case on a line, unless that is blank.
fn parse(line: io::Result<String>) -> Result<Option<Case>, BadLine> {
    let line = line?;
    let line = line.trim_start_matches(BYTE_ORDER_MARK).trim();
    if line.is_empty() {
        return Ok(None);
    }
    let case: Case = serde_json::from_str(line)?;
    case.initial.validate()?;
    case.r#final.validate()?;
    Ok(Some(case))
}

fn register(state: &CpuState, name: &str) -> Option<u64> {
    if let Some(index) = GENERAL.iter().position(|&own| own == name) {
        return Some(state.gpr[index]);
    }
    if let Some(index) = SEGMENTS.iter().position(|&own| own == name) {
        return Some(state.segments[index].selector.into());
    }
    match name {
        "ip" => Some(state.rip),
        "flags" => Some(state.rflags),
        _ => None,
    }
}

impl Snapshot {
    fn validate(&self) -> Result<(), BadLine> {
        let reset = CpuState::reset(0);
        for name in self.regs.keys() {
            if register(&reset, name).is_none() {
                return Err(BadLine::NoRegister(name.clone()));
            }
        }
        for &(address, _) in &self.ram {
            if address >= RAM {
                return Err(BadLine::BeyondRam(address));
            }
        }
        Ok(())
    }

    fn load(&self, cpu: &mut Cpu) {
        let value = |name: &str| self.regs.get(name).copied().unwrap_or(0);
        cpu.set_halted(false);
        cpu.edit_state(|state| {
            *state = CpuState::reset(0);
            state.gpr[..8].copy_from_slice(&GENERAL.map(|name| value(name).into()));
            for (segment, name) in state.segments.iter_mut().zip(SEGMENTS) {
                *segment = Segment::real_mode(value(name), segment.attributes);
            }
            state.rip = value("ip").into();
            state.rflags = u64::from(value("flags")) & rflags::DEFINED | rflags::FIXED;
        });
        for &(address, byte) in &self.ram {
            ram(cpu)[address] = byte;
        }
    }
}

/// Steps until a HLT has retired, and returns the reason if there is one to stop before.
fn run_to_halt(cpu: &mut Cpu) -> Option<Stop> {
    for _ in 0..MAX_STEPS {
        if cpu.is_halted() {
            break;
        }
        if let Err(stop) = cpu.step() {
            return Some(stop);
        }
    }
    None
}

impl Case {
    /// Returns the differences. RAM is `blank` before and afterwards.
    fn run(&self, cpu: &mut Cpu, blank: &[u8]) -> Vec<String> {
        self.initial.load(cpu);
        let stop = run_to_halt(cpu);
        let mut differences = Vec::new();
        if !cpu.is_halted() {
            differences.push(match stop {
                Some(stop) => format!("it ended in {stop:?}"),
                None => "no HLT was reached".into(),
            });
        }
        self.compare_registers(cpu.state(), &mut differences);
        self.compare_and_clear_ram(ram(cpu), blank, &mut differences);
        differences
    }

    fn compare_registers(&self, state: &CpuState, differences: &mut Vec<String>) {
        for (name, &want) in &self.r#final.regs {
            let mask = if name == "flags" {
                self.flags_mask
            } else {
                0xffff
            };
            let got = register(state, name).unwrap_or(0);
            if (got ^ u64::from(want)) & u64::from(mask) != 0 {
                differences.push(format!("{name} is {got:#06x}, not {want:#06x}"));
            }
        }
    }

    /// The bits of a byte of RAM that count. Flags that were pushed have undefined ones.
    fn mask_at(&self, address: usize) -> u8 {
        let [low, high] = self.flags_mask.to_le_bytes();
        match self
            .pushed_flags_at
            .and_then(|start| address.checked_sub(start))
        {
            Some(0) => low,
            Some(1) => high,
            _ => 0xff,
        }
    }

    fn compare_and_clear_ram(&self, ram: &mut [u8], blank: &[u8], differences: &mut Vec<String>) {
        let bytes = self.initial.ram.iter().chain(&self.r#final.ram);
        let expected: BTreeMap<_, _> = bytes.copied().collect();
        for (address, want) in expected {
            let got = ram[address];
            ram[address] = HLT;
            if (got ^ want) & self.mask_at(address) != 0 {
                differences.push(format!("[{address:#x}] is {got:#04x}, not {want:#04x}"));
            }
        }
        if ram[..REACHABLE] != *blank {
            let address = ram.iter().position(|&byte| byte != HLT).unwrap_or(0);
            differences.push(format!(
                "[{address:#x}] was written, and should not have been"
            ));
            ram.fill(HLT);
        }
    }
}
