//! Converts between a vCPU as the engines hand it over and as a file holds it.

use vmm_x86::cpuid::{Cpuid, Leaf};
use vmm_x86::fpu::{FpuState, Vector};
use vmm_x86::msr;
use vmm_x86::segment::{Attributes, DescriptorTable, Segment};
use vmm_x86::state::{CpuState, InterruptShadow, Msrs};

use super::format::{self, Event, Fpu, Hex, Shadow};
use crate::engine::{Activity, PendingEvent, SavedVcpu};

/// More rows than any processor's CPUID has, and more MSRs than any engine saves.
const MAX_ROWS: usize = 256;

fn trimmed(bytes: &[u8]) -> Hex {
    Hex(bytes[..bytes
        .iter()
        .rposition(|&byte| byte != 0)
        .map_or(0, |last| last + 1)]
        .into())
}

fn padded<const N: usize>(Hex(bytes): &Hex) -> [u8; N] {
    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
}

impl format::Vcpu {
    pub fn new(saved: SavedVcpu, cpuid: &Cpuid) -> Self {
        let SavedVcpu {
            mut cpu,
            activity,
            event,
            nmi_pending,
            tsc,
            apic_base,
            apic,
            mut msrs,
        } = saved;
        msrs.extend(cpu.msrs.by_number().map(|(index, value)| (index, *value)));
        msrs.extend([(msr::TSC, tsc), (msr::APIC_BASE, apic_base)]);
        let ([es, cs, ss, ds, fs, gs], [dr0, dr1, dr2, dr3], fpu) =
            (cpu.segments, cpu.dr, &cpu.fpu);
        Self {
            cpuid: cpuid
                .leaves()
                .iter()
                .map(|leaf| (leaf.function, leaf.index, leaf.registers))
                .collect(),
            gpr: cpu.gpr,
            rip: cpu.rip,
            rflags: cpu.rflags,
            segments: [es, cs, ss, ds, fs, gs, cpu.ldtr, cpu.tr]
                .map(|s| (s.selector, s.base, s.limit, s.attributes.0)),
            tables: [cpu.gdtr, cpu.idtr].map(|table| (table.base, table.limit)),
            control: [cpu.cr0, cpu.cr2, cpu.cr3, cpu.cr4, cpu.efer, cpu.xcr0],
            pdptes: cpu.pdptes,
            debug: [dr0, dr1, dr2, dr3, cpu.dr6, cpu.dr7],
            fpu: Fpu {
                words: [fpu.fcw, fpu.fsw, fpu.fop, fpu.fcs, fpu.fds],
                ftw: fpu.ftw,
                fip: fpu.fip,
                fdp: fpu.fdp,
                mxcsr: fpu.mxcsr,
                x87: fpu.x87.map(|register| trimmed(&register)),
                vectors: fpu.vectors.map(|register| trimmed(&register.0)),
                opmasks: fpu.opmasks,
            },
            msrs,
            apic: apic.into(),
            activity: match activity {
                Activity::Running => format::Activity::Running,
                Activity::Halted => format::Activity::Halted,
                Activity::WaitingForSipi => format::Activity::WaitingForSipi,
            },
            shadow: match cpu.interrupt_shadow {
                InterruptShadow::None => None,
                InterruptShadow::Sti => Some(Shadow::Sti),
                InterruptShadow::MovSs => Some(Shadow::MovSs),
            },
            event: event.map(|event| match event {
                PendingEvent::Exception { vector, error_code } => {
                    Event::Exception { vector, error_code }
                }
                PendingEvent::Interrupt { vector } => Event::Interrupt { vector },
            }),
            nmi_pending,
            nmi_blocked: cpu.nmi_blocked,
        }
    }

    pub fn cpuid(&self) -> Cpuid {
        Cpuid::new(
            self.cpuid
                .iter()
                .take(MAX_ROWS)
                .map(|&(function, index, registers)| Leaf {
                    function,
                    index,
                    registers,
                }),
        )
    }

    pub fn to_saved(&self) -> SavedVcpu {
        let mut others: Vec<_> = self.msrs.iter().take(MAX_ROWS).copied().collect();
        let mut take = |index| {
            others
                .extract_if(.., |msr| msr.0 == index)
                .last()
                .map_or(0, |msr| msr.1)
        };
        let mut msrs = Msrs::default();
        msrs.by_number()
            .into_iter()
            .for_each(|(index, value)| *value = take(index));
        let (tsc, apic_base) = (take(msr::TSC), take(msr::APIC_BASE));

        let segment = |(selector, base, limit, attributes)| Segment {
            base,
            limit,
            selector,
            attributes: Attributes(attributes),
        };
        let [segments @ .., ldtr, tr] = self.segments.map(segment);
        let [gdtr, idtr] = self
            .tables
            .map(|(base, limit)| DescriptorTable { base, limit });
        let ([cr0, cr2, cr3, cr4, efer, xcr0], [dr @ .., dr6, dr7]) = (self.control, self.debug);
        let Fpu {
            words: [fcw, fsw, fop, fcs, fds],
            ftw,
            fip,
            fdp,
            mxcsr,
            opmasks,
            ..
        } = self.fpu;
        let (x87, vectors) = (
            self.fpu.x87.each_ref().map(padded),
            self.fpu
                .vectors
                .each_ref()
                .map(|bytes| Vector(padded(bytes))),
        );
        let fpu = FpuState {
            vectors,
            opmasks,
            mxcsr,
            x87,
            fcw,
            fsw,
            ftw,
            fop,
            fip,
            fcs,
            fdp,
            fds,
        };
        let interrupt_shadow = match self.shadow {
            None => InterruptShadow::None,
            Some(Shadow::Sti) => InterruptShadow::Sti,
            Some(Shadow::MovSs) => InterruptShadow::MovSs,
        };
        let &Self {
            gpr,
            rip,
            rflags,
            pdptes,
            nmi_blocked,
            nmi_pending,
            ..
        } = self;
        #[rustfmt::skip]
        let cpu = CpuState {
            gpr, rip, rflags, segments, ldtr, tr, gdtr, idtr, cr0, cr2, cr3, cr4, efer, xcr0, pdptes, dr, dr6, dr7, msrs,
            interrupt_shadow, nmi_blocked, fpu,
        };
        SavedVcpu {
            cpu,
            activity: match self.activity {
                format::Activity::Running => Activity::Running,
                format::Activity::Halted => Activity::Halted,
                format::Activity::WaitingForSipi => Activity::WaitingForSipi,
            },
            event: self.event.as_ref().map(|event| match *event {
                Event::Exception { vector, error_code } => {
                    PendingEvent::Exception { vector, error_code }
                }
                Event::Interrupt { vector } => PendingEvent::Interrupt { vector },
            }),
            nmi_pending,
            tsc,
            apic_base,
            apic: std::array::from_fn(|register| self.apic.get(register).copied().unwrap_or(0)),
            msrs: others,
        }
    }
}

/// Why an engine that offers `offer` cannot run a guest that has seen `seen`.
pub fn shortfall(seen: &Cpuid, offer: &Cpuid) -> Option<String> {
    const PARAVIRTUAL_LEAF: u32 = 0x4000_0001;
    if seen.vendor() != offer.vendor() {
        return Some(format!("a processor made by {:?}", seen.vendor()));
    }
    let features = vmm_x86::cpuid::Feature::ALL
        .iter()
        .filter(|&&feature| seen.has(feature) && !offer.has(feature));
    let mut missing: Vec<_> = features
        .map(|feature| format!("{feature:?}").to_uppercase())
        .collect();
    let paravirtual = seen.leaf(PARAVIRTUAL_LEAF, 0)[0] & !offer.leaf(PARAVIRTUAL_LEAF, 0)[0];
    if paravirtual != 0 {
        missing.push(format!("KVM's paravirtual features {paravirtual:#x}"));
    }
    if seen.physical_address_bits() > offer.physical_address_bits() {
        missing.push(format!(
            "{} physical address bits",
            seen.physical_address_bits()
        ));
    }
    let differs = |number| {
        seen.xcr0_mask() >> number & 1 != 0
            && seen.xsave_component(number) != offer.xsave_component(number)
    };
    if missing.is_empty() && (2..64).any(differs) {
        missing.push("another layout of XSAVE's image".into());
    }
    (!missing.is_empty()).then(|| missing.join(", "))
}
