//! Tells whether KVM can run an ordinary operating system.
//!
//! Without VT-x or AMD-V, `/dev/kvm` belongs to a module that virtualizes by other means, and some
//! of those run only kernels that were built for them.

use std::sync::Arc;

use kvm_ioctls::{VcpuExit, VcpuFd};
use vm_memory::{Bytes, GuestAddress};
use vmm_memory::{Memory, RegionSpec};
use vmm_x86::boot::{Entry, EntryMode};
use vmm_x86::cpuid::{CpuModel, Cpuid};
use vmm_x86::layout::{MIB, PAGE_TABLES};
use vmm_x86::paging::{PAGE_SIZE, entry};
use vmm_x86::registers::efer;
use vmm_x86::segment::SegReg;

use crate::Kvm;
use crate::registers::{Registers, set_cpuid};
use crate::vm::Vm;

const SYSCALL: [u8; 2] = [0x0f, 0x05];
const HLT: u8 = 0xf4;
const SYSCALL_ADDRESS: u64 = MIB;
const HLT_ADDRESS: u64 = SYSCALL_ADDRESS + SYSCALL.len() as u64;

/// The name of the processor's virtualization extension, if it shows one.
pub fn hardware_virtualization() -> Option<&'static str> {
    const VMX: u32 = 1 << 5;
    const SVM: u32 = 1 << 2;
    let ecx = |function| Cpuid::host().leaf(function, 0)[2];
    if ecx(1) & VMX != 0 {
        Some("VT-x")
    } else if ecx(0x8000_0001) & SVM != 0 {
        Some("AMD-V")
    } else {
        None
    }
}

/// Runs `syscall` in ring 3, with `hlt` as its handler. In ring 3 that faults, and the guest shuts
/// down.
pub fn system_call_reaches_ring_0(kvm: &Kvm) -> bool {
    let Some((vm, mut vcpu)) = guest(kvm) else {
        return false;
    };
    let halted = matches!(vcpu.run(), Ok(VcpuExit::Hlt));
    // The kernel takes milliseconds to destroy a virtual machine.
    _ = std::thread::Builder::new().spawn(move || drop((vcpu, vm)));
    halted
}

/// A machine whose vCPU is in ring 3, about to execute `syscall`.
fn guest(kvm: &Kvm) -> Option<(Vm, VcpuFd)> {
    let start = Entry {
        mode: EntryMode::Long,
        address: SYSCALL_ADDRESS,
        arguments: Vec::new(),
    };
    let vm = Vm::new(kvm, memory(&start)?, 0).ok()?;
    let vcpu = vm.fd.create_vcpu(0).ok()?;
    let supported = kvm.cpuid().ok()?;
    let cpuid = supported.for_vcpu(CpuModel::Host, 0, 1).ok()?;
    set_cpuid(&vcpu, &cpuid).ok()?;

    let registers = Registers::read(&vcpu).ok()?;
    let mut state = registers.state.clone();
    start.apply(&mut state);
    state.efer |= efer::SCE;
    state.msrs.star = u64::from(state[SegReg::Cs].selector) << 32;
    state.msrs.lstar = HLT_ADDRESS;
    for segment in &mut state.segments {
        segment.selector |= 3;
        segment.attributes = segment.attributes.with_dpl(3);
    }
    registers.write(&vcpu, &state, None).ok()?;
    Some((vm, vcpu))
}

/// Memory with the two instructions, and page tables that let ring 3 reach them.
fn memory(start: &Entry) -> Option<Arc<Memory>> {
    let memory = Memory::new(vec![RegionSpec::ram(0, 2 * MIB)], 1).ok()?;
    let ram = memory.mmap();
    for (address, bytes) in start.tables() {
        ram.write_slice(&bytes, GuestAddress(address)).ok()?;
    }
    ram.write_slice(&SYSCALL, GuestAddress(SYSCALL_ADDRESS))
        .ok()?;
    ram.write_obj(HLT, GuestAddress(HLT_ADDRESS)).ok()?;
    for level in 0..3 {
        let table = GuestAddress(PAGE_TABLES.start + level * PAGE_SIZE);
        let first_entry: u64 = ram.read_obj(table).ok()?;
        ram.write_obj(first_entry | entry::USER, table).ok()?;
    }
    Some(memory)
}
