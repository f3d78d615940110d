//! Task switches (SDM vol. 3, 8.3).

use vmm_x86::exception::{GP, TS};
use vmm_x86::registers::rflags::{self, NT, VM};
use vmm_x86::registers::{cr0, dr6, dr7};
use vmm_x86::segment::system_type::{LDT, TSS, TSS_BUSY, TSS16, TSS16_BUSY};
use vmm_x86::segment::{Attributes, SegReg, Segment};
use vmm_x86::tss;

use super::descriptor::{is_null, null_segment, require_present, rpl, same_ring, virtual_segment};
use super::interrupt::Event;
use crate::cpu::Cpu;
use crate::fault::Fault;

const BUSY: u16 = Attributes::READ_WRITE;

/// What starts a task switch.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Jump,
    Call,
    Return,
    Event(Event),
}

/// Where a TSS keeps a task's registers: slots of one size for IP, the flags, the general-purpose
/// registers, the segment selectors and the LDT's.
#[derive(Clone, Copy)]
struct Layout {
    size: usize,
    start: u64,
    segments: usize,
    least_limit: u32,
}

impl Layout {
    const IP: usize = 0;
    const FLAGS: usize = 1;
    const FIRST_REGISTER: usize = 2;
    const FIRST_SELECTOR: usize = 10;

    fn of(segment: &Segment) -> Self {
        match segment.attributes.kind() {
            TSS16 | TSS16_BUSY => Self {
                size: 2,
                start: tss::IP,
                segments: 4,
                least_limit: tss::LIMIT16,
            },
            _ => Self {
                size: 4,
                start: tss::EIP,
                segments: 6,
                least_limit: tss::LIMIT,
            },
        }
    }

    fn offset(self, slot: usize) -> u64 {
        self.start + (slot * self.size) as u64
    }
}

/// What a TSS holds of a task. Where a 16-bit one has no field, the value is zero or absent.
#[derive(Default)]
struct Task {
    rip: u64,
    flags: u64,
    registers: [u64; 8],
    /// In the order of [`SegReg`].
    selectors: [u16; 6],
    ldt: u16,
    cr3: Option<u64>,
    /// The switch to the task ends in a debug trap.
    trap: bool,
}

impl Cpu {
    /// Switches to the task whose TSS `selector` names. The right to do so has been checked.
    pub(super) fn switch_task(&mut self, selector: u16, cause: Cause) -> Result<(), Fault> {
        let mut new = match cause {
            Cause::Return => self.system_segment(selector, &[TSS_BUSY, TSS16_BUSY], TS)?,
            _ => self.system_segment(selector, &[TSS, TSS16], GP)?,
        };
        require_present(new.attributes, selector)?;
        let old = self.state.tr;
        let layout = Layout::of(&new);
        if new.limit < layout.least_limit {
            return Err(Fault::selector(TS, selector));
        }
        // Page faults on either TSS come before anything changes.
        self.touch_tss(&new)?;
        self.touch_tss(&old)?;

        let saved_flags = match cause {
            Cause::Return => self.state.rflags & !NT,
            _ => self.state.rflags,
        };
        self.save_task(saved_flags)?;
        let mut task = self.read_task(new.base, layout)?;
        if matches!(cause, Cause::Call | Cause::Event(_)) {
            self.store_system(new.base, tss::PREVIOUS_TASK_LINK, 2, old.selector.into())?;
            task.flags |= NT;
        } else {
            self.clear_type_bits(old.selector, BUSY)?;
        }
        self.set_type_bits(selector, BUSY)?;
        new.attributes.0 |= BUSY;
        self.state.tr = new;
        self.state.cr0 |= cr0::TS;
        self.state.dr7 &= !dr7::LOCAL_ENABLES;
        self.start_task(&task, layout, cause)
            .map_err(Fault::committed)
    }

    /// Reads the first and the last byte that a TSS must have.
    fn touch_tss(&mut self, segment: &Segment) -> Result<(), Fault> {
        self.load_system(segment.base, 0, 1)?;
        self.load_system(segment.base, Layout::of(segment).least_limit.into(), 1)?;
        Ok(())
    }

    fn save_task(&mut self, flags: u64) -> Result<(), Fault> {
        let base = self.state.tr.base;
        let layout = Layout::of(&self.state.tr);
        self.store_system(base, layout.offset(Layout::IP), layout.size, self.state.rip)?;
        self.store_system(base, layout.offset(Layout::FLAGS), layout.size, flags)?;
        for number in 0..8 {
            let offset = layout.offset(Layout::FIRST_REGISTER + number);
            self.store_system(base, offset, layout.size, self.state.gpr[number])?;
        }
        for number in 0..layout.segments {
            let offset = layout.offset(Layout::FIRST_SELECTOR + number);
            self.store_system(base, offset, 2, self.state.segments[number].selector.into())?;
        }
        Ok(())
    }

    fn read_task(&mut self, base: u64, layout: Layout) -> Result<Task, Fault> {
        let mut read = |slot| self.load_system(base, layout.offset(slot), layout.size);
        let mut task = Task {
            rip: read(Layout::IP)?,
            flags: read(Layout::FLAGS)?,
            ..Task::default()
        };
        for (number, register) in task.registers.iter_mut().enumerate() {
            *register = read(Layout::FIRST_REGISTER + number)?;
        }
        for (number, selector) in task.selectors[..layout.segments].iter_mut().enumerate() {
            *selector = read(Layout::FIRST_SELECTOR + number)? as u16;
        }
        task.ldt = read(Layout::FIRST_SELECTOR + layout.segments)? as u16;
        if layout.size == 4 {
            task.cr3 = Some(self.load_system(base, tss::CR3, 4)?);
            task.trap = self.load_system(base, tss::TRAP, 1)? & 1 != 0;
        }
        Ok(task)
    }

    /// The part of a switch whose faults belong to the new task.
    fn start_task(&mut self, task: &Task, layout: Layout, cause: Cause) -> Result<(), Fault> {
        let loaded = self.load_task(task, layout);
        self.refresh();
        loaded?;
        if let Cause::Event(event) = cause
            && let Some(code) = event.error_code
        {
            self.push(layout.size, code.into())?;
        }
        self.entry_point(&self.state[SegReg::Cs], self.state.rip)?;
        if task.trap {
            self.pending_debug |= dr6::BT;
        }
        Ok(())
    }

    /// Loads the new task's registers. After a fault, all selectors are loaded but some segments
    /// are unusable.
    fn load_task(&mut self, task: &Task, layout: Layout) -> Result<(), Fault> {
        self.state.rip = task.rip;
        self.set_flags(rflags::DEFINED, task.flags);
        // Processors fill the upper halves with ones from a 16-bit TSS.
        let upper_half = if layout.size == 2 { 0xffff_0000 } else { 0 };
        for (register, value) in self.state.gpr.iter_mut().zip(task.registers) {
            *register = value | upper_half;
        }
        let selector = |register: SegReg| task.selectors[register as usize];
        let virtual_8086 = self.flag(VM);
        let cpl = rpl(selector(SegReg::Cs));
        self.state.segments = if virtual_8086 {
            task.selectors.map(virtual_segment)
        } else {
            task.selectors.map(|selector| null_segment(selector, cpl))
        };
        self.state.ldtr = null_segment(task.ldt, 0);
        self.refresh();

        if let Some(cr3) = task.cr3
            && self.state.cr0 & cr0::PG != 0
        {
            self.write_cr3(cr3)?;
        }
        if !is_null(task.ldt) {
            let table = self.system_segment(task.ldt, &[LDT], TS)?;
            if !table.attributes.present() {
                return Err(Fault::selector(TS, task.ldt));
            }
            self.state.ldtr = table;
        }
        if virtual_8086 {
            return Ok(());
        }
        let long = false;
        self.state[SegReg::Ss] = self.stack_segment(selector(SegReg::Ss), cpl, long, TS)?;
        let allowed = |code| same_ring(code, cpl);
        self.state[SegReg::Cs] = self.code_segment(selector(SegReg::Cs), TS, allowed)?;
        for register in SegReg::DATA {
            self.state[register] = self.data_segment(selector(register), cpl, TS)?;
        }
        Ok(())
    }
}
