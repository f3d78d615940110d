//! A vCPU's state, in words for someone who debugs the guest.

use std::fmt::{self, Display, Formatter};

use iced_x86::{Decoder, DecoderOptions, Formatter as _, IntelFormatter};
use vmm_memory::Memory;
use vmm_x86::state::{CpuState, Mode};

use crate::inspect;

const GENERAL_REGISTERS: [&str; 16] = [
    "RAX", "RCX", "RDX", "RBX", "RSP", "RBP", "RSI", "RDI", "R8", "R9", "R10", "R11", "R12", "R13",
    "R14", "R15",
];
const SEGMENTS: [&str; 8] = ["ES", "CS", "SS", "DS", "FS", "GS", "LDTR", "TR"];
const REGISTERS_PER_LINE: usize = 4;
const LONGEST_INSTRUCTION: usize = 15;

/// Shows the mode, the next instruction and the registers.
pub struct Dump<'a> {
    pub state: &'a CpuState,
    pub memory: &'a Memory,
}

impl Display for Dump<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let state = self.state;
        let mode = match state.mode() {
            Mode::Real => "real",
            Mode::Virtual8086 => "virtual-8086",
            Mode::Protected => "protected",
            Mode::Compatibility => "compatibility",
            Mode::Long => "64-bit",
        };
        write!(
            f,
            "{mode} mode, CPL {}, RIP {:#x}: ",
            state.cpl(),
            state.rip
        )?;
        self.instruction(f)?;
        self.registers(f)?;
        self.segments(f)
    }
}

impl Dump<'_> {
    /// The bytes and the disassembly of the next instruction.
    fn instruction(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let state = self.state;
        let linear = state.linear_rip();
        let mut bytes = [0; LONGEST_INSTRUCTION];
        let count = inspect::read(state, self.memory, linear, &mut bytes);
        if count == 0 {
            f.write_str("no bytes and no instruction, since ")?;
            return match inspect::translate(state, self.memory, linear) {
                Some(physical) => write!(f, "physical address {physical:#x} has no memory"),
                None => write!(f, "linear address {linear:#x} is not mapped"),
            };
        }

        let options = DecoderOptions::NONE;
        let mut decoder = Decoder::with_ip(state.code_bits(), &bytes[..count], state.rip, options);
        let instruction = decoder.decode();
        for byte in &bytes[..instruction.len().max(1)] {
            write!(f, "{byte:02x} ")?;
        }
        let mut formatter = IntelFormatter::new();
        formatter.options_mut().set_hex_prefix("0x");
        formatter.options_mut().set_hex_suffix("");
        let mut text = String::new();
        formatter.format(&instruction, &mut text);
        write!(f, " {text}")
    }

    fn registers(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let state = self.state;
        let general = GENERAL_REGISTERS.into_iter().zip(state.gpr);
        let control = [
            ("FLAGS", state.rflags),
            ("CR0", state.cr0),
            ("CR2", state.cr2),
            ("CR3", state.cr3),
            ("CR4", state.cr4),
            ("EFER", state.efer),
            ("XCR0", state.xcr0),
            ("DR7", state.dr7),
        ];
        for (index, (name, value)) in general.chain(control).enumerate() {
            let starts_line = index.is_multiple_of(REGISTERS_PER_LINE);
            let separator = if starts_line { '\n' } else { ' ' };
            write!(f, "{separator}{name:>5}={value:016x}")?;
        }
        Ok(())
    }

    fn segments(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let state = self.state;
        let segments = state.segments.into_iter().chain([state.ldtr, state.tr]);
        for (name, segment) in SEGMENTS.into_iter().zip(segments) {
            write!(
                f,
                "\n{name:>5}={:04x} base={:016x} limit={:08x} attributes={:04x}",
                segment.selector, segment.base, segment.limit, segment.attributes.0
            )?;
        }
        for (name, table) in [("GDTR", state.gdtr), ("IDTR", state.idtr)] {
            write!(
                f,
                "\n{name:>5}      base={:016x} limit={:08x}",
                table.base, table.limit
            )?;
        }
        Ok(())
    }
}
