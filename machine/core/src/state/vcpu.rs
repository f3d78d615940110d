//! Converts between a vCPU as the engines hand it over and as a state file holds it.

use vmm_engine::{Activity, PendingEvent, SavedVcpu};
use vmm_x86::cpuid::{Cpuid, Leaf};
use vmm_x86::fpu::{FpuState, Vector};
use vmm_x86::msr;
use vmm_x86::segment::{Attributes, DescriptorTable, Segment};
use vmm_x86::state::{CpuState, InterruptShadow, Msrs};

use super::format::{self, Event, Hex, Msr, Shadow};

/// More rows than any processor's CPUID has, and more MSRs than any engine saves.
const MAX_ROWS: usize = 256;

pub fn freeze(mut vcpu: SavedVcpu, cpuid: &Cpuid) -> format::Vcpu {
    let msrs = freeze_msrs(&mut vcpu);
    let cpu = &vcpu.cpu;
    let [es, cs, ss, ds, fs, gs] = cpu.segments;
    let [dr0, dr1, dr2, dr3] = cpu.dr;
    format::Vcpu {
        cpuid: cpuid.leaves().iter().map(freeze_leaf).collect(),
        gpr: cpu.gpr,
        rip: cpu.rip,
        rflags: cpu.rflags,
        segments: [es, cs, ss, ds, fs, gs, cpu.ldtr, cpu.tr].map(freeze_segment),
        tables: format::Tables {
            gdtr: freeze_table(cpu.gdtr),
            idtr: freeze_table(cpu.idtr),
        },
        control: format::ControlRegisters {
            cr0: cpu.cr0,
            cr2: cpu.cr2,
            cr3: cpu.cr3,
            cr4: cpu.cr4,
            efer: cpu.efer,
            xcr0: cpu.xcr0,
        },
        pdptes: cpu.pdptes,
        debug: format::DebugRegisters {
            dr0,
            dr1,
            dr2,
            dr3,
            dr6: cpu.dr6,
            dr7: cpu.dr7,
        },
        fpu: freeze_fpu(&cpu.fpu),
        msrs,
        apic: vcpu.apic.into(),
        activity: match vcpu.activity {
            Activity::Running => format::Activity::Running,
            Activity::Halted => format::Activity::Halted,
            Activity::WaitingForSipi => format::Activity::WaitingForSipi,
        },
        shadow: match cpu.interrupt_shadow {
            InterruptShadow::None => None,
            InterruptShadow::Sti => Some(Shadow::Sti),
            InterruptShadow::MovSs => Some(Shadow::MovSs),
        },
        event: vcpu.event.map(|event| match event {
            PendingEvent::Exception { vector, error_code } => {
                Event::Exception { vector, error_code }
            }
            PendingEvent::Interrupt { vector } => Event::Interrupt { vector },
        }),
        nmi_pending: vcpu.nmi_pending,
        nmi_blocked: cpu.nmi_blocked,
    }
}

pub fn thaw(saved: &format::Vcpu) -> SavedVcpu {
    let mut msr_list = MsrList(saved.msrs.iter().take(MAX_ROWS).copied().collect());
    let mut msrs = Msrs::default();
    for (index, value) in msrs.by_number() {
        *value = msr_list.take(index);
    }
    let tsc = msr_list.take(msr::TSC);
    let apic_base = msr_list.take(msr::APIC_BASE);

    SavedVcpu {
        cpu: thaw_registers(saved, msrs),
        activity: match saved.activity {
            format::Activity::Running => Activity::Running,
            format::Activity::Halted => Activity::Halted,
            format::Activity::WaitingForSipi => Activity::WaitingForSipi,
        },
        event: saved.event.map(|event| match event {
            Event::Exception { vector, error_code } => {
                PendingEvent::Exception { vector, error_code }
            }
            Event::Interrupt { vector } => PendingEvent::Interrupt { vector },
        }),
        nmi_pending: saved.nmi_pending,
        tsc,
        apic_base,
        apic: padded(&saved.apic),
        msrs: msr_list.into_pairs(),
    }
}

pub fn thaw_cpuid(saved: &format::Vcpu) -> Cpuid {
    Cpuid::new(saved.cpuid.iter().take(MAX_ROWS).map(|leaf| Leaf {
        function: leaf.function,
        index: leaf.index,
        registers: leaf.registers,
    }))
}

fn thaw_registers(saved: &format::Vcpu, msrs: Msrs) -> CpuState {
    let [segments @ .., ldtr, tr] = saved.segments.each_ref().map(thaw_segment);
    let control = &saved.control;
    let debug = &saved.debug;
    CpuState {
        gpr: saved.gpr,
        rip: saved.rip,
        rflags: saved.rflags,
        segments,
        ldtr,
        tr,
        gdtr: thaw_table(&saved.tables.gdtr),
        idtr: thaw_table(&saved.tables.idtr),
        cr0: control.cr0,
        cr2: control.cr2,
        cr3: control.cr3,
        cr4: control.cr4,
        efer: control.efer,
        xcr0: control.xcr0,
        pdptes: saved.pdptes,
        dr: [debug.dr0, debug.dr1, debug.dr2, debug.dr3],
        dr6: debug.dr6,
        dr7: debug.dr7,
        msrs,
        interrupt_shadow: match saved.shadow {
            None => InterruptShadow::None,
            Some(Shadow::Sti) => InterruptShadow::Sti,
            Some(Shadow::MovSs) => InterruptShadow::MovSs,
        },
        nmi_blocked: saved.nmi_blocked,
        fpu: thaw_fpu(&saved.fpu),
    }
}

/// The file has one list of the MSRs that the engines keep in several places.
fn freeze_msrs(vcpu: &mut SavedVcpu) -> Vec<Msr> {
    let mut pairs = vcpu.msrs.clone();
    for (index, value) in vcpu.cpu.msrs.by_number() {
        pairs.push((index, *value));
    }
    pairs.push((msr::TSC, vcpu.tsc));
    pairs.push((msr::APIC_BASE, vcpu.apic_base));
    pairs
        .into_iter()
        .map(|(index, value)| Msr { index, value })
        .collect()
}

/// The saved MSRs that have not found their place yet.
struct MsrList(Vec<Msr>);

impl MsrList {
    /// Removes an MSR, and returns its last value, or zero.
    fn take(&mut self, index: u32) -> u64 {
        let last = self.0.iter().rfind(|msr| msr.index == index);
        let value = last.map_or(0, |msr| msr.value);
        self.0.retain(|msr| msr.index != index);
        value
    }

    fn into_pairs(self) -> Vec<(u32, u64)> {
        self.0.iter().map(|msr| (msr.index, msr.value)).collect()
    }
}

fn freeze_leaf(leaf: &Leaf) -> format::CpuidLeaf {
    format::CpuidLeaf {
        function: leaf.function,
        index: leaf.index,
        registers: leaf.registers,
    }
}

fn freeze_segment(segment: Segment) -> format::Segment {
    format::Segment {
        selector: segment.selector,
        base: segment.base,
        limit: segment.limit,
        attributes: segment.attributes.0,
    }
}

fn thaw_segment(saved: &format::Segment) -> Segment {
    Segment {
        selector: saved.selector,
        base: saved.base,
        limit: saved.limit,
        attributes: Attributes(saved.attributes),
    }
}

fn freeze_table(table: DescriptorTable) -> format::Table {
    format::Table {
        base: table.base,
        limit: table.limit,
    }
}

fn thaw_table(saved: &format::Table) -> DescriptorTable {
    DescriptorTable {
        base: saved.base,
        limit: saved.limit,
    }
}

fn freeze_fpu(fpu: &FpuState) -> format::Fpu {
    format::Fpu {
        words: format::FpuWords {
            fcw: fpu.fcw,
            fsw: fpu.fsw,
            fop: fpu.fop,
            fcs: fpu.fcs,
            fds: fpu.fds,
        },
        ftw: fpu.ftw,
        fip: fpu.fip,
        fdp: fpu.fdp,
        mxcsr: fpu.mxcsr,
        x87: fpu.x87.map(|register| trimmed(&register)),
        vectors: fpu.vectors.map(|register| trimmed(&register.0)),
        opmasks: fpu.opmasks,
    }
}

fn thaw_fpu(saved: &format::Fpu) -> FpuState {
    let vectors = saved.vectors.each_ref();
    FpuState {
        fcw: saved.words.fcw,
        fsw: saved.words.fsw,
        fop: saved.words.fop,
        fcs: saved.words.fcs,
        fds: saved.words.fds,
        ftw: saved.ftw,
        fip: saved.fip,
        fdp: saved.fdp,
        mxcsr: saved.mxcsr,
        x87: saved.x87.each_ref().map(|Hex(bytes)| padded(bytes)),
        vectors: vectors.map(|Hex(bytes)| Vector(padded(bytes))),
        opmasks: saved.opmasks,
    }
}

/// The bytes without their trailing zeros.
fn trimmed(bytes: &[u8]) -> Hex {
    let last = bytes.iter().rposition(|&byte| byte != 0);
    let length = last.map_or(0, |last| last + 1);
    Hex(bytes[..length].into())
}

/// The first `N` values, with zeros for those that are missing.
fn padded<T: Copy + Default, const N: usize>(values: &[T]) -> [T; N] {
    std::array::from_fn(|index| values.get(index).copied().unwrap_or_default())
}
