//! The delivery of interrupts and exceptions (SDM vol. 3, chapter 6, and INT n in vol. 2).

use iced_x86::Mnemonic;
use vmm_x86::exception::{self, BP, BR, DB, DE, DF, GP, NP, PF, SS, TS};
use vmm_x86::registers::gpr::RSP;
use vmm_x86::registers::rflags::{self, AC, IF, NT, RF, TF, VIF, VM};
use vmm_x86::registers::{cr4, dr6};
use vmm_x86::segment::system_type::{
    INTERRUPT_GATE, INTERRUPT_GATE16, TASK_GATE, TRAP_GATE, TRAP_GATE16,
};
use vmm_x86::segment::{Attributes, Descriptor, SegReg};
use vmm_x86::state::{InterruptShadow, Mode};
use vmm_x86::tss;

use super::descriptor::null_segment;
use super::task::Cause;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::execute::Stop;
use crate::fault::{Exception, Fault};
use crate::memory::stack::Stack;
use crate::memory::tlb::Privilege;
use crate::operand::{mask, sign_extend};

/// The bit of an error code that says that it names a gate of the IDT.
const IN_IDT: u32 = 2;
/// Faults that are not counted towards a double fault can follow one another for ever, as #AC can.
/// This many in a row are taken for a shutdown.
const MAX_NESTED_FAULTS: usize = 16;

/// Something to be delivered through the IDT.
#[derive(Clone, Copy)]
pub(crate) struct Event {
    vector: u8,
    pub error_code: Option<u32>,
    /// INT n, INT3 and INTO need the right to use their gate.
    software: bool,
    /// An exception, as opposed to an interrupt with the same vector.
    exception: bool,
}

impl Event {
    pub fn external(vector: u8) -> Self {
        Self {
            vector,
            error_code: None,
            software: false,
            exception: false,
        }
    }

    /// Whether `next`, met while this is being delivered, makes a double fault (SDM vol. 3, table
    /// 6-5).
    fn escalates(&self, next: Fault) -> bool {
        let contributory = |vector| matches!(vector, DE | TS | NP | SS | GP);
        if !self.exception {
            return false;
        }
        match self.vector {
            PF | DF => contributory(next.vector()) || next.vector() == PF,
            vector => contributory(vector) && contributory(next.vector()),
        }
    }
}

impl Cpu {
    /// Records a fault in CR2 and RFLAGS, as its delivery does.
    pub(crate) fn record_fault(&mut self, fault: Fault) -> Exception {
        let vector = fault.vector();
        if vector == PF {
            self.state.cr2 = self.fault_address;
        }
        // With RF in the saved flags, the return to the instruction does not hit its breakpoint
        // again.
        if vector != DB && self.derived.mode != Mode::Real {
            self.state.rflags |= RF;
        }
        let pushes = exception::has_error_code(vector) && self.derived.mode != Mode::Real;
        Exception {
            vector,
            error_code: pushes.then_some(fault.code()),
        }
    }

    fn event_of(&mut self, fault: Fault) -> Event {
        let Exception { vector, error_code } = self.record_fault(fault);
        Event {
            vector,
            error_code,
            software: false,
            exception: true,
        }
    }

    /// Delivers an exception that was raised elsewhere. CR2 and DR6 describe it already.
    pub fn inject_exception(&mut self, vector: u8, error_code: Option<u32>) {
        self.interrupt(Event {
            vector,
            error_code,
            software: false,
            exception: true,
        });
    }

    /// Delivers an exception.
    #[inline(never)]
    pub(crate) fn raise(&mut self, fault: Fault) {
        if fault != Fault::STOP {
            let event = self.event_of(fault);
            self.interrupt(event);
        }
    }

    /// Delivers an event between instructions, and the faults that this raises.
    pub(crate) fn interrupt(&mut self, first: Event) {
        self.halted = false;
        self.state.interrupt_shadow = InterruptShadow::None;
        let mut event = first;
        for _ in 0..MAX_NESTED_FAULTS {
            let Err(fault) = self.deliver(event) else {
                return;
            };
            let next = self.event_of(fault.external());
            if !event.escalates(fault) {
                event = next;
            } else if event.vector == DF {
                break;
            } else {
                event = self.event_of(Fault::new(DF));
            }
        }
        self.stop = Some(Stop::TripleFault {
            first: first.vector,
        });
    }

    fn deliver(&mut self, event: Event) -> Result<(), Fault> {
        let vector = u64::from(event.vector);
        let entry_size = match self.derived.mode {
            Mode::Real => 4,
            Mode::Protected | Mode::Virtual8086 => 8,
            Mode::Compatibility | Mode::Long => 16,
        };
        let names_gate = |fault| Fault::with_code(fault, u32::from(event.vector) << 3 | IN_IDT);
        if (vector + 1) * entry_size - 1 > self.state.idtr.limit.into() {
            return Err(names_gate(GP));
        }
        let entry = self.load_system(
            self.state.idtr.base,
            vector * entry_size,
            entry_size.min(8) as usize,
        )?;
        if self.derived.mode == Mode::Real {
            return self.call_real_mode_handler(entry, self.state.rflags, IF | TF | AC | RF);
        }
        let gate = Descriptor(entry);
        let upper = if entry_size == 16 {
            self.load_system(self.state.idtr.base, vector * 16 + 8, 4)?
        } else {
            0
        };
        let size = match gate.attributes().system_type() {
            Some(INTERRUPT_GATE | TRAP_GATE) => entry_size as usize / 2,
            Some(INTERRUPT_GATE16 | TRAP_GATE16 | TASK_GATE) if entry_size == 8 => 2,
            _ => return Err(names_gate(GP)),
        };
        if event.software && gate.attributes().dpl() < self.state.cpl() {
            return Err(names_gate(GP));
        }
        if !gate.attributes().present() {
            return Err(names_gate(NP));
        }
        if gate.attributes().kind() == TASK_GATE {
            return self.switch_task(gate.gate_selector(), Cause::Event(event));
        }
        let offset = (gate.gate_offset() | upper << 32) & mask(size);
        self.pass_interrupt_gate(event, gate, offset, size)
    }

    /// Calls the handler at a far pointer as a real-mode interrupt does, pushing `flags` and then
    /// clearing `cleared`.
    fn call_real_mode_handler(
        &mut self,
        pointer: u64,
        flags: u64,
        cleared: u64,
    ) -> Result<(), Fault> {
        let mut stack = self.stack();
        let selector = self.state[SegReg::Cs].selector;
        stack.push_all(self, 2, &[flags, selector.into(), self.state.rip])?;
        self.state.rflags &= !cleared;
        let code = self.real_segment(SegReg::Cs, (pointer >> 16) as u16);
        self.enter(code, pointer & 0xffff, &stack);
        Ok(())
    }

    fn pass_interrupt_gate(
        &mut self,
        event: Event,
        gate: Descriptor,
        offset: u64,
        size: usize,
    ) -> Result<(), Fault> {
        let cpl = self.state.cpl();
        let long = size == 8;
        let from_virtual = self.derived.mode == Mode::Virtual8086;
        let allowed = |code: Attributes| code.dpl() <= cpl && (!long || code.has(Attributes::LONG));
        let code = self.code_segment(gate.gate_selector(), GP, allowed)?;
        let ring = if code.attributes.is_conforming() {
            cpl
        } else {
            code.attributes.dpl()
        };
        if from_virtual && ring != 0 {
            return Err(Fault::selector(GP, code.selector));
        }

        let outer = self.state[SegReg::Ss];
        let pointer = self.state.gpr[RSP];
        let mut stack = match gate.gate_ist() {
            slot @ 1.. if long => {
                let segment = if ring < cpl {
                    null_segment(ring.into(), ring)
                } else {
                    outer
                };
                let pointer = self.tss_field(tss::IST1 + 8 * (slot - 1), 8)?;
                Stack::for_long_gate(segment, pointer)
            }
            _ if ring < cpl => self.inner_stack(ring)?,
            _ => Stack::for_gate(outer, pointer, long, Fault::SS0),
        };
        if long {
            stack.pointer &= !0xf;
        }
        let selector = |cpu: &Self, register| u64::from(cpu.state[register].selector);
        if from_virtual {
            let saved = [SegReg::Gs, SegReg::Fs, SegReg::Ds, SegReg::Es]
                .map(|register| selector(self, register));
            stack.push_all(self, size, &saved)?;
        }
        if long || ring < cpl {
            stack.push_all(self, size, &[outer.selector.into(), pointer])?;
        }
        let frame = [
            self.state.rflags,
            selector(self, SegReg::Cs),
            self.state.rip,
        ];
        stack.push_all(self, size, &frame)?;
        if let Some(code) = event.error_code {
            stack.push(self, size, code.into())?;
        }
        let rip = self.entry_point(&code, offset)?;

        if from_virtual {
            for register in SegReg::DATA {
                self.state[register] = null_segment(0, 0);
            }
        }
        self.state.rflags &= !(TF | NT | RF | VM);
        if matches!(gate.attributes().kind(), INTERRUPT_GATE | INTERRUPT_GATE16) {
            self.state.rflags &= !IF;
        }
        self.enter(code, rip, &stack);
        Ok(())
    }

    /// Whether the TSS leaves INT n to the 8086 program's own handler (SDM vol. 3, 21.3.3).
    fn is_redirected(&mut self, vector: u8) -> Result<bool, Fault> {
        const BITMAP_SIZE: u64 = 32;
        if self.state.cr4 & cr4::VME == 0 {
            return Ok(false);
        }
        // The bitmap ends where the I/O bitmap starts.
        let end = self.io_bitmap()?;
        let offset = (end + u64::from(vector / 8))
            .checked_sub(BITMAP_SIZE)
            .ok_or(Fault::GP0)?;
        let byte = self.io_bitmap_bits(offset, 1)?;
        Ok(byte >> (vector % 8) & 1 == 0)
    }

    /// Sends INT n to the 8086 program's own handler.
    fn redirect(&mut self, vector: u8) -> Result<(), Fault> {
        let pointer = self.load_linear(Privilege::User, 4 * u64::from(vector), 4)?;
        if self.iopl() == 3 {
            self.call_real_mode_handler(pointer, self.state.rflags, IF | TF)
        } else {
            self.call_real_mode_handler(pointer, self.virtual_flags(), VIF | TF)
        }
    }
}

/// INT n, INT1, INT3 and INTO.
pub(crate) fn software(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let mnemonic = insn.raw.mnemonic();
    let vector = match mnemonic {
        Mnemonic::Int1 => DB,
        Mnemonic::Int3 => BP,
        Mnemonic::Into if cpu.flag(rflags::OF) => exception::OF,
        Mnemonic::Into => return Ok(()),
        _ => insn.immediate as u8,
    };
    // The handler starts without TF, and no single-step trap comes before it.
    cpu.stepping = false;
    cpu.pending_debug &= !dr6::BS;
    // INT1 is a debug exception itself, so it also reports the breakpoints that a load of SS has
    // held back.
    if mnemonic == Mnemonic::Int1 && cpu.pending_debug != 0 {
        cpu.take_debug_trap();
    }
    if mnemonic == Mnemonic::Int && cpu.derived.mode == Mode::Virtual8086 {
        if cpu.is_redirected(vector)? {
            return cpu.redirect(vector);
        }
        if cpu.iopl() < 3 {
            return Err(Fault::GP0);
        }
    }
    let software = mnemonic != Mnemonic::Int1;
    let result = cpu.deliver(Event {
        software,
        ..Event::external(vector)
    });
    result.map_err(|fault| if software { fault } else { fault.external() })
}

pub(crate) fn bound(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size_of(0);
    let offset = cpu.offset(insn);
    let lower = cpu.load(insn.segment, offset, size)?;
    let upper_offset = offset.wrapping_add(size as u64) & insn.address_mask();
    let upper = cpu.load(insn.segment, upper_offset, size)?;
    let index = cpu.get(insn, 0, size)?;
    let bounds = sign_extend(lower, size)..=sign_extend(upper, size);
    if bounds.contains(&sign_extend(index, size)) {
        Ok(())
    } else {
        Err(Fault::new(BR))
    }
}
