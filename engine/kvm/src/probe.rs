//! Tells whether KVM can run an ordinary operating system.
//!
//! Without VT-x or AMD-V, `/dev/kvm` belongs to a module that virtualizes by other means, and some of those run only
//! kernels that were built for them.

use kvm_ioctls::{Kvm, VcpuExit};
use vm_memory::{Bytes, GuestAddress};
use vmm_memory::{Memory, RegionSpec};
use vmm_x86::boot::{Entry, EntryMode};
use vmm_x86::cpuid::{CpuModel, Cpuid};
use vmm_x86::layout::{MIB, PAGE_TABLES};
use vmm_x86::paging::{PAGE_SIZE, entry};
use vmm_x86::registers::efer;
use vmm_x86::segment::SegReg;

use super::Vm;
use super::registers::{Registers, set_cpuid};

/// The name of the processor's virtualization extension, if it shows one.
pub fn hardware_virtualization() -> Option<&'static str> {
    const VMX: u32 = 1 << 5;
    const SVM: u32 = 1 << 2;
    let ecx = |function| Cpuid::host().leaf(function, 0)[2];
    [(ecx(1) & VMX, "VT-x"), (ecx(0x8000_0001) & SVM, "AMD-V")]
        .into_iter()
        .find(|(bit, _)| *bit != 0)
        .map(|(_, name)| name)
}

/// The error is the reason why KVM is unfit.
pub fn check_fitness(kvm: &Kvm) -> Result<(), String> {
    if hardware_virtualization().is_some() || system_call_reaches_ring_0(kvm).is_some() {
        return Ok(());
    }
    Err("this host has neither VT-x nor AMD-V, and its KVM does not take a guest's system calls to ring 0".into())
}

/// Runs `syscall` in ring 3, with `hlt` as its handler. In ring 3 that faults, and the guest shuts down.
fn system_call_reaches_ring_0(kvm: &Kvm) -> Option<()> {
    const SYSCALL_THEN_HLT: [u8; 3] = [0x0f, 0x05, 0xf4];
    let start = Entry {
        mode: EntryMode::Long,
        address: MIB,
        arguments: Vec::new(),
    };
    let memory = Memory::new(vec![RegionSpec::ram(0, 2 * MIB)], 1).ok()?;
    let ram = memory.mmap();
    for (address, bytes) in start
        .tables()
        .into_iter()
        .chain([(MIB, SYSCALL_THEN_HLT.to_vec())])
    {
        ram.write_slice(&bytes, GuestAddress(address)).ok()?;
    }
    for first_entry in (0..3).map(|level| GuestAddress(PAGE_TABLES.start + level * PAGE_SIZE)) {
        ram.write_obj(
            ram.read_obj::<u64>(first_entry).ok()? | entry::USER,
            first_entry,
        )
        .ok()?;
    }

    let vm = Vm::without_irqchip(kvm, memory, false).ok()?;
    let mut fd = vm.fd.create_vcpu(0).ok()?;
    set_cpuid(
        &fd,
        &super::supported_cpuid(kvm)
            .ok()?
            .for_vcpu(CpuModel::Host, 0, 1)
            .ok()?,
    )
    .ok()?;
    let registers = Registers::read(&fd).ok()?;
    let mut state = registers.state.clone();
    start.apply(&mut state);
    state.efer |= efer::SCE;
    (state.msrs.star, state.msrs.lstar) = (u64::from(state[SegReg::Cs].selector) << 32, MIB + 2);
    for segment in &mut state.segments {
        (segment.selector, segment.attributes) =
            (segment.selector | 3, segment.attributes.with_dpl(3));
    }
    registers.write(&fd, &state, None).ok()?;
    let halted = matches!(fd.run(), Ok(VcpuExit::Hlt));
    // The kernel takes milliseconds to destroy a virtual machine.
    _ = std::thread::Builder::new().spawn(move || drop((fd, vm)));
    halted.then_some(())
}
