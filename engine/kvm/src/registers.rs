//! Converts between KVM's structures and [`CpuState`].

use kvm_bindings::*;
use kvm_ioctls::VcpuFd;
use vmm_sys_util::ioctl::ioctl_with_mut_ref;
use vmm_sys_util::ioctl_ior_nr;
use vmm_x86::cpuid::Cpuid;
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::{cr0, cr4, efer};
use vmm_x86::segment::{Attributes, DescriptorTable, Segment};
use vmm_x86::state::{CpuState, InterruptShadow, Msrs};

use super::refused;
use crate::engine::{Error, PendingEvent};

ioctl_ior_nr!(KVM_GET_SREGS2, KVMIO, 0xcc, kvm_sregs2);

pub fn set_cpuid(fd: &VcpuFd, cpuid: &Cpuid) -> Result<(), Error> {
    let entries = cpuid.leaves().iter().map(|leaf| {
        let [eax, ebx, ecx, edx] = leaf.registers;
        let flags = if leaf.index.is_some() {
            KVM_CPUID_FLAG_SIGNIFCANT_INDEX
        } else {
            0
        };
        kvm_cpuid_entry2 {
            function: leaf.function,
            index: leaf.index.unwrap_or(0),
            flags,
            eax,
            ebx,
            ecx,
            edx,
            padding: [0; 3],
        }
    });
    let table = CpuId::from_entries(&entries.collect::<Vec<_>>())
        .map_err(|_| kvm_ioctls::Error::new(libc::E2BIG));
    table
        .and_then(|table| fd.set_cpuid2(&table))
        .map_err(refused("give KVM the guest's CPUID"))
}

fn msr_list(msrs: impl Iterator<Item = (u32, u64)>) -> Option<kvm_bindings::Msrs> {
    let entries: Vec<_> = msrs
        .map(|(index, data)| kvm_msr_entry {
            index,
            data,
            reserved: 0,
        })
        .collect();
    kvm_bindings::Msrs::from_entries(&entries).ok()
}

/// The values of those of these MSRs that the vCPU has.
pub fn read_msrs(fd: &VcpuFd, mut indexes: &[u32]) -> Vec<(u32, u64)> {
    let mut values = Vec::new();
    // KVM stops at the first one that it lacks.
    while let Some(mut list) =
        msr_list(indexes.iter().map(|&index| (index, 0))).filter(|_| !indexes.is_empty())
    {
        let count = fd.get_msrs(&mut list).unwrap_or(0);
        values.extend(
            list.as_slice()[..count]
                .iter()
                .map(|entry| (entry.index, entry.data)),
        );
        indexes = indexes.get(count + 1..).unwrap_or_default();
    }
    values
}

pub fn read_msr(fd: &VcpuFd, index: u32) -> Option<u64> {
    read_msrs(fd, &[index]).first().map(|&(_, value)| value)
}

/// Writes MSRs in order, and returns whether KVM took them all.
pub fn write_msrs(fd: &VcpuFd, mut msrs: &[(u32, u64)]) -> bool {
    let mut all = true;
    while !msrs.is_empty() {
        let count = msr_list(msrs.iter().copied())
            .and_then(|list| fd.set_msrs(&list).ok())
            .unwrap_or(0);
        all &= count == msrs.len();
        msrs = msrs.get(count + 1..).unwrap_or_default();
    }
    all
}

/// The general registers, in encoding order.
fn general(r: &mut kvm_regs) -> [&mut u64; 16] {
    let kvm_regs {
        rax,
        rcx,
        rdx,
        rbx,
        rsp,
        rbp,
        rsi,
        rdi,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
        ..
    } = r;
    [
        rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15,
    ]
}

fn from_kvm(segment: kvm_segment) -> Segment {
    let kvm_segment {
        base,
        limit,
        selector,
        type_,
        s,
        dpl,
        present,
        avl,
        l,
        db,
        g,
        unusable,
        ..
    } = segment;
    let fields = [
        (type_, 0),
        (s, 4),
        (dpl, 5),
        (present & !unusable, 7),
        (avl, 12),
        (l, 13),
        (db, 14),
        (g, 15),
    ];
    let attributes = Attributes(
        fields
            .into_iter()
            .fold(0, |bits, (field, shift)| bits | u16::from(field) << shift),
    );
    Segment {
        base,
        limit,
        selector,
        attributes,
    }
}

fn to_kvm(
    Segment {
        base,
        limit,
        selector,
        attributes,
    }: Segment,
) -> kvm_segment {
    let bit = |bit| u8::from(attributes.has(bit));
    kvm_segment {
        base,
        limit,
        selector,
        type_: attributes.kind(),
        s: bit(Attributes::CODE_OR_DATA),
        dpl: attributes.dpl(),
        present: bit(Attributes::PRESENT),
        unusable: bit(Attributes::PRESENT) ^ 1,
        avl: bit(Attributes::AVAILABLE),
        l: bit(Attributes::LONG),
        db: bit(Attributes::BIG),
        g: bit(Attributes::GRANULAR),
        padding: 0,
    }
}

/// A vCPU's state as KVM has it, which lets [`write`](Self::write) skip what has not changed.
pub struct Registers {
    pub state: CpuState,
    pub sregs: kvm_sregs,
    pub events: kvm_vcpu_events,
}

impl Registers {
    pub fn read(fd: &VcpuFd) -> Result<Self, Error> {
        let read = || {
            let (mut regs, sregs, debug, events) = (
                fd.get_regs()?,
                fd.get_sregs()?,
                fd.get_debug_regs()?,
                fd.get_vcpu_events()?,
            );
            let mut image = [0; 4096];
            image
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(fd.get_xsave()?.region)
                .for_each(|(bytes, word)| *bytes = word.to_le_bytes());
            let mut msrs = Msrs::default();
            let mut fields = msrs.by_number();
            for (index, value) in read_msrs(fd, &fields.each_ref().map(|(index, _)| *index)) {
                fields
                    .iter_mut()
                    .filter(|(own, _)| *own == index)
                    .for_each(|(_, field)| **field = value);
            }
            let table = |table: kvm_dtable| DescriptorTable {
                base: table.base,
                limit: table.limit,
            };
            let state = CpuState {
                gpr: general(&mut regs).map(|register| *register),
                rip: regs.rip,
                rflags: regs.rflags,
                segments: [sregs.es, sregs.cs, sregs.ss, sregs.ds, sregs.fs, sregs.gs]
                    .map(from_kvm),
                ldtr: from_kvm(sregs.ldt),
                tr: from_kvm(sregs.tr),
                gdtr: table(sregs.gdt),
                idtr: table(sregs.idt),
                cr0: sregs.cr0,
                cr2: sregs.cr2,
                cr3: sregs.cr3,
                cr4: sregs.cr4,
                efer: sregs.efer,
                xcr0: fd.get_xcrs()?.xcrs[0].value | 1,
                pdptes: pdptes(fd, &sregs)?,
                dr: debug.db,
                dr6: debug.dr6,
                dr7: debug.dr7,
                msrs,
                interrupt_shadow: match u32::from(events.interrupt.shadow) {
                    0 => InterruptShadow::None,
                    KVM_X86_SHADOW_INT_MOV_SS => InterruptShadow::MovSs,
                    // AMD-V does not tell the two apart, and reports both.
                    _ if regs.rflags & vmm_x86::registers::rflags::IF == 0 => {
                        InterruptShadow::MovSs
                    }
                    _ => InterruptShadow::Sti,
                },
                nmi_blocked: events.nmi.masked != 0,
                fpu: FpuState::from_xsave(&image, Cpuid::host()),
            };
            Ok(Self {
                state,
                sregs,
                events,
            })
        };
        read().map_err(refused("read a vCPU's registers"))
    }

    /// The event that KVM is about to deliver.
    pub fn event(&self) -> Option<PendingEvent> {
        let kvm_vcpu_events {
            exception,
            interrupt,
            ..
        } = self.events;
        if exception.injected | exception.pending != 0 {
            let error_code = (exception.has_error_code != 0).then_some(exception.error_code);
            Some(PendingEvent::Exception {
                vector: exception.nr,
                error_code,
            })
        } else {
            (interrupt.injected != 0).then_some(PendingEvent::Interrupt {
                vector: interrupt.nr,
            })
        }
    }

    /// Gives KVM the state `new`, with `event` to deliver first.
    pub fn write(
        &self,
        fd: &VcpuFd,
        new: &CpuState,
        event: Option<PendingEvent>,
    ) -> Result<(), Error> {
        let old = &self.state;
        let sregs = self.sregs_of(new);
        if sregs != self.sregs_of(old) {
            fd.set_sregs(&sregs)
                .map_err(refused("set a vCPU's control and segment registers"))?;
        }
        let mut regs = kvm_regs {
            rip: new.rip,
            rflags: new.rflags,
            ..Default::default()
        };
        general(&mut regs)
            .into_iter()
            .zip(new.gpr)
            .for_each(|(register, value)| *register = value);
        fd.set_regs(&regs)
            .map_err(refused("set a vCPU's general registers"))?;
        if new.xcr0 != old.xcr0 {
            let mut xcrs = kvm_xcrs {
                nr_xcrs: 1,
                ..Default::default()
            };
            xcrs.xcrs[0].value = new.xcr0;
            fd.set_xcrs(&xcrs).map_err(refused("set a vCPU's XCR0"))?;
        }
        if new.fpu != old.fpu {
            let image = new.fpu.to_xsave(Cpuid::host());
            let region = std::array::from_fn(|word| u32::from_le_bytes(image.as_chunks().0[word]));
            // SAFETY: KVM reads more than this structure only in a process that has asked for AMX, and we never do.
            unsafe {
                fd.set_xsave(&kvm_xsave {
                    region,
                    ..Default::default()
                })
            }
            .map_err(refused("set a vCPU's FPU"))?;
        }
        if (new.dr, new.dr6, new.dr7) != (old.dr, old.dr6, old.dr7) {
            let debug = kvm_debugregs {
                db: new.dr,
                dr6: new.dr6,
                dr7: new.dr7,
                ..Default::default()
            };
            fd.set_debug_regs(&debug)
                .map_err(refused("set a vCPU's debug registers"))?;
        }
        let [before, after] = [old, new].map(|state| {
            state
                .msrs
                .clone()
                .by_number()
                .map(|(index, value)| (index, *value))
        });
        if !write_msrs(
            fd,
            &after
                .into_iter()
                .filter(|msr| !before.contains(msr))
                .collect::<Vec<_>>(),
        ) {
            return Err(refused("set a vCPU's MSRs")(kvm_ioctls::Error::new(
                libc::EINVAL,
            )));
        }
        // Setting the registers has dropped any pending exception, so events come last.
        let mut events = kvm_vcpu_events {
            flags: KVM_VCPUEVENT_VALID_SHADOW,
            ..Default::default()
        };
        (events.nmi.injected, events.nmi.masked) =
            (self.events.nmi.injected, new.nmi_blocked.into());
        events.interrupt.shadow = match new.interrupt_shadow {
            InterruptShadow::None => 0,
            InterruptShadow::MovSs => KVM_X86_SHADOW_INT_MOV_SS,
            InterruptShadow::Sti => KVM_X86_SHADOW_INT_STI,
        }
        .to_le_bytes()[0];
        match event {
            Some(PendingEvent::Exception { vector, error_code }) => {
                (events.exception.injected, events.exception.nr) = (1, vector);
                events.exception.has_error_code = error_code.is_some().into();
                events.exception.error_code = error_code.unwrap_or(0);
            }
            Some(PendingEvent::Interrupt { vector }) => {
                (events.interrupt.injected, events.interrupt.nr) = (1, vector)
            }
            None => {}
        }
        fd.set_vcpu_events(&events)
            .map_err(refused("set a vCPU's pending events"))
    }

    fn sregs_of(&self, state: &CpuState) -> kvm_sregs {
        let [es, cs, ss, ds, fs, gs] = state.segments.map(to_kvm);
        let [gdt, idt] = [state.gdtr, state.idtr].map(|table| kvm_dtable {
            base: table.base,
            limit: table.limit,
            padding: [0; 3],
        });
        let &CpuState {
            cr0,
            cr2,
            cr3,
            cr4,
            efer,
            ..
        } = state;
        let (tr, ldt) = (to_kvm(state.tr), to_kvm(state.ldtr));
        kvm_sregs {
            es,
            cs,
            ss,
            ds,
            fs,
            gs,
            tr,
            ldt,
            gdt,
            idt,
            cr0,
            cr2,
            cr3,
            cr4,
            efer,
            interrupt_bitmap: [0; 4],
            ..self.sregs
        }
    }
}

fn pdptes(fd: &VcpuFd, sregs: &kvm_sregs) -> Result<[u64; 4], kvm_ioctls::Error> {
    let mut extended = kvm_sregs2::default();
    let in_use =
        sregs.cr0 & cr0::PG != 0 && sregs.cr4 & cr4::PAE != 0 && sregs.efer & efer::LMA == 0;
    // SAFETY: the ioctl's number holds the size of the structure that it fills.
    if in_use && unsafe { ioctl_with_mut_ref(fd, KVM_GET_SREGS2(), &mut extended) } != 0 {
        return Err(kvm_ioctls::Error::last());
    }
    Ok(extended.pdptrs)
}
