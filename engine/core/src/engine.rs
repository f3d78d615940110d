//! An engine as a whole: before it has a machine, and with one.

use std::sync::Arc;

use vmm_chipset::bus::Doorbells;
use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::Clock;
use vmm_chipset::interrupts::LocalApics;
use vmm_memory::Memory;
use vmm_x86::cpuid::{Cpuid, Vendor};

use crate::{Error, Statistics, Vcpu};

/// An engine that this host can run, before there is a machine on it.
pub trait Provider: Send + Sync {
    /// All that the engine can offer a guest. Only the software engine can be of another `vendor`
    /// than the host.
    fn supported_cpuid(&self, vendor: Vendor) -> Result<Cpuid, Error>;

    /// Whether the host's processor executes the guest's kernel, and so must match its CPUID.
    fn is_hardware(&self) -> bool;

    /// Whether the engine has a capability of KVM, by its number.
    fn has_capability(&self, number: u32) -> bool;

    /// Starts the engine for one machine.
    fn start(&self, setup: Setup) -> Result<Box<dyn Engine>, Error>;
}

/// What an engine needs to know of its machine.
pub struct Setup {
    /// The guest's memory.
    pub memory: Arc<Memory>,
    /// The guest's time.
    pub clock: Arc<Clock>,
    /// How many vCPUs there will be.
    pub cpus: u8,
    /// Record the pages that vCPUs write, even where that has a cost.
    pub log_dirty_pages: bool,
    /// The rate of the guest's TSC, if it is not to be the host's.
    pub tsc_khz: Option<u32>,
    /// Where the vCPUs count their exits.
    pub statistics: Arc<Statistics>,
}

/// How much the memory's record of written pages knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirtyLog {
    /// It has every write.
    Complete,
    /// It has only the monitor's own writes.
    WithoutVcpuWrites,
}

/// The engine of one machine.
pub trait Engine: Send {
    /// Where the chipset sends interrupts.
    fn local_apics(&self) -> Arc<dyn LocalApics>;

    /// A way for the guest to notify a device without an exit, if the engine has one.
    fn doorbells(&self) -> Option<Arc<dyn Doorbells>>;

    /// The rate of the guest's TSC. It may be zero until there is a vCPU.
    fn tsc_khz(&self) -> u32;

    /// What the engine's own clock read at the last pause, or zero if it goes by the machine's.
    fn paused_time(&self) -> u64;

    /// Brings the memory's record of written pages up to date.
    fn collect_dirty_pages(&self) -> Result<DirtyLog, Error>;

    /// Whether a triple fault may leave the vCPU in its reset state, as it does on AMD-V.
    fn may_reset_on_shutdown(&self) -> bool;

    /// Makes the processor with this index, which is below [`Setup::cpus`].
    fn vcpu(&self, index: u8, cpuid: Cpuid, chipset: Arc<Chipset>) -> Result<Box<dyn Vcpu>, Error>;
}
