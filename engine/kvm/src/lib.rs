//! The engine that runs the guest on KVM, with the local APICs in the kernel and the other
//! controllers ours.
#![allow(unsafe_code, reason = "KVM is given pointers to guest memory")]

mod apic;
mod debug;
mod engine;
mod kick;
mod msrs;
mod probe;
mod registers;
mod rescue;
mod time;
mod vcpu;
mod vm;

use std::io;

use kvm_bindings::{
    KVM_API_VERSION, KVM_CAP_EXIT_ON_EMULATION_FAILURE, KVM_CAP_IMMEDIATE_EXIT,
    KVM_CAP_SPLIT_IRQCHIP, KVM_CAP_TSC_CONTROL, KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
    KVM_MAX_CPUID_ENTRIES,
};
use vmm_engine::{Engine, Error, Provider, Setup};
use vmm_x86::cpuid::{Cpuid, Leaf, Vendor};

use crate::engine::KvmEngine;
pub use crate::probe::hardware_virtualization;

/// Why KVM cannot serve, with the way out.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    /// There is no device.
    #[error("/dev/kvm is missing (turn on virtualization, and load kvm_intel or kvm_amd)")]
    Missing,
    /// The device is closed to this user.
    #[error("/dev/kvm is not readable and writable for this user (join the kvm group)")]
    Forbidden,
    /// Opening the device failed for another reason.
    #[error("/dev/kvm cannot be opened: {0}")]
    Open(#[source] io::Error),
    /// Something else has the device's name.
    #[error("/dev/kvm is not KVM's device")]
    NotKvm,
    /// The kernel is too old to have the named capability.
    #[error("/dev/kvm lacks {0} (use Linux 4.11 or later)")]
    Lacks(&'static str),
    /// This KVM runs only kernels that were built for it.
    #[error(
        "this host has neither VT-x nor AMD-V, and its KVM does not take a guest's system calls \
         to ring 0"
    )]
    Unfit,
}

/// The host's KVM, opened.
pub struct Kvm {
    fd: kvm_ioctls::Kvm,
}

impl Kvm {
    /// Opens `/dev/kvm`, and checks that it has all that the engine needs.
    pub fn open() -> Result<Self, Unusable> {
        let fd = kvm_ioctls::Kvm::new().map_err(|error| match error.errno() {
            libc::ENOENT | libc::ENODEV | libc::ENXIO => Unusable::Missing,
            libc::EACCES | libc::EPERM => Unusable::Forbidden,
            _ => Unusable::Open(error.into()),
        })?;
        if fd.get_api_version().cast_unsigned() != KVM_API_VERSION {
            return Err(Unusable::NotKvm);
        }
        let kvm = Self { fd };
        if !kvm.has_capability(KVM_CAP_SPLIT_IRQCHIP) {
            return Err(Unusable::Lacks("the split irqchip"));
        }
        if !kvm.has_capability(KVM_CAP_IMMEDIATE_EXIT) {
            return Err(Unusable::Lacks("immediate exits"));
        }
        Ok(kvm)
    }

    /// Checks that this KVM can run an ordinary operating system.
    pub fn check_fitness(&self) -> Result<(), Unusable> {
        if hardware_virtualization().is_some() || probe::system_call_reaches_ring_0(self) {
            Ok(())
        } else {
            Err(Unusable::Unfit)
        }
    }

    /// Whether KVM hands over the instructions that it gives up on in every ring, not only ring 0.
    pub fn reports_emulation_failures(&self) -> bool {
        self.has_capability(KVM_CAP_EXIT_ON_EMULATION_FAILURE)
    }

    /// Whether a guest's TSC can run at another rate than the host's.
    pub fn can_scale_tsc(&self) -> bool {
        self.has_capability(KVM_CAP_TSC_CONTROL)
    }

    /// What KVM can offer a guest on this host.
    fn cpuid(&self) -> Result<Cpuid, Error> {
        let entries = self
            .fd
            .get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)
            .map_err(refused("read KVM's CPUID"))?;
        let leaves = entries.as_slice().iter().map(|entry| {
            let has_index = entry.flags & KVM_CPUID_FLAG_SIGNIFCANT_INDEX != 0;
            Leaf {
                function: entry.function,
                index: has_index.then_some(entry.index),
                registers: [entry.eax, entry.ebx, entry.ecx, entry.edx],
            }
        });
        Ok(Cpuid::new(leaves))
    }
}

impl Provider for Kvm {
    fn supported_cpuid(&self, _: Vendor) -> Result<Cpuid, Error> {
        self.cpuid()
    }

    fn is_hardware(&self) -> bool {
        true
    }

    fn has_capability(&self, number: u32) -> bool {
        self.fd.check_extension_raw(number.into()) > 0
    }

    fn start(&self, setup: Setup) -> Result<Box<dyn Engine>, Error> {
        Ok(Box::new(KvmEngine::new(self, setup)?))
    }
}

/// For `map_err`: KVM refused `action`.
fn refused(action: &'static str) -> impl FnOnce(kvm_ioctls::Error) -> Error {
    move |error| Error::Host {
        action,
        source: error.into(),
    }
}
