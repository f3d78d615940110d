//! Task switches (SDM vol. 3, 8.3).

use vmm_x86::exception::{GP, TS};
use vmm_x86::registers::rflags::{self, NT, VM};
use vmm_x86::registers::{cr0, dr6, dr7};
use vmm_x86::segment::system_type::{LDT, TSS, TSS_BUSY, TSS16, TSS16_BUSY};
use vmm_x86::segment::{Attributes, SegReg, Segment};

use super::descriptor::{is_null, null_segment, require_present, rpl, virtual_segment};
use super::interrupt::Event;
use crate::cpu::Cpu;
use crate::fault::Fault;

const BUSY: u16 = Attributes::READ_WRITE;
// Fields that only a 32-bit TSS has.
const CR3: u64 = 0x1c;
const TRAP: u64 = 0x64;

/// What starts a task switch.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Jump,
    Call,
    Return,
    Event(Event),
}

/// Where a TSS keeps a task's registers: slots of one size for IP, the flags, the general-purpose registers, the
/// segment selectors and the LDT's.
#[derive(Clone, Copy)]
struct Layout {
    size: usize,
    start: u64,
    segments: usize,
    least_limit: u32,
}

impl Layout {
    const FIRST_REGISTER: usize = 2;
    const FIRST_SELECTOR: usize = 10;

    fn of(tss: &Segment) -> Self {
        match tss.attributes.kind() {
            TSS16 | TSS16_BUSY => Self {
                size: 2,
                start: 0xe,
                segments: 4,
                least_limit: 0x2b,
            },
            _ => Self {
                size: 4,
                start: 0x20,
                segments: 6,
                least_limit: 0x67,
            },
        }
    }

    fn offset(self, slot: usize) -> u64 {
        self.start + (slot * self.size) as u64
    }
}

impl Cpu {
    /// Switches to the task whose TSS `selector` names. The right to do so has been checked.
    pub(super) fn switch_task(&mut self, selector: u16, cause: Cause) -> Result<(), Fault> {
        let mut tss = match cause {
            Cause::Return => self.system_segment(selector, &[TSS_BUSY, TSS16_BUSY], TS)?,
            _ => self.system_segment(selector, &[TSS, TSS16], GP)?,
        };
        require_present(tss.attributes, selector)?;
        let (old, layout) = (self.state.tr, Layout::of(&tss));
        if tss.limit < layout.least_limit {
            return Err(Fault::selector(TS, selector));
        }
        // Page faults on either TSS come before anything changes.
        for (base, last) in [
            (tss.base, layout.least_limit),
            (old.base, Layout::of(&old).least_limit),
        ] {
            self.load_system(base, 0, 1)?;
            self.load_system(base, last.into(), 1)?;
        }
        self.save_task(if matches!(cause, Cause::Return) {
            self.state.rflags & !NT
        } else {
            self.state.rflags
        })?;
        let mut slots = [0; Layout::FIRST_SELECTOR + 7];
        for (slot, value) in slots
            .iter_mut()
            .enumerate()
            .take(Layout::FIRST_SELECTOR + layout.segments + 1)
        {
            *value = self.load_system(tss.base, layout.offset(slot), layout.size)?;
        }
        let extras = match layout.size {
            4 => Some((
                self.load_system(tss.base, CR3, 4)?,
                self.load_system(tss.base, TRAP, 1)? & 1 != 0,
            )),
            _ => None,
        };
        let nests = matches!(cause, Cause::Call | Cause::Event(_));
        if nests {
            self.store_system(tss.base, 0, 2, old.selector.into())?;
        } else {
            self.change_type(old.selector, BUSY, false)?;
        }
        self.change_type(selector, BUSY, true)?;

        tss.attributes.0 |= BUSY;
        self.state.tr = tss;
        self.state.cr0 |= cr0::TS;
        self.state.dr7 &= !dr7::LOCAL_ENABLES;
        slots[1] |= if nests { NT } else { 0 };
        let loaded = self.load_task(&slots, layout, extras.map(|(cr3, _)| cr3));
        self.refresh();
        loaded.map_err(Fault::committed)?;
        if let Cause::Event(Event {
            error_code: Some(code),
            ..
        }) = cause
        {
            self.push(layout.size, code.into())
                .map_err(Fault::committed)?;
        }
        self.entry_point(&self.state[SegReg::Cs], self.state.rip)
            .map_err(Fault::committed)?;
        if extras.is_some_and(|(_, trap)| trap) {
            self.pending_debug |= dr6::BT;
        }
        Ok(())
    }

    fn save_task(&mut self, flags: u64) -> Result<(), Fault> {
        let (base, layout) = (self.state.tr.base, Layout::of(&self.state.tr));
        let (registers, segments) = (self.state.gpr, self.state.segments);
        for (slot, &value) in [self.state.rip, flags]
            .iter()
            .chain(&registers[..8])
            .enumerate()
        {
            self.store_system(base, layout.offset(slot), layout.size, value)?;
        }
        for (slot, segment) in (Layout::FIRST_SELECTOR..).zip(&segments[..layout.segments]) {
            self.store_system(base, layout.offset(slot), 2, segment.selector.into())?;
        }
        Ok(())
    }

    /// Loads the new task's registers. After a fault, all selectors are loaded but some segments are unusable.
    fn load_task(&mut self, slots: &[u64], layout: Layout, cr3: Option<u64>) -> Result<(), Fault> {
        self.state.rip = slots[0];
        self.set_flags(rflags::DEFINED, slots[1]);
        for (register, &value) in slots[Layout::FIRST_REGISTER..Layout::FIRST_SELECTOR]
            .iter()
            .enumerate()
        {
            // Processors fill the upper halves with ones from a 16-bit TSS.
            self.state.gpr[register] = value | if layout.size == 2 { 0xffff_0000 } else { 0 };
        }
        let selectors = &slots[Layout::FIRST_SELECTOR..][..layout.segments];
        let selector = |register: SegReg| {
            selectors
                .get(register as usize)
                .map_or(0, |&value| value as u16)
        };
        let (virtual_8086, cpl) = (self.flag(VM), rpl(selector(SegReg::Cs)));
        self.state.segments = SegReg::ALL.map(|register| match virtual_8086 {
            true => virtual_segment(selector(register)),
            false => null_segment(selector(register), cpl),
        });
        let local = slots[Layout::FIRST_SELECTOR + layout.segments] as u16;
        self.state.ldtr = null_segment(local, 0);
        self.refresh();
        if let Some(cr3) = cr3.filter(|_| self.state.cr0 & cr0::PG != 0) {
            self.write_cr3(cr3)?;
        }
        if !is_null(local) {
            let table = Some(self.system_segment(local, &[LDT], TS)?)
                .filter(|table| table.attributes.present());
            self.state.ldtr = table.ok_or(Fault::selector(TS, local))?;
        }
        if virtual_8086 {
            return Ok(());
        }
        self.state[SegReg::Ss] = self.stack_segment(selector(SegReg::Ss), cpl, false, TS)?;
        let allowed = |code: Attributes| {
            if code.is_conforming() {
                code.dpl() <= cpl
            } else {
                code.dpl() == cpl
            }
        };
        self.state[SegReg::Cs] = self.code_segment(selector(SegReg::Cs), TS, allowed)?;
        for register in SegReg::DATA {
            self.state[register] = self.data_segment(selector(register), cpl, TS)?;
        }
        Ok(())
    }
}
