//! Segment registers, descriptors and gates (SDM vol. 3, chapter 3).
#![allow(
    clippy::cast_possible_truncation,
    reason = "casts cut fields out of descriptors"
)]

/// A segment register, in encoding order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant bears its name in the SDM")]
#[repr(u8)]
pub enum SegReg {
    Es,
    Cs,
    Ss,
    Ds,
    Fs,
    Gs,
}

impl SegReg {
    /// Every segment register, in encoding order.
    pub const ALL: [Self; 6] = [Self::Es, Self::Cs, Self::Ss, Self::Ds, Self::Fs, Self::Gs];
    /// The registers that may hold a null selector in every mode.
    pub const DATA: [Self; 4] = [Self::Es, Self::Ds, Self::Fs, Self::Gs];
}

/// Types of system descriptors (SDM vol. 3, table 3-2). IA-32e mode widens the 32-bit ones to 64 bits.
#[allow(missing_docs, reason = "each constant bears its name in the SDM")]
pub mod system_type {
    pub const TSS16: u8 = 1;
    pub const LDT: u8 = 2;
    pub const TSS16_BUSY: u8 = 3;
    pub const CALL_GATE16: u8 = 4;
    pub const TASK_GATE: u8 = 5;
    pub const INTERRUPT_GATE16: u8 = 6;
    pub const TRAP_GATE16: u8 = 7;
    pub const TSS: u8 = 9;
    pub const TSS_BUSY: u8 = 11;
    pub const CALL_GATE: u8 = 12;
    pub const INTERRUPT_GATE: u8 = 14;
    pub const TRAP_GATE: u8 = 15;
}

/// Bits 40 to 55 of a descriptor, with the four bits of the limit among them cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Attributes(pub u16);

impl Attributes {
    /// Type bit 0 of a code or data segment.
    pub const ACCESSED: u16 = 1 << 0;
    /// Type bit 1: a data segment is writable, a code segment readable, a TSS busy.
    pub const READ_WRITE: u16 = 1 << 1;
    /// Type bit 2: a data segment expands down, a code segment conforms.
    pub const DOWN_CONFORMING: u16 = 1 << 2;
    /// Type bit 3 of a code or data segment.
    pub const CODE: u16 = 1 << 3;
    /// The S flag: not a system descriptor.
    pub const CODE_OR_DATA: u16 = 1 << 4;
    /// The P flag. A segment register without it is unusable, as after a load of the null selector.
    pub const PRESENT: u16 = 1 << 7;
    /// The AVL flag.
    pub const AVAILABLE: u16 = 1 << 12;
    /// The L flag.
    pub const LONG: u16 = 1 << 13;
    /// The D/B flag.
    pub const BIG: u16 = 1 << 14;
    /// The G flag.
    pub const GRANULAR: u16 = 1 << 15;

    /// Readable 16-bit code at ring 0.
    pub const CODE16: Self = Self(0x009b);
    /// Writable 16-bit data at ring 0.
    pub const DATA16: Self = Self(0x0093);
    /// Readable 32-bit code at ring 0, with page granularity.
    pub const CODE32: Self = Self(0xc09b);
    /// Writable 32-bit data at ring 0, with page granularity.
    pub const DATA32: Self = Self(0xc093);
    /// 64-bit code at ring 0.
    pub const CODE64: Self = Self(0xa09b);

    /// A present system segment of one of the types in [`system_type`].
    pub const fn system(kind: u8) -> Self {
        Self(Self::PRESENT | kind as u16)
    }

    /// Whether all of `bits` are set.
    #[inline]
    pub const fn has(self, bits: u16) -> bool {
        self.0 & bits == bits
    }

    /// The type field.
    pub const fn kind(self) -> u8 {
        self.0 as u8 & 0xf
    }

    /// The type field, if this is a system descriptor.
    pub const fn system_type(self) -> Option<u8> {
        if self.has(Self::CODE_OR_DATA) {
            None
        } else {
            Some(self.kind())
        }
    }

    /// The descriptor privilege level.
    #[inline]
    pub const fn dpl(self) -> u8 {
        (self.0 >> 5) as u8 & 3
    }

    /// The same attributes at another privilege level.
    pub const fn with_dpl(self, dpl: u8) -> Self {
        Self(self.0 & !0x60 | (dpl as u16 & 3) << 5)
    }

    /// The P flag.
    pub const fn present(self) -> bool {
        self.has(Self::PRESENT)
    }

    /// Whether this is a code segment.
    pub const fn is_code(self) -> bool {
        self.has(Self::CODE_OR_DATA | Self::CODE)
    }

    /// Whether this is a data segment.
    pub const fn is_data(self) -> bool {
        self.has(Self::CODE_OR_DATA) && !self.has(Self::CODE)
    }

    /// Whether this is a conforming code segment.
    pub const fn is_conforming(self) -> bool {
        self.is_code() && self.has(Self::DOWN_CONFORMING)
    }

    /// Whether this is a data segment that expands down.
    pub const fn expands_down(self) -> bool {
        self.is_data() && self.has(Self::DOWN_CONFORMING)
    }

    /// Whether this is a data segment or a readable code segment.
    pub const fn is_readable(self) -> bool {
        self.is_data() || self.is_code() && self.has(Self::READ_WRITE)
    }

    /// Whether this is a writable data segment.
    pub const fn is_writable(self) -> bool {
        self.is_data() && self.has(Self::READ_WRITE)
    }
}

/// A segment register with its hidden part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Segment {
    /// The linear address of offset zero.
    pub base: u64,
    /// The last offset, in bytes whatever the granularity.
    pub limit: u32,
    /// The visible part.
    pub selector: u16,
    /// Type, privilege and size.
    pub attributes: Attributes,
}

impl Segment {
    /// A 4 GiB segment based at zero.
    pub const fn flat(selector: u16, attributes: Attributes) -> Self {
        Self {
            base: 0,
            limit: u32::MAX,
            selector,
            attributes,
        }
    }

    /// A 64 KiB segment based at 16 times its selector.
    pub const fn real_mode(selector: u16, attributes: Attributes) -> Self {
        Self {
            base: (selector as u64) << 4,
            limit: 0xffff,
            selector,
            attributes,
        }
    }

    /// The descriptor that loads as this segment. In IA-32e mode, a system segment's is followed by `base >> 32`.
    pub const fn descriptor(&self) -> Descriptor {
        let limit = if self.attributes.has(Attributes::GRANULAR) {
            self.limit >> 12
        } else {
            self.limit
        } as u64;
        let base = (self.base & 0xff_ffff) << 16 | (self.base >> 24 & 0xff) << 56;
        Descriptor(
            limit & 0xffff | (limit >> 16 & 0xf) << 48 | base | (self.attributes.0 as u64) << 40,
        )
    }
}

/// An entry of the GDT, an LDT or the IDT, or the first half of a 16-byte one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Descriptor(pub u64);

impl Descriptor {
    /// Type, privilege and size.
    pub const fn attributes(self) -> Attributes {
        Attributes((self.0 >> 40) as u16 & 0xf0ff)
    }

    /// A segment's limit, in bytes.
    pub const fn limit(self) -> u32 {
        let limit = (self.0 & 0xffff | self.0 >> 32 & 0xf_0000) as u32;
        if self.attributes().has(Attributes::GRANULAR) {
            limit << 12 | 0xfff
        } else {
            limit
        }
    }

    /// The segment that `selector` loads from this descriptor.
    pub const fn segment(self, selector: u16) -> Segment {
        let base = self.0 >> 16 & 0xff_ffff | self.0 >> 32 & 0xff00_0000;
        Segment {
            base,
            limit: self.limit(),
            selector,
            attributes: self.attributes(),
        }
    }

    /// The selector that a gate leads to.
    pub const fn gate_selector(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// The low 32 bits of the offset that a gate leads to.
    pub const fn gate_offset(self) -> u64 {
        self.0 & 0xffff | self.0 >> 32 & 0xffff_0000
    }

    /// The number of stack slots that a call gate copies.
    pub const fn gate_parameters(self) -> u64 {
        self.0 >> 32 & 0x1f
    }

    /// A 64-bit interrupt gate's index into the interrupt stack table.
    pub const fn gate_ist(self) -> u64 {
        self.0 >> 32 & 7
    }
}

/// GDTR or IDTR.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DescriptorTable {
    /// The table's linear address.
    pub base: u64,
    /// The offset of its last byte.
    pub limit: u16,
}
