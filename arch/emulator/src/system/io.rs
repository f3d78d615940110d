//! Port I/O and its protection (SDM vol. 1, 19.5).

use vmm_x86::registers::gpr::RAX;
use vmm_x86::segment::system_type::{TSS, TSS_BUSY};
use vmm_x86::state::Mode;
use vmm_x86::tss;

use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;

impl Cpu {
    /// The offset of the I/O bitmap in the current TSS. Raises #GP(0) if it can have none.
    pub(super) fn io_bitmap(&mut self) -> Result<u64, Fault> {
        match self.state.tr.attributes.kind() {
            TSS | TSS_BUSY => self.io_bitmap_bits(tss::IO_MAP_BASE, 2),
            _ => Err(Fault::GP0),
        }
    }

    /// Reads from the current TSS. Beyond its limit, permission is denied with #GP(0).
    pub(super) fn io_bitmap_bits(&mut self, offset: u64, size: usize) -> Result<u64, Fault> {
        if offset + size as u64 - 1 > self.state.tr.limit.into() {
            return Err(Fault::GP0);
        }
        self.load_system(self.state.tr.base, offset, size)
    }

    pub(crate) fn check_port(&mut self, port: u16, size: usize) -> Result<(), Fault> {
        if self.derived.mode != Mode::Virtual8086 && self.state.cpl() <= self.iopl() {
            return Ok(());
        }
        let offset = self.io_bitmap()? + u64::from(port / 8);
        let denied = self.io_bitmap_bits(offset, 2)? >> (port % 8);
        let touched = (1 << size) - 1;
        if denied & touched == 0 {
            Ok(())
        } else {
            Err(Fault::GP0)
        }
    }

    pub(crate) fn read_port(&mut self, port: u16, size: usize) -> u64 {
        let mut data = [0; 8];
        self.platform.port_read(port, &mut data[..size]);
        self.finish_port_access(port, size);
        u64::from_le_bytes(data)
    }

    pub(crate) fn write_port(&mut self, port: u16, size: usize, value: u64) {
        self.platform.port_write(port, &value.to_le_bytes()[..size]);
        self.finish_port_access(port, size);
    }

    fn finish_port_access(&mut self, port: u16, size: usize) {
        self.check_port_breakpoints(port, size);
        // The device may have raised an interrupt.
        self.leave_block = true;
    }
}

pub(crate) fn input(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let port = cpu.get(insn, 1, 2)? as u16;
    let size = insn.size_of(0);
    cpu.check_port(port, size)?;
    let value = cpu.read_port(port, size);
    cpu.set_register(RAX, size, value);
    Ok(())
}

pub(crate) fn output(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let port = cpu.get(insn, 0, 2)? as u16;
    let size = insn.size_of(1);
    cpu.check_port(port, size)?;
    cpu.write_port(port, size, cpu.state.gpr[RAX]);
    Ok(())
}
