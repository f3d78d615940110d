//! Which descriptions make sense.

use vmm_virtio::{InvalidDevices, InvalidLimits};
use vmm_x86::layout::{GIB, MAX_CPUS, MAX_RAM, MIB};

use super::{Boot, CpuSpec, HugePages, InvalidMetadata, MachineSpec, MemorySpec};

/// What lies below 1 MiB is taken.
const MIN_RAM: u64 = 2 * MIB;
const HUGE_PAGE_SIZE: u64 = 2 * MIB;

/// What can be wrong with a [`MachineSpec`]. Sizes are in bytes.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidSpec {
    #[error("a guest cannot have {0} vCPUs; choose from 1 to {MAX_CPUS}")]
    CpuCount(u8),
    #[error("with smt, give 1 or an even number")]
    OddThreads,
    #[error(
        "a guest cannot have {} MiB of memory; choose from {} MiB to {} GiB",
        mib(*.0), MIN_RAM / MIB, MAX_RAM / GIB
    )]
    MemorySize(u64),
    #[error("a guest cannot have {} MiB of memory; choose a whole number of MiB", mib(*.0))]
    MemoryFraction(u64),
    #[error("with huge pages, give a multiple of 2")]
    PartialHugePage,
    #[error("the kernel command line has a NUL byte; remove it")]
    CmdlineHasNul,
    #[error(transparent)]
    ConsoleLimit(InvalidLimits),
    #[error(transparent)]
    Devices(#[from] InvalidDevices),
    #[error(transparent)]
    Metadata(#[from] InvalidMetadata),
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

impl MachineSpec {
    /// Checks all that can be checked without a look at the host.
    pub fn check(&self) -> Result<(), InvalidSpec> {
        check_cpus(&self.cpus)?;
        check_memory(&self.memory)?;
        if let Boot::Kernel(kernel) = &self.boot
            && kernel.cmdline.contains('\0')
        {
            return Err(InvalidSpec::CmdlineHasNul);
        }
        let console_limits = self.console.limits();
        console_limits.check().map_err(InvalidSpec::ConsoleLimit)?;
        self.devices.check(self.memory.size, self.has_pci())?;
        if let Some(metadata) = &self.metadata {
            metadata.check(&self.devices.nets)?;
        }
        Ok(())
    }
}

fn check_cpus(cpus: &CpuSpec) -> Result<(), InvalidSpec> {
    if !(1..=MAX_CPUS).contains(&cpus.count) {
        return Err(InvalidSpec::CpuCount(cpus.count));
    }
    if cpus.smt && cpus.count != 1 && !cpus.count.is_multiple_of(2) {
        return Err(InvalidSpec::OddThreads);
    }
    Ok(())
}

fn check_memory(memory: &MemorySpec) -> Result<(), InvalidSpec> {
    if !(MIN_RAM..=MAX_RAM).contains(&memory.size) {
        return Err(InvalidSpec::MemorySize(memory.size));
    }
    if !memory.size.is_multiple_of(MIB) {
        return Err(InvalidSpec::MemoryFraction(memory.size));
    }
    if memory.huge_pages == HugePages::Hugetlbfs2M && !memory.size.is_multiple_of(HUGE_PAGE_SIZE) {
        return Err(InvalidSpec::PartialHugePage);
    }
    Ok(())
}
