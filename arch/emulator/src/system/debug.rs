//! Debug registers and breakpoints (SDM vol. 3, 18.2 and 18.3).
//!
//! A page with a breakpoint gets no TLB entry of the kind concerned, so no other access pays for a
//! check.

use vmm_x86::exception::DB;
use vmm_x86::paging::PAGE_SHIFT;
use vmm_x86::registers::{cr4, dr6, dr7};

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::memory::Direction;

// The values of a breakpoint's R/W field.
const EXECUTE: u64 = 0;
const WRITE: u64 = 1;
const PORT: u64 = 2;
const READ_WRITE: u64 = 3;

struct Breakpoint {
    number: u64,
    kind: u64,
    start: u64,
    length: u64,
}

impl Breakpoint {
    /// The breakpoint with this number, by its R/W and LEN fields in DR7.
    #[inline]
    fn new(number: u64, address: u64, dr7: u64) -> Self {
        const LENGTHS: [u64; 4] = [1, 2, 8, 4];
        let fields = dr7 >> (16 + 4 * number);
        let kind = fields & 3;
        let length = match kind {
            EXECUTE => 1,
            _ => LENGTHS[(fields >> 2 & 3) as usize],
        };
        Self {
            number,
            kind,
            start: address & !(length - 1),
            length,
        }
    }
}

impl Cpu {
    #[inline]
    fn enabled_breakpoints(&self) -> impl Iterator<Item = Breakpoint> + use<> {
        let control = self.state.dr7;
        let addresses = self.state.dr;
        let count = if control & dr7::ENABLES == 0 { 0 } else { 4 };
        (0..count)
            .filter(move |number| control >> (2 * number) & 3 != 0)
            .map(move |number| Breakpoint::new(number, addresses[number as usize], control))
    }

    /// The DR6 bits of the breakpoints of these kinds that a range touches.
    #[inline]
    fn hits(&self, kinds: &[u64], start: u64, length: usize) -> u64 {
        let touches = |at: &Breakpoint| {
            start.wrapping_sub(at.start) < at.length || at.start.wrapping_sub(start) < length as u64
        };
        self.enabled_breakpoints()
            .filter(|at| kinds.contains(&at.kind) && touches(at))
            .map(|at| 1 << at.number)
            .sum()
    }

    /// The linear addresses of the guest's instruction breakpoints.
    pub(crate) fn instruction_breakpoints(&self) -> impl Iterator<Item = u64> + use<> {
        self.enabled_breakpoints()
            .filter(|at| at.kind == EXECUTE)
            .map(|at| at.start)
    }

    #[inline]
    pub(crate) fn check_instruction_breakpoints(&mut self) -> Result<(), Fault> {
        match self.hits(&[EXECUTE], self.state.linear_rip(), 1) {
            0 => Ok(()),
            hits => Err(self.debug_exception(hits)),
        }
    }

    /// Whether the page of a linear address has a data breakpoint.
    #[inline]
    pub(crate) fn is_watched(&self, linear: u64) -> bool {
        self.enabled_breakpoints()
            .any(|at| at.kind & WRITE != 0 && at.start >> PAGE_SHIFT == linear >> PAGE_SHIFT)
    }

    #[inline]
    pub(crate) fn check_data_breakpoints(
        &mut self,
        linear: u64,
        length: usize,
        direction: Direction,
    ) {
        let kinds: &[u64] = match direction {
            Direction::Read => &[READ_WRITE],
            Direction::Write => &[WRITE, READ_WRITE],
        };
        let hits = self.hits(kinds, linear, length);
        self.pending_debug |= hits;
        self.leave_block |= hits != 0;
    }

    pub(super) fn check_port_breakpoints(&mut self, port: u16, size: usize) {
        if self.state.cr4 & cr4::DE != 0 {
            self.pending_debug |= self.hits(&[PORT], port.into(), size);
        }
    }

    /// Records the causes of a debug exception in DR6.
    pub(crate) fn debug_exception(&mut self, causes: u64) -> Fault {
        self.state.dr6 = self.state.dr6 & !dr6::HITS | causes;
        self.state.dr7 &= !dr7::GD;
        Fault::new(DB)
    }

    /// The number of the debug register that an operand names, after the checks that any access
    /// gets.
    fn debug_register(&mut self, number: u8) -> Result<usize, Fault> {
        let number = match number {
            4 | 5 if self.state.cr4 & cr4::DE == 0 => number + 2,
            0..=3 | 6 | 7 => number,
            _ => return Err(Fault::UD),
        };
        self.require_ring0()?;
        if self.state.dr7 & dr7::GD != 0 {
            Err(self.debug_exception(dr6::BD))
        } else {
            Ok(number.into())
        }
    }
}

pub(crate) fn read(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let value = match cpu.debug_register(insn.operands[1])? {
        6 => cpu.state.dr6,
        7 => cpu.state.dr7,
        number => cpu.state.dr[number],
    };
    cpu.set(insn, insn.size_of(0), value)
}

pub(crate) fn write(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let number = cpu.debug_register(insn.operands[0])?;
    let value = cpu.get(insn, 1, insn.size_of(1))?;
    match number {
        6 | 7 if value >> 32 != 0 => return Err(Fault::GP0),
        6 => cpu.state.dr6 = value & (dr6::HITS | dr6::BD | dr6::BS | dr6::BT) | dr6::FIXED,
        7 => cpu.state.dr7 = value & dr7::WRITABLE | dr7::FIXED,
        _ => cpu.state.dr[number] = value,
    }
    for at in cpu.enabled_breakpoints() {
        cpu.tlb.remove(at.start);
        cpu.leave_block = true;
    }
    Ok(())
}
