//! Converts between KVM's structures and [`CpuState`].

use kvm_bindings::*;
use kvm_ioctls::VcpuFd;
use vmm_engine::{Error, MsrRefused, PendingEvent};
use vmm_sys_util::ioctl::ioctl_with_mut_ref;
use vmm_sys_util::ioctl_ior_nr;
use vmm_x86::cpuid::Cpuid;
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::{cr0, cr4, efer, rflags, xcr0};
use vmm_x86::segment::{Attributes, DescriptorTable, Segment};
use vmm_x86::state::{CpuState, InterruptShadow, Msrs};

use crate::{msrs, refused};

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
    let entries: Vec<_> = entries.collect();
    let result = match CpuId::from_entries(&entries) {
        Ok(table) => fd.set_cpuid2(&table),
        Err(_) => Err(kvm_ioctls::Error::new(libc::E2BIG)),
    };
    result.map_err(refused("give KVM the guest's CPUID"))
}

/// The general registers, in encoding order.
fn general(regs: &mut kvm_regs) -> [&mut u64; 16] {
    [
        &mut regs.rax,
        &mut regs.rcx,
        &mut regs.rdx,
        &mut regs.rbx,
        &mut regs.rsp,
        &mut regs.rbp,
        &mut regs.rsi,
        &mut regs.rdi,
        &mut regs.r8,
        &mut regs.r9,
        &mut regs.r10,
        &mut regs.r11,
        &mut regs.r12,
        &mut regs.r13,
        &mut regs.r14,
        &mut regs.r15,
    ]
}

fn segment_from_kvm(segment: kvm_segment) -> Segment {
    let flag = |field: u8, bit: u16| u16::from(field) * bit;
    let bits = u16::from(segment.type_)
        | flag(segment.s, Attributes::CODE_OR_DATA)
        | flag(segment.present & !segment.unusable, Attributes::PRESENT)
        | flag(segment.avl, Attributes::AVAILABLE)
        | flag(segment.l, Attributes::LONG)
        | flag(segment.db, Attributes::BIG)
        | flag(segment.g, Attributes::GRANULAR);
    Segment {
        base: segment.base,
        limit: segment.limit,
        selector: segment.selector,
        attributes: Attributes(bits).with_dpl(segment.dpl),
    }
}

fn segment_to_kvm(segment: Segment) -> kvm_segment {
    let attributes = segment.attributes;
    let bit = |bit| u8::from(attributes.has(bit));
    kvm_segment {
        base: segment.base,
        limit: segment.limit,
        selector: segment.selector,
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

fn table_from_kvm(table: kvm_dtable) -> DescriptorTable {
    DescriptorTable {
        base: table.base,
        limit: table.limit,
    }
}

fn table_to_kvm(table: DescriptorTable) -> kvm_dtable {
    kvm_dtable {
        base: table.base,
        limit: table.limit,
        padding: [0; 3],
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
        Self::query(fd).map_err(refused("read a vCPU's registers"))
    }

    fn query(fd: &VcpuFd) -> Result<Self, kvm_ioctls::Error> {
        let mut regs = fd.get_regs()?;
        let sregs = fd.get_sregs()?;
        let debug = fd.get_debug_regs()?;
        let events = fd.get_vcpu_events()?;
        let fpu = read_fpu(fd)?;
        let msrs = read_msrs(fd);
        let xcrs = fd.get_xcrs()?;
        let pdptes = read_pdptes(fd, &sregs)?;
        let segments = [sregs.es, sregs.cs, sregs.ss, sregs.ds, sregs.fs, sregs.gs];
        let interrupt_shadow = match u32::from(events.interrupt.shadow) {
            0 => InterruptShadow::None,
            KVM_X86_SHADOW_INT_MOV_SS => InterruptShadow::MovSs,
            // AMD-V does not tell the two apart, and reports both.
            _ if regs.rflags & rflags::IF == 0 => InterruptShadow::MovSs,
            _ => InterruptShadow::Sti,
        };
        let state = CpuState {
            gpr: general(&mut regs).map(|register| *register),
            rip: regs.rip,
            rflags: regs.rflags,
            segments: segments.map(segment_from_kvm),
            ldtr: segment_from_kvm(sregs.ldt),
            tr: segment_from_kvm(sregs.tr),
            gdtr: table_from_kvm(sregs.gdt),
            idtr: table_from_kvm(sregs.idt),
            cr0: sregs.cr0,
            cr2: sregs.cr2,
            cr3: sregs.cr3,
            cr4: sregs.cr4,
            efer: sregs.efer,
            xcr0: xcrs.xcrs[0].value | xcr0::X87,
            pdptes,
            dr: debug.db,
            dr6: debug.dr6,
            dr7: debug.dr7,
            msrs,
            interrupt_shadow,
            nmi_blocked: events.nmi.masked != 0,
            fpu,
        };
        Ok(Self {
            state,
            sregs,
            events,
        })
    }

    /// The event that KVM is about to deliver.
    pub fn event(&self) -> Option<PendingEvent> {
        let exception = self.events.exception;
        let interrupt = self.events.interrupt;
        if exception.injected != 0 || exception.pending != 0 {
            let error_code = (exception.has_error_code != 0).then_some(exception.error_code);
            Some(PendingEvent::Exception {
                vector: exception.nr,
                error_code,
            })
        } else if interrupt.injected != 0 {
            Some(PendingEvent::Interrupt {
                vector: interrupt.nr,
            })
        } else {
            None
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
        for (register, value) in general(&mut regs).into_iter().zip(new.gpr) {
            *register = value;
        }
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
            write_fpu(fd, &new.fpu).map_err(refused("set a vCPU's FPU"))?;
        }
        if new.dr != old.dr || new.dr6 != old.dr6 || new.dr7 != old.dr7 {
            let debug = kvm_debugregs {
                db: new.dr,
                dr6: new.dr6,
                dr7: new.dr7,
                ..Default::default()
            };
            fd.set_debug_regs(&debug)
                .map_err(refused("set a vCPU's debug registers"))?;
        }
        write_changed_msrs(fd, &old.msrs, &new.msrs).map_err(refused("set a vCPU's MSRs"))?;
        // Setting the registers has dropped any pending exception, so events come last.
        fd.set_vcpu_events(&self.events_of(new, event))
            .map_err(refused("set a vCPU's pending events"))
    }

    fn events_of(&self, state: &CpuState, event: Option<PendingEvent>) -> kvm_vcpu_events {
        let mut events = kvm_vcpu_events {
            flags: KVM_VCPUEVENT_VALID_SHADOW,
            ..Default::default()
        };
        events.nmi.injected = self.events.nmi.injected;
        events.nmi.masked = state.nmi_blocked.into();
        let shadow = match state.interrupt_shadow {
            InterruptShadow::None => 0,
            InterruptShadow::MovSs => KVM_X86_SHADOW_INT_MOV_SS,
            InterruptShadow::Sti => KVM_X86_SHADOW_INT_STI,
        };
        events.interrupt.shadow = shadow.to_le_bytes()[0];
        match event {
            Some(PendingEvent::Exception { vector, error_code }) => {
                events.exception.injected = 1;
                events.exception.nr = vector;
                events.exception.has_error_code = error_code.is_some().into();
                events.exception.error_code = error_code.unwrap_or(0);
            }
            Some(PendingEvent::Interrupt { vector }) => {
                events.interrupt.injected = 1;
                events.interrupt.nr = vector;
            }
            None => {}
        }
        events
    }

    fn sregs_of(&self, state: &CpuState) -> kvm_sregs {
        let [es, cs, ss, ds, fs, gs] = state.segments.map(segment_to_kvm);
        kvm_sregs {
            es,
            cs,
            ss,
            ds,
            fs,
            gs,
            tr: segment_to_kvm(state.tr),
            ldt: segment_to_kvm(state.ldtr),
            gdt: table_to_kvm(state.gdtr),
            idt: table_to_kvm(state.idtr),
            cr0: state.cr0,
            cr2: state.cr2,
            cr3: state.cr3,
            cr4: state.cr4,
            efer: state.efer,
            interrupt_bitmap: [0; 4],
            ..self.sregs
        }
    }
}

fn read_fpu(fd: &VcpuFd) -> Result<FpuState, kvm_ioctls::Error> {
    let xsave = fd.get_xsave()?;
    let mut image = [0; 4096];
    let (words, _) = image.as_chunks_mut();
    for (bytes, word) in words.iter_mut().zip(xsave.region) {
        *bytes = word.to_le_bytes();
    }
    Ok(FpuState::from_xsave(&image, Cpuid::host()))
}

fn write_fpu(fd: &VcpuFd, fpu: &FpuState) -> Result<(), kvm_ioctls::Error> {
    let image = fpu.to_xsave(Cpuid::host());
    let (words, _) = image.as_chunks();
    let xsave = kvm_xsave {
        region: std::array::from_fn(|word| u32::from_le_bytes(words[word])),
        ..Default::default()
    };
    // SAFETY: KVM reads more than this structure only in a process that has asked for AMX, and we
    // never do.
    unsafe { fd.set_xsave(&xsave) }
}

/// An MSR that the vCPU lacks keeps its default.
fn read_msrs(fd: &VcpuFd) -> Msrs {
    let mut own = Msrs::default();
    let mut fields = own.by_number();
    let indexes = fields.each_ref().map(|(index, _)| *index);
    for (index, value) in msrs::read_all(fd, &indexes) {
        if let Some((_, field)) = fields.iter_mut().find(|(number, _)| *number == index) {
            **field = value;
        }
    }
    own
}

fn write_changed_msrs(fd: &VcpuFd, old: &Msrs, new: &Msrs) -> Result<(), kvm_ioctls::Error> {
    let numbered = |msrs: &Msrs| {
        msrs.clone()
            .by_number()
            .map(|(index, value)| (index, *value))
    };
    let before = numbered(old);
    let changed: Vec<_> = numbered(new)
        .into_iter()
        .filter(|msr| !before.contains(msr))
        .collect();
    msrs::write_all(fd, &changed).map_err(|MsrRefused| kvm_ioctls::Error::new(libc::EINVAL))
}

fn read_pdptes(fd: &VcpuFd, sregs: &kvm_sregs) -> Result<[u64; 4], kvm_ioctls::Error> {
    let in_use =
        sregs.cr0 & cr0::PG != 0 && sregs.cr4 & cr4::PAE != 0 && sregs.efer & efer::LMA == 0;
    if !in_use {
        return Ok([0; 4]);
    }
    let mut extended = kvm_sregs2::default();
    // SAFETY: the ioctl's number holds the size of the structure that it fills.
    let status = unsafe { ioctl_with_mut_ref(fd, KVM_GET_SREGS2(), &mut extended) };
    if status != 0 {
        return Err(kvm_ioctls::Error::last());
    }
    Ok(extended.pdptrs)
}
