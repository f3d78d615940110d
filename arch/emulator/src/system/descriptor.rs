//! Reads descriptors and checks them for use in a segment register (SDM vol. 3, 5.6 to 5.8).

use vmm_x86::exception::{NP, SS, TS};
use vmm_x86::paging::is_canonical;
use vmm_x86::segment::{Attributes, Descriptor, SegReg, Segment, system_type};
use vmm_x86::state::Mode;

use crate::cpu::Cpu;
use crate::fault::Fault;
use crate::memory::stack::Stack;

/// The bit of a selector that chooses the LDT.
pub(super) const LOCAL: u16 = 4;
/// The offset in a descriptor of the byte with its type.
const ACCESS_BYTE: u64 = 5;

pub(super) const fn is_null(selector: u16) -> bool {
    selector & !3 == 0
}

pub(super) const fn rpl(selector: u16) -> u8 {
    selector as u8 & 3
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

    /// The 8 bytes at `extra` past the start of a descriptor, unless they are beyond the table's limit.
    pub(super) fn table_entry(
        &mut self,
        selector: u16,
        extra: u32,
    ) -> Result<Option<Descriptor>, Fault> {
        let ((base, limit), offset) = (self.table_of(selector), u32::from(selector & !7) + extra);
        (offset + 7 <= limit)
            .then(|| self.load_system(base, offset.into(), 8).map(Descriptor))
            .transpose()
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
        // The second half must not look like a descriptor.
        let upper = self
            .table_entry(selector, 8)?
            .filter(|upper| upper.attributes().0 & 0x1f == 0);
        upper
            .map(|upper| upper.0 << 32)
            .ok_or(Fault::selector(vector, selector))
    }

    /// Sets or clears bits of a descriptor's type in its table.
    pub(super) fn change_type(&mut self, selector: u16, bits: u16, on: bool) -> Result<(), Fault> {
        let (base, offset) = (
            self.table_of(selector).0,
            u64::from(selector & !7) + ACCESS_BYTE,
        );
        let byte = self.load_system(base, offset, 1)?;
        self.store_system(
            base,
            offset,
            1,
            if on {
                byte | u64::from(bits)
            } else {
                byte & !u64::from(bits)
            },
        )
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
            self.change_type(selector, Attributes::ACCESSED, true)?;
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
        if !attributes.is_readable()
            || !attributes.is_conforming() && attributes.dpl() < cpl.max(rpl(selector))
        {
            return Err(Fault::selector(vector, selector));
        }
        require_present(attributes, selector)?;
        self.accessed(selector, descriptor)
    }

    /// What a selector loads into SS for code at `cpl`, which is 64-bit code if `long`. A violation raises `vector`.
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

    /// The code segment that a selector names, if `allowed` accepts its DPL and whether it conforms. A violation
    /// raises `vector`.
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
        let entry = match self.is_long_code(code) {
            true => Some(offset).filter(|&offset| is_canonical(offset)),
            // Intel drops the upper half of a 64-bit offset, and AMD holds it against the limit.
            false => Some(if self.is_amd() {
                offset
            } else {
                offset & 0xffff_ffff
            })
            .filter(|&offset| offset <= code.limit.into()),
        };
        entry.ok_or(Fault::GP0)
    }

    /// Completes a far transfer. The CPL becomes the DPL of the stack's segment.
    #[inline]
    pub(super) fn enter(&mut self, mut code: Segment, rip: u64, stack: &Stack) {
        self.state[SegReg::Ss] = stack.segment;
        if self.has_descriptors() || self.state.mode() == Mode::Protected {
            code.selector = code.selector & !3 | u16::from(self.state.cpl());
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
            let pointer = self.tss_field(4 + 8 * slot, 8)?;
            return Ok(Stack::for_gate(
                null_segment(ring.into(), ring),
                pointer,
                true,
                Fault::SS0,
            ));
        }
        let size = if self.state.tr.attributes.kind() & !2 == system_type::TSS16 {
            2
        } else {
            4
        };
        let selector = self.tss_field((2 * slot + 2) * size, 2)? as u16;
        let pointer = self.tss_field((2 * slot + 1) * size, size as usize)?;
        let segment = self.stack_segment(selector, ring, false, TS)?;
        Ok(Stack::for_gate(
            segment,
            pointer,
            false,
            Fault::selector(SS, selector),
        ))
    }
}
