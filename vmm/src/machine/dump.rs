//! A vCPU's state, in words for someone who debugs the guest.

use std::fmt::Write;

use iced_x86::{Decoder, DecoderOptions, Formatter, IntelFormatter};
use vmm_memory::Memory;
use vmm_x86::state::{CpuState, Mode};

use crate::inspect;

/// The mode, the next instruction and the registers.
pub fn describe(state: &CpuState, memory: &Memory) -> String {
    let mode = match state.mode() {
        Mode::Real => "real",
        Mode::Virtual8086 => "virtual-8086",
        Mode::Protected => "protected",
        Mode::Compatibility => "compatibility",
        Mode::Long => "64-bit",
    };
    let mut text = format!(
        "{mode} mode, CPL {}, RIP {:#x}: {}",
        state.cpl(),
        state.rip,
        instruction(state, memory)
    );
    let general = "RAX RCX RDX RBX RSP RBP RSI RDI R8 R9 R10 R11 R12 R13 R14 R15"
        .split(' ')
        .zip(state.gpr);
    let &CpuState {
        rflags,
        cr0,
        cr2,
        cr3,
        cr4,
        efer,
        xcr0,
        dr7,
        ..
    } = state;
    let control = "FLAGS CR0 CR2 CR3 CR4 EFER XCR0 DR7"
        .split(' ')
        .zip([rflags, cr0, cr2, cr3, cr4, efer, xcr0, dr7]);
    for (index, (name, value)) in general.chain(control).enumerate() {
        _ = write!(
            text,
            "{}{name:>5}={value:016x}",
            if index % 4 == 0 { '\n' } else { ' ' }
        );
    }
    let segments = state.segments.into_iter().chain([state.ldtr, state.tr]);
    for (name, segment) in "ES CS SS DS FS GS LDTR TR".split(' ').zip(segments) {
        let (selector, base, limit, attributes) = (
            segment.selector,
            segment.base,
            segment.limit,
            segment.attributes.0,
        );
        _ = write!(
            text,
            "\n{name:>5}={selector:04x} base={base:016x} limit={limit:08x} attributes={attributes:04x}"
        );
    }
    for (name, table) in [("GDTR", state.gdtr), ("IDTR", state.idtr)] {
        _ = write!(
            text,
            "\n{name:>5}      base={:016x} limit={:08x}",
            table.base, table.limit
        );
    }
    text
}

/// The bytes and the disassembly of the next instruction.
fn instruction(state: &CpuState, memory: &Memory) -> String {
    let mut bytes = [0; 15];
    let linear = state.linear_rip();
    let count = inspect::read(state, memory, linear, &mut bytes);
    if count == 0 {
        return match inspect::translate(state, memory, linear) {
            Some(physical) => {
                format!(
                    "no bytes and no instruction, since physical address {physical:#x} has no memory"
                )
            }
            None => format!(
                "no bytes and no instruction, since linear address {linear:#x} is not mapped"
            ),
        };
    }
    let instruction = Decoder::with_ip(
        state.code_bits(),
        &bytes[..count],
        state.rip,
        DecoderOptions::NONE,
    )
    .decode();
    let mut text = String::new();
    bytes[..instruction.len().max(1)]
        .iter()
        .for_each(|byte| _ = write!(text, "{byte:02x} "));
    let mut formatter = IntelFormatter::new();
    formatter.options_mut().set_hex_prefix("0x");
    formatter.options_mut().set_hex_suffix("");
    text.push(' ');
    formatter.format(&instruction, &mut text);
    text
}
