//! Instructions that load, store and inspect descriptor tables.

use iced_x86::Mnemonic as M;
use vmm_x86::exception::GP;
use vmm_x86::paging::is_canonical;
use vmm_x86::registers::{cr4, rflags};
use vmm_x86::segment::selector::LOCAL;
use vmm_x86::segment::system_type::{
    CALL_GATE, CALL_GATE16, LDT, TASK_GATE, TSS, TSS_BUSY, TSS16, TSS16_BUSY,
};
use vmm_x86::segment::{Attributes, DescriptorTable, Segment};

use super::descriptor::{is_null, null_segment, require_present, rpl};
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::memory::Direction;

/// The size of the limit in memory, which the base follows.
const LIMIT_SIZE: usize = 2;
/// The bits that LAR gives of a descriptor's upper half.
const ACCESS_RIGHTS: u64 = 0x00ff_ff00;

impl Cpu {
    /// Raises #GP(0) if CR4.UMIP keeps system state from the current ring.
    pub(super) fn check_umip(&self) -> Result<(), Fault> {
        if self.state.cr4 & cr4::UMIP != 0 {
            self.require_ring0()
        } else {
            Ok(())
        }
    }

    fn require_descriptors(&self) -> Result<(), Fault> {
        if self.has_descriptors() {
            Ok(())
        } else {
            Err(Fault::UD)
        }
    }

    /// The system segment that a selector names in the GDT, if it is of one of `kinds`. A violation
    /// raises `vector`.
    pub(super) fn system_segment(
        &mut self,
        selector: u16,
        kinds: &[u8],
        vector: u8,
    ) -> Result<Segment, Fault> {
        let invalid = Fault::selector(vector, selector);
        if selector & LOCAL != 0 {
            return Err(invalid);
        }
        let mut segment = self.descriptor(selector, vector)?.segment(selector);
        let kind = segment.attributes.system_type();
        if !kind.is_some_and(|kind| kinds.contains(&kind)) {
            return Err(invalid);
        }
        segment.base |= self.upper_address(selector, vector)?;
        if segment.attributes.present() && !is_canonical(segment.base) {
            Err(invalid)
        } else {
            Ok(segment)
        }
    }
}

/// LGDT and LIDT.
pub(crate) fn load_table(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_ring0()?;
    let offset = cpu.offset(insn);
    let limit = cpu.load(insn.segment, offset, LIMIT_SIZE)? as u16;
    let base_offset = offset.wrapping_add(LIMIT_SIZE as u64) & insn.address_mask();
    let base = cpu.load(insn.segment, base_offset, cpu.register_size())?;
    if !is_canonical(base) {
        return Err(Fault::GP0);
    }
    let base = if insn.size == 2 && !cpu.is_long() {
        base & 0xff_ffff
    } else {
        base
    };
    let table = DescriptorTable { base, limit };
    match insn.raw.mnemonic() {
        M::Lgdt => cpu.state.gdtr = table,
        _ => cpu.state.idtr = table,
    }
    Ok(())
}

/// SGDT and SIDT.
pub(crate) fn store_table(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.check_umip()?;
    let table = if insn.raw.mnemonic() == M::Sgdt {
        cpu.state.gdtr
    } else {
        cpu.state.idtr
    };
    let offset = cpu.offset(insn);
    let base_size = cpu.register_size();
    let size = LIMIT_SIZE + base_size;
    let linear = cpu.linear(insn.segment, offset, size, Direction::Write)?;
    cpu.check_alignment(linear.wrapping_add(LIMIT_SIZE as u64), base_size)?;
    let mut image = [0; LIMIT_SIZE + 8];
    image[..LIMIT_SIZE].copy_from_slice(&table.limit.to_le_bytes());
    image[LIMIT_SIZE..].copy_from_slice(&table.base.to_le_bytes());
    cpu.write_bytes(insn.segment, offset, &image[..size])
}

/// LLDT and LTR.
pub(crate) fn load_system_segment(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_descriptors()?;
    cpu.require_ring0()?;
    let selector = cpu.get(insn, 0, 2)? as u16;
    let kinds: &[u8] = match insn.raw.mnemonic() {
        M::Lldt if is_null(selector) => {
            cpu.state.ldtr = null_segment(selector, 0);
            return Ok(());
        }
        M::Lldt => &[LDT],
        _ if cpu.is_ia32e() => &[TSS],
        _ => &[TSS, TSS16],
    };
    let mut segment = cpu.system_segment(selector, kinds, GP)?;
    require_present(segment.attributes, selector)?;
    if insn.raw.mnemonic() == M::Lldt {
        cpu.state.ldtr = segment;
    } else {
        cpu.set_type_bits(selector, Attributes::READ_WRITE)?;
        segment.attributes.0 |= Attributes::READ_WRITE;
        cpu.state.tr = segment;
    }
    Ok(())
}

/// SLDT and STR.
pub(crate) fn store_system_selector(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_descriptors()?;
    cpu.check_umip()?;
    let segment = if insn.raw.mnemonic() == M::Sldt {
        cpu.state.ldtr
    } else {
        cpu.state.tr
    };
    cpu.store_word(insn, segment.selector.into())
}

/// LAR, LSL, VERR and VERW, which answer in ZF where a load would fault.
pub(crate) fn inspect(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    cpu.require_descriptors()?;
    let mnemonic = insn.raw.mnemonic();
    let operand = match mnemonic {
        M::Lar | M::Lsl => 1,
        _ => 0,
    };
    let selector = cpu.get(insn, operand, 2)? as u16;
    let entry = if is_null(selector) {
        None
    } else {
        cpu.table_entry(selector, 0)?
    };
    let visible = entry.filter(|descriptor| {
        let attributes = descriptor.attributes();
        let suitable = match (mnemonic, attributes.system_type()) {
            (M::Verr, _) => attributes.is_readable(),
            (M::Verw, _) => attributes.is_writable(),
            (_, None | Some(LDT | TSS | TSS_BUSY)) | (M::Lar, Some(CALL_GATE)) => true,
            (_, Some(TSS16 | TSS16_BUSY)) | (M::Lar, Some(CALL_GATE16 | TASK_GATE)) => {
                !cpu.is_ia32e()
            }
            _ => false,
        };
        let ring = cpu.state.cpl().max(rpl(selector));
        suitable && (attributes.is_conforming() || attributes.dpl() >= ring)
    });
    cpu.set_flag(rflags::ZF, visible.is_some());
    match (mnemonic, visible) {
        (M::Lar, Some(descriptor)) => {
            cpu.set(insn, insn.size_of(0), descriptor.0 >> 32 & ACCESS_RIGHTS)
        }
        (M::Lsl, Some(descriptor)) => cpu.set(insn, insn.size_of(0), descriptor.limit().into()),
        _ => Ok(()),
    }
}
