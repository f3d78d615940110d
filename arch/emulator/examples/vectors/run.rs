//! Reads cases, one JSON object to a line, and runs each in real mode until a HLT has retired.

#[path = "machine.rs"]
pub mod machine;

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};

use flate2::bufread::MultiGzDecoder;
use machine::{RAM, processor, ram};
use serde::Deserialize;
use vmm_emulator::Cpu;
use vmm_x86::cpuid::{Cpuid, Vendor};
use vmm_x86::registers::rflags;
use vmm_x86::segment::Segment;
use vmm_x86::state::CpuState;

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

/// How many cases passed and failed.
#[derive(Default)]
pub struct Tally {
    pub passed: u64,
    pub failed: u64,
}

/// Runs every case of a file, compressed with gzip or not, and writes a line to `report` for each that fails.
pub fn run(file: impl Read, report: &mut impl Write) -> io::Result<Tally> {
    let mut file = BufReader::new(file);
    let compressed = file.fill_buf()?.starts_with(&[0x1f, 0x8b]);
    let text: Box<dyn BufRead> = if compressed {
        Box::new(BufReader::new(MultiGzDecoder::new(file)))
    } else {
        Box::new(file)
    };
    let mut cpu = processor(Cpuid::emulated(Vendor::Intel))?;
    let (mut tally, blank) = (Tally::default(), vec![HLT; REACHABLE]);
    ram(&mut cpu).fill(HLT);
    for (number, line) in (1..).zip(text.lines()) {
        let at_line =
            |error: &dyn std::fmt::Display| io::Error::other(format!("line {number}: {error}"));
        let line = line.map_err(|error| at_line(&error))?;
        let line = line.trim_start_matches('\u{feff}').trim();
        if line.is_empty() {
            continue;
        }
        let case: Case = serde_json::from_str(line).map_err(|error| at_line(&error))?;
        case.validate().map_err(|error| at_line(&error))?;
        let differences = case.run(&mut cpu, &blank);
        if differences.is_empty() {
            tally.passed += 1;
        } else {
            tally.failed += 1;
            writeln!(
                report,
                "{} #{} ({}): {}",
                case.form,
                case.index,
                case.name,
                differences.join("; ")
            )?;
        }
    }
    if tally.passed + tally.failed == 0 {
        Err(io::Error::other("it holds no case"))
    } else {
        Ok(tally)
    }
}

fn register(state: &CpuState, name: &str) -> Option<u64> {
    let general = GENERAL
        .iter()
        .position(|&own| own == name)
        .map(|index| state.gpr[index]);
    let segment = SEGMENTS
        .iter()
        .position(|&own| own == name)
        .map(|index| state.segments[index].selector.into());
    general
        .or(segment)
        .or((name == "ip").then_some(state.rip))
        .or((name == "flags").then_some(state.rflags))
}

impl Case {
    fn validate(&self) -> Result<(), String> {
        let reset = CpuState::reset(0);
        for snapshot in [&self.initial, &self.r#final] {
            if let Some(name) = snapshot
                .regs
                .keys()
                .find(|name| register(&reset, name).is_none())
            {
                return Err(format!("there is no register {name:?}"));
            }
            if let Some((address, _)) = snapshot.ram.iter().find(|(address, _)| *address >= RAM) {
                return Err(format!("address {address:#x} is beyond the 2 MiB of RAM"));
            }
        }
        Ok(())
    }

    /// Returns the differences. RAM is `blank` before and afterwards.
    fn run(&self, cpu: &mut Cpu, blank: &[u8]) -> Vec<String> {
        let initial = |name: &str| self.initial.regs.get(name).copied().unwrap_or(0);
        cpu.set_halted(false);
        cpu.edit_state(|state| {
            *state = CpuState::reset(0);
            state.gpr[..8].copy_from_slice(&GENERAL.map(|name| initial(name).into()));
            for (segment, name) in state.segments.iter_mut().zip(SEGMENTS) {
                *segment = Segment::real_mode(initial(name), segment.attributes);
            }
            state.rip = initial("ip").into();
            state.rflags = u64::from(initial("flags")) & rflags::DEFINED | rflags::FIXED;
        });
        self.initial
            .ram
            .iter()
            .for_each(|&(address, byte)| ram(cpu)[address] = byte);

        let mut differences = Vec::new();
        let stop = (0..MAX_STEPS)
            .map_while(|_| (!cpu.is_halted()).then(|| cpu.step()))
            .find_map(Result::err);
        if !cpu.is_halted() {
            differences.push(stop.map_or("no HLT was reached".into(), |stop| {
                format!("it ended in {stop:?}")
            }));
        }
        for (name, &want) in &self.r#final.regs {
            let mask = if name == "flags" {
                self.flags_mask
            } else {
                0xffff
            };
            let got = register(cpu.state(), name).unwrap_or(0);
            if (got ^ u64::from(want)) & u64::from(mask) != 0 {
                differences.push(format!("{name} is {got:#06x}, not {want:#06x}"));
            }
        }
        let ram = ram(cpu);
        let expected: BTreeMap<_, _> = self
            .initial
            .ram
            .iter()
            .chain(&self.r#final.ram)
            .copied()
            .collect();
        for (address, want) in expected {
            let in_flags = self
                .pushed_flags_at
                .and_then(|start| address.checked_sub(start));
            let mask = in_flags
                .and_then(|byte| self.flags_mask.to_le_bytes().get(byte).copied())
                .unwrap_or(0xff);
            let got = std::mem::replace(&mut ram[address], HLT);
            if (got ^ want) & mask != 0 {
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
        differences
    }
}
