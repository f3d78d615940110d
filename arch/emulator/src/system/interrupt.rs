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

use super::descriptor::null_segment;
use super::task::Cause;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::execute::Stop;
use crate::fault::{Exception, Fault};
use crate::memory::stack::Stack;
use crate::memory::tlb::Privilege;
use crate::operand::{mask, sign_extend};

/// The offset in a 64-bit TSS of what would be entry 0 of the interrupt stack table.
const IST: u64 = 0x1c;
/// Faults that are not counted towards a double fault can follow one another for ever, as #AC can. This many in a
/// row are taken for a shutdown.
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

    /// Whether `next`, met while this is being delivered, makes a double fault (SDM vol. 3, table 6-5).
    fn escalates(&self, next: Fault) -> bool {
        let contributory = |vector| matches!(vector, DE | TS | NP | SS | GP);
        let severe = contributory(next.vector()) || next.vector() == PF;
        self.exception
            && (matches!(self.vector, PF | DF) && severe
                || contributory(self.vector) && contributory(next.vector()))
    }
}

impl Cpu {
    /// Records a fault in CR2 and RFLAGS, as its delivery does.
    pub(crate) fn announce(&mut self, fault: Fault) -> Exception {
        let vector = fault.vector();
        if vector == PF {
            self.state.cr2 = self.fault_address;
        }
        // With RF in the saved flags, the return to the instruction does not hit its breakpoint again.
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
        let Exception { vector, error_code } = self.announce(fault);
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
        (self.halted, self.state.interrupt_shadow) = (false, InterruptShadow::None);
        let mut event = first;
        for _ in 0..MAX_NESTED_FAULTS {
            let Err(fault) = self.deliver(event) else {
                return;
            };
            let next = self.event_of(fault.external());
            event = match event.escalates(fault) {
                true if event.vector == DF => break,
                true => self.event_of(Fault::new(DF)),
                false => next,
            };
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
        let names_gate = |fault| Fault::with_code(fault, u32::from(event.vector) << 3 | 2);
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
        self.pass_interrupt_gate(
            event,
            gate,
            (gate.gate_offset() | upper << 32) & mask(size),
            size,
        )
    }

    /// Calls the handler at a far pointer as a real-mode interrupt does, pushing `flags` and then clearing `cleared`.
    fn call_real_mode_handler(
        &mut self,
        pointer: u64,
        flags: u64,
        cleared: u64,
    ) -> Result<(), Fault> {
        let mut stack = self.stack();
        stack.push_all(
            self,
            2,
            &[
                flags,
                self.state[SegReg::Cs].selector.into(),
                self.state.rip,
            ],
        )?;
        self.state.rflags &= !cleared;
        self.enter(
            self.real_segment(SegReg::Cs, (pointer >> 16) as u16),
            pointer & 0xffff,
            &stack,
        );
        Ok(())
    }

    fn pass_interrupt_gate(
        &mut self,
        event: Event,
        gate: Descriptor,
        offset: u64,
        size: usize,
    ) -> Result<(), Fault> {
        let (cpl, long, from_virtual) = (
            self.state.cpl(),
            size == 8,
            self.derived.mode == Mode::Virtual8086,
        );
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

        let (outer, pointer) = (self.state[SegReg::Ss], self.state.gpr[RSP]);
        let mut stack = match gate.gate_ist() {
            slot @ 1.. if long => {
                let segment = if ring < cpl {
                    null_segment(ring.into(), ring)
                } else {
                    outer
                };
                Stack::for_gate(
                    segment,
                    self.tss_field(IST + 8 * slot, 8)?,
                    true,
                    Fault::SS0,
                )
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
        stack.push_all(
            self,
            size,
            &[
                self.state.rflags,
                selector(self, SegReg::Cs),
                self.state.rip,
            ],
        )?;
        if let Some(code) = event.error_code {
            stack.push(self, size, code.into())?;
        }
        let rip = self.entry_point(&code, offset)?;

        if from_virtual {
            SegReg::DATA
                .into_iter()
                .for_each(|register| self.state[register] = null_segment(0, 0));
        }
        let masks = matches!(gate.attributes().kind(), INTERRUPT_GATE | INTERRUPT_GATE16);
        self.state.rflags &= !(TF | NT | RF | VM | if masks { IF } else { 0 });
        self.enter(code, rip, &stack);
        Ok(())
    }

    /// Sends INT n to the 8086 program's own handler, if the TSS says so (SDM vol. 3, 21.3.3). Returns whether it did.
    fn redirect(&mut self, vector: u8) -> Result<bool, Fault> {
        const BITMAP_SIZE: u64 = 32;
        if self.state.cr4 & cr4::VME == 0 {
            return Ok(false);
        }
        let byte = (self.io_bitmap()? + u64::from(vector / 8))
            .checked_sub(BITMAP_SIZE)
            .ok_or(Fault::GP0)?;
        if self.io_bitmap_bits(byte, 1)? >> (vector % 8) & 1 != 0 {
            return Ok(false);
        }
        let pointer = self.load_linear(Privilege::User, 4 * u64::from(vector), 4)?;
        let (flags, cleared) = if self.iopl() == 3 {
            (self.state.rflags, IF)
        } else {
            (self.virtual_flags(), VIF)
        };
        self.call_real_mode_handler(pointer, flags, cleared | TF)?;
        Ok(true)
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
    // INT1 is a debug exception itself, so it also reports the breakpoints that a load of SS has held back.
    if mnemonic == Mnemonic::Int1 && cpu.pending_debug != 0 {
        cpu.take_debug_trap();
    }
    if mnemonic == Mnemonic::Int && cpu.derived.mode == Mode::Virtual8086 {
        if cpu.redirect(vector)? {
            return Ok(());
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
    let (size, offset) = (insn.size_of(0), cpu.offset(insn));
    let lower = cpu.load(insn.segment, offset, size)?;
    let upper = cpu.load(
        insn.segment,
        offset.wrapping_add(size as u64) & insn.address_mask(),
        size,
    )?;
    let [lower, index, upper] =
        [lower, cpu.get(insn, 0, size)?, upper].map(|value| sign_extend(value, size));
    if (lower..=upper).contains(&index) {
        Ok(())
    } else {
        Err(Fault::new(BR))
    }
}
