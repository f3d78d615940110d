//! The state of one processor, in a form that belongs to neither engine.

use std::ops::{Index, IndexMut};

use crate::fpu::FpuState;
use crate::msr;
use crate::registers::{cr0, dr6, dr7, efer, gpr, rflags, xcr0};
use crate::segment::{Attributes, DescriptorTable, SegReg, Segment, system_type};

/// The operating mode (SDM vol. 3, 2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Real-address mode.
    Real,
    /// Virtual-8086 mode.
    Virtual8086,
    /// Protected mode outside IA-32e mode.
    Protected,
    /// IA-32e mode with a 16-bit or 32-bit code segment.
    Compatibility,
    /// IA-32e mode with a 64-bit code segment.
    Long,
}

/// The instruction whose successor interrupts may not precede (SDM vol. 3, 6.8.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum InterruptShadow {
    /// Nothing holds interrupts back.
    #[default]
    None,
    /// STI has just set IF.
    Sti,
    /// MOV or POP has just loaded SS, which holds debug exceptions back too.
    MovSs,
}

/// The model-specific registers that instructions other than RDMSR and WRMSR use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "each field bears its name in the SDM")]
pub struct Msrs {
    pub sysenter_cs: u64,
    pub sysenter_esp: u64,
    pub sysenter_eip: u64,
    pub star: u64,
    pub lstar: u64,
    pub cstar: u64,
    pub fmask: u64,
    pub kernel_gs_base: u64,
    pub tsc_aux: u64,
    pub pat: u64,
}

impl Msrs {
    /// Each register with its number.
    pub fn by_number(&mut self) -> [(u32, &mut u64); 10] {
        [
            (msr::SYSENTER_CS, &mut self.sysenter_cs),
            (msr::SYSENTER_ESP, &mut self.sysenter_esp),
            (msr::SYSENTER_EIP, &mut self.sysenter_eip),
            (msr::STAR, &mut self.star),
            (msr::LSTAR, &mut self.lstar),
            (msr::CSTAR, &mut self.cstar),
            (msr::FMASK, &mut self.fmask),
            (msr::KERNEL_GS_BASE, &mut self.kernel_gs_base),
            (msr::PAT, &mut self.pat),
            (msr::TSC_AUX, &mut self.tsc_aux),
        ]
    }
}

/// The architectural state of a processor. The local APIC (with CR8) and the TSC belong to the
/// engine.
///
/// Index it by [`SegReg`] to reach a segment register.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each field bears its name in the SDM")]
#[repr(C)]
pub struct CpuState {
    /// Indexed by the constants of [`gpr`].
    pub gpr: [u64; 16],
    pub rip: u64,
    pub rflags: u64,
    pub segments: [Segment; 6],
    pub ldtr: Segment,
    pub tr: Segment,
    pub gdtr: DescriptorTable,
    pub idtr: DescriptorTable,
    pub cr0: u64,
    pub cr2: u64,
    pub cr3: u64,
    pub cr4: u64,
    pub efer: u64,
    pub xcr0: u64,
    /// The four entries that PAE paging reads when CR3 is loaded.
    pub pdptes: [u64; 4],
    /// DR0 to DR3.
    pub dr: [u64; 4],
    pub dr6: u64,
    pub dr7: u64,
    pub msrs: Msrs,
    pub interrupt_shadow: InterruptShadow,
    /// Set from the delivery of an NMI until the next IRET.
    pub nmi_blocked: bool,
    pub fpu: FpuState,
}

impl CpuState {
    /// The state after a reset (SDM vol. 3, table 10-1). `signature` is EAX of CPUID leaf 1.
    pub fn reset(signature: u32) -> Self {
        let mut registers = [0; 16];
        registers[gpr::RDX] = signature.into();
        let mut segments = [Segment::real_mode(0, Attributes::DATA16); 6];
        segments[SegReg::Cs as usize] = Segment {
            base: 0xffff_0000,
            ..Segment::real_mode(0xf000, Attributes::CODE16)
        };
        let table = DescriptorTable {
            base: 0,
            limit: 0xffff,
        };
        Self {
            gpr: registers,
            rip: 0xfff0,
            rflags: rflags::FIXED,
            segments,
            ldtr: Segment::real_mode(0, Attributes::system(system_type::LDT)),
            tr: Segment::real_mode(0, Attributes::system(system_type::TSS_BUSY)),
            gdtr: table,
            idtr: table,
            cr0: cr0::CD | cr0::NW | cr0::ET,
            cr2: 0,
            cr3: 0,
            cr4: 0,
            efer: 0,
            xcr0: xcr0::X87,
            pdptes: [0; 4],
            dr: [0; 4],
            dr6: dr6::FIXED,
            dr7: dr7::FIXED,
            msrs: Msrs {
                pat: msr::PAT_RESET,
                ..Msrs::default()
            },
            interrupt_shadow: InterruptShadow::None,
            nmi_blocked: false,
            fpu: FpuState::default(),
        }
    }

    /// The current operating mode.
    #[inline]
    pub fn mode(&self) -> Mode {
        if self.efer & efer::LMA != 0 {
            if self[SegReg::Cs].attributes.has(Attributes::LONG) {
                Mode::Long
            } else {
                Mode::Compatibility
            }
        } else if self.cr0 & cr0::PE == 0 {
            Mode::Real
        } else if self.rflags & rflags::VM != 0 {
            Mode::Virtual8086
        } else {
            Mode::Protected
        }
    }

    /// The current privilege level. As in VMX, it is the DPL of SS, even while SS is unusable.
    #[inline]
    pub fn cpl(&self) -> u8 {
        self[SegReg::Ss].attributes.dpl()
    }

    /// The width in bits that instructions are decoded with: 16, 32 or 64.
    #[inline]
    pub fn code_bits(&self) -> u32 {
        match self.mode() {
            Mode::Long => 64,
            _ if self[SegReg::Cs].attributes.has(Attributes::BIG) => 32,
            _ => 16,
        }
    }

    /// The linear address of the next instruction.
    #[inline]
    pub fn linear_rip(&self) -> u64 {
        match self.mode() {
            Mode::Long => self.rip,
            _ => self[SegReg::Cs].base.wrapping_add(self.rip) & 0xffff_ffff,
        }
    }
}

impl Index<SegReg> for CpuState {
    type Output = Segment;

    #[inline]
    fn index(&self, register: SegReg) -> &Segment {
        &self.segments[register as usize]
    }
}

impl IndexMut<SegReg> for CpuState {
    #[inline]
    fn index_mut(&mut self, register: SegReg) -> &mut Segment {
        &mut self.segments[register as usize]
    }
}
