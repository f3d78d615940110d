//! Reads descriptors and checks them for use in a segment register (SDM vol. 3, 5.6 to 5.8).

use vmm_x86::exception::{NP, SS, TS};
use vmm_x86::paging::is_canonical;
use vmm_x86::segment::selector::{INDEX, LOCAL, RPL};
use vmm_x86::segment::{Attributes, Descriptor, SegReg, Segment, system_type};
use vmm_x86::state::Mode;
use vmm_x86::tss;

use crate::cpu::Cpu;
use crate::fault::Fault;
use crate::memory::stack::Stack;

/// The offset in a descriptor of the byte with its type.
const ACCESS_BYTE: u64 = 5;

pub(super) const fn is_null(selector: u16) -> bool {
    selector & !RPL == 0
}

pub(super) const fn rpl(selector: u16) -> u8 {
    (selector & RPL) as u8
}

/// Whether code at `cpl` can go on in a segment without changing rings.
#[inline]
pub(super) fn same_ring(code: Attributes, cpl: u8) -> bool {
    if code.is_conforming() {
        code.dpl() <= cpl
    } else {
        code.dpl() == cpl
    }
}

/// A segment register after a load of the null selector. For SS, `dpl` is the CPL.
pub(super) const fn null_segment(selector: u16, dpl: u8) -> Segment {
    Segment {
        base: 0,
        limit: 0,
        selector,
        attributes: Attributes(0).with_dpl(dpl),
    }
}

/// A segment register in virtual-8086 mode.
pub(super) const fn virtual_segment(selector: u16) -> Segment {
    Segment::real_mode(selector, Attributes::DATA16.with_dpl(3))
}

/// Raises #NP unless the segment or gate that `selector` names is present.
pub(super) fn require_present(attributes: Attributes, selector: u16) -> Result<(), Fault> {
    if attributes.present() {
        Ok(())
    } else {
        Err(Fault::selector(NP, selector))
    }
}

impl Cpu {
    /// The base and the limit of the table that a selector indexes.
    fn table_of(&self, selector: u16) -> (u64, u32) {
        match selector & LOCAL {
            0 => (self.state.gdtr.base, self.state.gdtr.limit.into()),
            _ if self.state.ldtr.attributes.present() => {
                (self.state.ldtr.base, self.state.ldtr.limit)
            }
            _ => (0, 0),
        }
    }

    /// The 8 bytes at `extra` past the start of a descriptor, unless they are beyond the table's
    /// limit.
    pub(super) fn table_entry(
        &mut self,
        selector: u16,
        extra: u32,
    ) -> Result<Option<Descriptor>, Fault> {
        let (base, limit) = self.table_of(selector);
        let offset = u32::from(selector & INDEX) + extra;
        if offset + 7 > limit {
            return Ok(None);
        }
        let entry = self.load_system(base, offset.into(), 8)?;
        Ok(Some(Descriptor(entry)))
    }

    /// The descriptor that a selector names. A null one, or one beyond the limit, raises `vector`.
    pub(super) fn descriptor(&mut self, selector: u16, vector: u8) -> Result<Descriptor, Fault> {
        let entry = if is_null(selector) {
            None
        } else {
            self.table_entry(selector, 0)?
        };
        entry.ok_or(Fault::selector(vector, selector))
    }

    /// Bits 32 to 63 of the address in a system descriptor, which are zero outside IA-32e mode.
    pub(super) fn upper_address(&mut self, selector: u16, vector: u8) -> Result<u64, Fault> {
        if !self.is_ia32e() {
            return Ok(0);
        }
        match self.table_entry(selector, 8)? {
            // The second half must not look like a descriptor.
            Some(upper) if upper.attributes().system_type() == Some(0) => Ok(upper.0 << 32),
            _ => Err(Fault::selector(vector, selector)),
        }
    }

    /// Sets bits of a descriptor's type in its table.
    pub(super) fn set_type_bits(&mut self, selector: u16, bits: u16) -> Result<(), Fault> {
        self.change_type(selector, |byte| byte | u64::from(bits))
    }

    /// Clears bits of a descriptor's type in its table.
    pub(super) fn clear_type_bits(&mut self, selector: u16, bits: u16) -> Result<(), Fault> {
        self.change_type(selector, |byte| byte & !u64::from(bits))
    }

    fn change_type(&mut self, selector: u16, change: impl FnOnce(u64) -> u64) -> Result<(), Fault> {
        let (base, _) = self.table_of(selector);
        let offset = u64::from(selector & INDEX) + ACCESS_BYTE;
        let byte = self.load_system(base, offset, 1)?;
        self.store_system(base, offset, 1, change(byte))
    }

    /// The segment of a descriptor that has passed its checks. Marks it accessed.
    #[inline]
    pub(super) fn accessed(
        &mut self,
        selector: u16,
        descriptor: Descriptor,
    ) -> Result<Segment, Fault> {
        let mut segment = descriptor.segment(selector);
        if !segment.attributes.has(Attributes::ACCESSED) {
            self.set_type_bits(selector, Attributes::ACCESSED)?;
            segment.attributes.0 |= Attributes::ACCESSED;
        }
        Ok(segment)
    }

    /// What a selector loads into DS, ES, FS or GS. A violation raises `vector`.
    pub(super) fn data_segment(
        &mut self,
        selector: u16,
        cpl: u8,
        vector: u8,
    ) -> Result<Segment, Fault> {
        if is_null(selector) {
            return Ok(null_segment(selector, 0));
        }
        let descriptor = self.descriptor(selector, vector)?;
        let attributes = descriptor.attributes();
        let in_reach = attributes.is_conforming() || attributes.dpl() >= cpl.max(rpl(selector));
        if !attributes.is_readable() || !in_reach {
            return Err(Fault::selector(vector, selector));
        }
        require_present(attributes, selector)?;
        self.accessed(selector, descriptor)
    }

    /// What a selector loads into SS for code at `cpl`, which is 64-bit code if `long`. A violation
    /// raises `vector`.
    pub(super) fn stack_segment(
        &mut self,
        selector: u16,
        cpl: u8,
        long: bool,
        vector: u8,
    ) -> Result<Segment, Fault> {
        if is_null(selector) && long && cpl != 3 && rpl(selector) == cpl {
            return Ok(null_segment(selector, cpl));
        }
        let descriptor = self.descriptor(selector, vector)?;
        let attributes = descriptor.attributes();
        if rpl(selector) != cpl || !attributes.is_writable() || attributes.dpl() != cpl {
            return Err(Fault::selector(vector, selector));
        }
        if !attributes.present() {
            return Err(Fault::selector(SS, selector));
        }
        self.accessed(selector, descriptor)
    }

    /// The code segment that a selector names, if `allowed` accepts its DPL and whether it
    /// conforms. A violation raises `vector`.
    #[inline]
    pub(super) fn code_segment(
        &mut self,
        selector: u16,
        vector: u8,
        allowed: impl FnOnce(Attributes) -> bool,
    ) -> Result<Segment, Fault> {
        let descriptor = self.descriptor(selector, vector)?;
        let attributes = descriptor.attributes();
        let reserved_size = self.is_ia32e() && attributes.has(Attributes::LONG | Attributes::BIG);
        if !attributes.is_code() || reserved_size || !allowed(attributes) {
            return Err(Fault::selector(vector, selector));
        }
        require_present(attributes, selector)?;
        self.accessed(selector, descriptor)
    }

    /// What a selector loads into a segment register in real or virtual-8086 mode.
    pub(super) fn real_segment(&self, register: SegReg, selector: u16) -> Segment {
        if self.derived.mode == Mode::Virtual8086 {
            return virtual_segment(selector);
        }
        // The limit and the size stay, which is what "unreal mode" relies on.
        let old = self.state[register];
        let usable = if old.attributes.present() {
            old
        } else {
            Segment::real_mode(0, Attributes::DATA16)
        };
        Segment {
            selector,
            base: u64::from(selector) << 4,
            ..usable
        }
    }

    /// Whether a code segment would run in 64-bit mode.
    pub(super) fn is_long_code(&self, code: &Segment) -> bool {
        self.is_ia32e() && code.attributes.has(Attributes::LONG)
    }

    /// The RIP that `offset` gives in a code segment. Raises #GP(0) if it lies outside.
    pub(super) fn entry_point(&self, code: &Segment, offset: u64) -> Result<u64, Fault> {
        if self.is_long_code(code) {
            if !is_canonical(offset) {
                return Err(Fault::GP0);
            }
            return Ok(offset);
        }
        // Intel drops the upper half of a 64-bit offset, and AMD holds it against the limit.
        let offset = if self.is_amd() {
            offset
        } else {
            offset & 0xffff_ffff
        };
        if offset > code.limit.into() {
            return Err(Fault::GP0);
        }
        Ok(offset)
    }

    /// Completes a far transfer. The CPL becomes the DPL of the stack's segment.
    #[inline]
    pub(super) fn enter(&mut self, mut code: Segment, rip: u64, stack: &Stack) {
        self.state[SegReg::Ss] = stack.segment;
        if self.has_descriptors() || self.state.mode() == Mode::Protected {
            code.selector = code.selector & !RPL | u16::from(self.state.cpl());
        }
        self.state[SegReg::Cs] = code;
        self.state.rip = rip;
        stack.commit(self);
        self.refresh();
    }

    /// Reads a field of the current TSS. One beyond its limit raises #TS.
    pub(super) fn tss_field(&mut self, offset: u64, size: usize) -> Result<u64, Fault> {
        if offset + size as u64 - 1 > self.state.tr.limit.into() {
            return Err(Fault::selector(TS, self.state.tr.selector));
        }
        self.load_system(self.state.tr.base, offset, size)
    }

    /// The stack that the TSS holds for an inner ring.
    pub(super) fn inner_stack(&mut self, ring: u8) -> Result<Stack, Fault> {
        let slot = u64::from(ring);
        if self.is_ia32e() {
            let pointer = self.tss_field(tss::RSP0 + 8 * slot, 8)?;
            let segment = null_segment(ring.into(), ring);
            return Ok(Stack::for_long_gate(segment, pointer));
        }
        let size = match self.state.tr.attributes.kind() {
            system_type::TSS16 | system_type::TSS16_BUSY => 2,
            _ => 4,
        };
        // After the link to the previous task, each ring has a field for its pointer and one for
        // its selector.
        let pointer_field = (1 + 2 * slot) * size;
        let selector = self.tss_field(pointer_field + size, 2)? as u16;
        let pointer = self.tss_field(pointer_field, size as usize)?;
        let long = false;
        let segment = self.stack_segment(selector, ring, long, TS)?;
        let overflow = Fault::selector(SS, selector);
        Ok(Stack::for_gate(segment, pointer, long, overflow))
    }
}
