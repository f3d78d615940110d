//! Chooses an engine, and gives the machine one face for both.

use std::sync::Arc;

use kvm_ioctls::Kvm;
use vmm_chipset::bus::Doorbells;
use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::Clock;
use vmm_chipset::interrupts::LocalApics;
use vmm_memory::Memory;
use vmm_x86::cpuid::{Cpuid, Vendor};

use super::soft::SoftEngine;
use super::{Vcpu, kvm};
use crate::Error;
use crate::config::Accel;

/// An engine that this host can run, before there is a machine on it.
pub enum Choice {
    Kvm(Kvm),
    Soft,
}

impl Choice {
    /// When `auto` takes the software engine, it says why on standard error.
    pub fn new(accel: Accel) -> Result<Self, Error> {
        Ok(match accel {
            Accel::Soft => Self::Soft,
            Accel::Kvm => Self::Kvm(
                kvm::open()
                    .map_err(|why| Error::Unavailable(format!("{why}; or use --accel soft")))?,
            ),
            Accel::Auto => kvm::open()
                .and_then(|kvm| kvm::check_fitness(&kvm).map(|()| Self::Kvm(kvm)))
                .unwrap_or_else(|why| {
                    crate::say(format_args!("using the software engine, because {why}"));
                    Self::Soft
                }),
        })
    }

    /// Why `auto` would take the software engine, if it would.
    pub fn why_not_kvm() -> Option<String> {
        kvm::open().and_then(|kvm| kvm::check_fitness(&kvm)).err()
    }

    /// All that the engine can offer. Only the software engine can be of another `vendor` than the host.
    pub fn supported_cpuid(&self, vendor: Vendor) -> Result<Cpuid, Error> {
        Ok(match self {
            Self::Kvm(kvm) => kvm::supported_cpuid(kvm)?,
            Self::Soft => Cpuid::emulated(vendor),
        })
    }

    /// Whether the engine has a capability of KVM, by its number.
    pub fn has_capability(&self, number: u32) -> bool {
        matches!(self, Self::Kvm(kvm) if kvm.check_extension_raw(number.into()) > 0)
    }

    /// Starts the engine for one machine. The TSC runs at the host's rate unless another is given.
    pub fn start(
        &self,
        memory: &Arc<Memory>,
        clock: &Arc<Clock>,
        cpus: u8,
        log_dirty: bool,
        tsc_khz: Option<u32>,
    ) -> Result<Engine, Error> {
        Ok(match self {
            Self::Kvm(kvm) => Engine::Kvm(kvm::Vm::new(kvm, memory.clone(), log_dirty, tsc_khz)?),
            Self::Soft => Engine::Soft(SoftEngine::new(memory, clock, cpus, tsc_khz)?),
        })
    }
}

/// The engine of one machine.
pub enum Engine {
    Kvm(Arc<kvm::Vm>),
    Soft(SoftEngine),
}

impl Engine {
    pub fn local_apics(&self) -> Arc<dyn LocalApics> {
        match self {
            Self::Kvm(vm) => vm.clone(),
            Self::Soft(engine) => engine.local_apics(),
        }
    }

    pub fn tsc_khz(&self) -> u32 {
        match self {
            Self::Kvm(vm) => vm.tsc_khz(),
            Self::Soft(engine) => engine.tsc_khz,
        }
    }

    /// What the engine's own clock read at the last pause. The software engine goes by the machine's.
    pub fn paused_time(&self) -> u64 {
        match self {
            Self::Kvm(vm) => vm.paused_time(),
            Self::Soft(_) => 0,
        }
    }

    /// Brings the memory's record of written pages up to date. Returns false if the vCPUs' writes are not `logged`.
    pub fn collect_dirty_pages(&self, logged: bool) -> Result<bool, Error> {
        match self {
            Self::Kvm(vm) if logged => Ok(vm.collect_dirty_pages().map(|()| true)?),
            engine => Ok(matches!(engine, Self::Soft(_))),
        }
    }

    pub fn doorbells(&self) -> Option<Arc<dyn Doorbells>> {
        match self {
            Self::Kvm(vm) => Some(vm.clone()),
            Self::Soft(_) => None,
        }
    }

    pub fn vcpu(
        &self,
        index: u8,
        cpuid: Cpuid,
        chipset: Arc<Chipset>,
    ) -> Result<Box<dyn Vcpu>, Error> {
        Ok(match self {
            Self::Kvm(vm) => vm.vcpu(index, cpuid, chipset)?,
            Self::Soft(engine) => engine.vcpu(index, cpuid, chipset)?,
        })
    }
}
