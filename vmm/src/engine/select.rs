//! Chooses an engine, and gives the machine one face for both.

use std::sync::Arc;

use vmm_chipset::clock::Clock;
use vmm_engine::{Engine, Provider, Setup};
use vmm_engine_kvm::Kvm;
use vmm_engine_soft::Soft;
use vmm_memory::Memory;
use vmm_x86::cpuid::{Cpuid, Vendor};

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
                Kvm::open()
                    .map_err(|why| Error::Unavailable(format!("{why}; or use --accel soft")))?,
            ),
            Accel::Auto => Kvm::open()
                .and_then(|kvm| kvm.check_fitness().map(|()| Self::Kvm(kvm)))
                .unwrap_or_else(|why| {
                    crate::say(format_args!("using the software engine, because {why}"));
                    Self::Soft
                }),
        })
    }

    /// Why `auto` would take the software engine, if it would.
    pub fn why_not_kvm() -> Option<String> {
        Kvm::open()
            .and_then(|kvm| kvm.check_fitness())
            .err()
            .map(|why| why.to_string())
    }

    fn provider(&self) -> &dyn Provider {
        match self {
            Self::Kvm(kvm) => kvm,
            Self::Soft => &Soft,
        }
    }

    /// All that the engine can offer. Only the software engine can be of another `vendor` than the host.
    pub fn supported_cpuid(&self, vendor: Vendor) -> Result<Cpuid, Error> {
        Ok(self.provider().supported_cpuid(vendor)?)
    }

    /// Whether the engine has a capability of KVM, by its number.
    pub fn has_capability(&self, number: u32) -> bool {
        self.provider().has_capability(number)
    }

    /// Starts the engine for one machine. The TSC runs at the host's rate unless another is given.
    pub fn start(
        &self,
        memory: &Arc<Memory>,
        clock: &Arc<Clock>,
        cpus: u8,
        log_dirty: bool,
        tsc_khz: Option<u32>,
    ) -> Result<Box<dyn Engine>, Error> {
        Ok(self.provider().start(Setup {
            memory: memory.clone(),
            clock: clock.clone(),
            cpus,
            log_dirty_pages: log_dirty,
            tsc_khz,
            statistics: super::STATISTICS.clone(),
        })?)
    }
}
