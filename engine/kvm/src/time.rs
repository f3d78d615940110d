//! Stops and starts the guest's time, which KVM cannot do: we note where it stood, and set it back
//! on resuming.
//!
//! The first vCPU acts for the machine, and the others go by what it noted, so that their TSCs stay
//! in step.

use kvm_bindings::{
    KVM_VCPU_TSC_CTRL, KVM_VCPU_TSC_OFFSET, KVMIO, kvm_clock_data, kvm_device_attr,
};
use kvm_ioctls::{VcpuFd, VmFd};
use vmm_engine::Error;
use vmm_sys_util::ioctl::ioctl_with_ref;
use vmm_sys_util::ioctl_iow_nr;
use vmm_x86::msr;

use crate::{msrs, refused};

ioctl_iow_nr!(KVM_SET_DEVICE_ATTR, KVMIO, 0xe1, kvm_device_attr);
ioctl_iow_nr!(KVM_GET_DEVICE_ATTR, KVMIO, 0xe2, kvm_device_attr);

/// What the first vCPU noted at the last pause or resumption.
#[derive(Default)]
pub struct Shared {
    pub kvmclock: u64,
    /// What a vCPU without an offset would have read from its TSC.
    base: u64,
}

/// One vCPU's time while it stands still.
#[derive(Clone, Copy)]
pub struct Frozen {
    pub tsc: u64,
    pub deadline: u64,
}

/// Reads or writes the TSC's offset, which Linux before 5.16 does not allow.
fn access_offset(fd: &VcpuFd, request: libc::c_ulong, mut value: u64) -> Option<u64> {
    let addr = (&raw mut value).expose_provenance() as u64;
    let attribute = kvm_device_attr {
        group: KVM_VCPU_TSC_CTRL,
        attr: KVM_VCPU_TSC_OFFSET.into(),
        addr,
        flags: 0,
    };
    // SAFETY: KVM reads the structure, and reads or writes the eight bytes of `value`.
    let status = unsafe { ioctl_with_ref(fd, request, &attribute) };
    (status == 0).then_some(value)
}

/// A vCPU's TSC at one moment.
struct Reading {
    tsc: u64,
    offset: Option<u64>,
}

impl Reading {
    fn take(fd: &VcpuFd) -> Self {
        Self {
            tsc: msrs::read(fd, msr::TSC).unwrap_or(0),
            offset: access_offset(fd, KVM_GET_DEVICE_ATTR(), 0),
        }
    }

    fn without_offset(&self) -> u64 {
        self.tsc.wrapping_sub(self.offset.unwrap_or(0))
    }
}

impl Frozen {
    pub fn freeze(shared: &mut Shared, vm: &VmFd, fd: &VcpuFd, first: bool) -> Result<Self, Error> {
        let reading = Reading::take(fd);
        if first {
            shared.kvmclock = vm.get_clock().map_err(refused("read kvmclock"))?.clock;
            shared.base = reading.without_offset();
        }
        // A deadline that has passed still reads as set until its interrupt is in the local APIC.
        let deadline = msrs::read(fd, msr::TSC_DEADLINE).unwrap_or(0);
        _ = msrs::write(fd, msr::TSC_DEADLINE, 0);
        let tsc = match reading.offset {
            Some(offset) => shared.base.wrapping_add(offset),
            None => reading.tsc,
        };
        Ok(Self { tsc, deadline })
    }

    pub fn thaw(
        self,
        shared: &mut Shared,
        vm: &VmFd,
        fd: &VcpuFd,
        first: bool,
    ) -> Result<(), Error> {
        if first {
            shared.base = Reading::take(fd).without_offset();
        }
        let offset = self.tsc.wrapping_sub(shared.base);
        let offset_set = access_offset(fd, KVM_SET_DEVICE_ATTR(), offset);
        if offset_set.is_none() {
            _ = msrs::write(fd, msr::TSC, self.tsc);
        }
        if first {
            let clock = kvm_clock_data {
                clock: shared.kvmclock,
                ..Default::default()
            };
            vm.set_clock(&clock).map_err(refused("set kvmclock"))?;
        }
        _ = msrs::write(fd, msr::TSC_DEADLINE, self.deadline);
        // The guest's watchdogs then do not take a jump in time for a hang. It fails for a guest
        // that does not use kvmclock.
        _ = fd.kvmclock_ctrl();
        Ok(())
    }
}
