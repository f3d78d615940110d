//! Segment registers, descriptors and gates (SDM vol. 3, chapter 3).
#![allow(
    clippy::cast_possible_truncation,
    reason = "casts cut fields out of descriptors"
)]

use crate::paging::{PAGE_OFFSET, PAGE_SHIFT};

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

/// The fields of a selector (SDM vol. 3, 3.4.2).
pub mod selector {
    /// The requested privilege level.
    pub const RPL: u16 = 3;
    /// The table indicator: the descriptor is in the LDT.
    pub const LOCAL: u16 = 4;
    /// The index, which in place is the descriptor's offset in its table.
    pub const INDEX: u16 = !7;
}

/// Types of system descriptors (SDM vol. 3, table 3-2). IA-32e mode widens the 32-bit ones to 64
/// bits.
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
    const DPL_SHIFT: u32 = 5;
    const DPL: u16 = 3 << Self::DPL_SHIFT;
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
        (self.0 >> Self::DPL_SHIFT) as u8 & 3
    }

    /// The same attributes at another privilege level.
    pub const fn with_dpl(self, dpl: u8) -> Self {
        Self(self.0 & !Self::DPL | (dpl as u16 & 3) << Self::DPL_SHIFT)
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

    /// The descriptor that loads as this segment. In IA-32e mode, a system segment's is followed by
    /// `base >> 32`.
    pub const fn descriptor(&self) -> Descriptor {
        let mut limit = self.limit as u64;
        if self.attributes.has(Attributes::GRANULAR) {
            limit >>= PAGE_SHIFT;
        }
        Descriptor(
            LIMIT_LOW.place(limit)
                | LIMIT_HIGH.place(limit >> LIMIT_LOW.width)
                | BASE_LOW.place(self.base)
                | BASE_HIGH.place(self.base >> BASE_LOW.width)
                | ATTRIBUTES.place(self.attributes.0 as u64),
        )
    }
}

/// A field of a descriptor.
#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    width: u32,
}

impl Field {
    const fn bits(low: u32, high: u32) -> Self {
        Self {
            shift: low,
            width: high - low + 1,
        }
    }

    #[inline(always)]
    const fn mask(self) -> u64 {
        (1 << self.width) - 1
    }

    #[inline(always)]
    const fn of(self, descriptor: Descriptor) -> u64 {
        descriptor.0 >> self.shift & self.mask()
    }

    /// The descriptor's bits that hold as much of `value` as fits.
    const fn place(self, value: u64) -> u64 {
        (value & self.mask()) << self.shift
    }
}

// A segment descriptor (SDM vol. 3, figure 3-8).
const LIMIT_LOW: Field = Field::bits(0, 15);
const BASE_LOW: Field = Field::bits(16, 39);
const ATTRIBUTES: Field = Field::bits(40, 55);
const LIMIT_HIGH: Field = Field::bits(48, 51);
const BASE_HIGH: Field = Field::bits(56, 63);

// A gate (SDM vol. 3, figures 5-8 and 6-8).
const OFFSET_LOW: Field = Field::bits(0, 15);
const SELECTOR: Field = Field::bits(16, 31);
const PARAMETER_COUNT: Field = Field::bits(32, 36);
const IST: Field = Field::bits(32, 34);
const OFFSET_HIGH: Field = Field::bits(48, 63);

/// An entry of the GDT, an LDT or the IDT, or the first half of a 16-byte one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Descriptor(pub u64);

impl Descriptor {
    /// Type, privilege and size.
    #[inline]
    pub const fn attributes(self) -> Attributes {
        let without_limit = Self(self.0 & !(LIMIT_HIGH.mask() << LIMIT_HIGH.shift));
        Attributes(ATTRIBUTES.of(without_limit) as u16)
    }

    /// A segment's limit, in bytes.
    #[inline]
    pub const fn limit(self) -> u32 {
        let limit = (LIMIT_HIGH.of(self) << LIMIT_LOW.width | LIMIT_LOW.of(self)) as u32;
        if self.attributes().has(Attributes::GRANULAR) {
            limit << PAGE_SHIFT | PAGE_OFFSET as u32
        } else {
            limit
        }
    }

    /// The segment that `selector` loads from this descriptor.
    #[inline]
    pub const fn segment(self, selector: u16) -> Segment {
        let base = BASE_HIGH.of(self) << BASE_LOW.width | BASE_LOW.of(self);
        Segment {
            base,
            limit: self.limit(),
            selector,
            attributes: self.attributes(),
        }
    }

    /// The selector that a gate leads to.
    #[inline]
    pub const fn gate_selector(self) -> u16 {
        SELECTOR.of(self) as u16
    }

    /// The low 32 bits of the offset that a gate leads to.
    #[inline]
    pub const fn gate_offset(self) -> u64 {
        OFFSET_HIGH.of(self) << OFFSET_LOW.width | OFFSET_LOW.of(self)
    }

    /// The number of stack slots that a call gate copies.
    pub const fn gate_parameters(self) -> u64 {
        PARAMETER_COUNT.of(self)
    }

    /// A 64-bit interrupt gate's index into the interrupt stack table.
    #[inline]
    pub const fn gate_ist(self) -> u64 {
        IST.of(self)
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
