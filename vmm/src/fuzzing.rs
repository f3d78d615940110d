//! What the fuzz targets need of this crate's inside. Nothing else should use it.

use std::time::Duration;

use vmm_firecracker::{Call, Fault, Reply, Request};
use vmm_memory::{Memory, RegionSpec};

use crate::api::Instance;
use crate::config::{Accel, Boot, KernelConfig, Serial, VmConfig};
pub use crate::sandbox::fuzzing::{agent_request, communicate};
use crate::{Error, Outcome, boot};

/// Loads a kernel into RAM of this size, which no machine will run.
pub fn load_kernel(config: &KernelConfig, ram_size: u64) -> Result<(), Error> {
    let memory = Memory::new(vec![RegionSpec::ram(0, ram_size)], 1)?;
    boot::load_kernel(
        config,
        &boot::Target {
            memory: &memory,
            ram_size,
            needs: &Default::default(),
        },
    )
    .map(drop)
}

/// What stands behind the API's socket, on the software engine.
pub struct Api(Instance);

impl Api {
    /// An instance that has had no request.
    pub fn new(pci: bool) -> Self {
        let mut base = VmConfig::new(Boot::Kernel(KernelConfig::default()));
        (base.accel, base.serial, base.devices.pci) = (Accel::Soft, Serial::Discard, pci);
        Self(Instance::new("fuzz".into(), base, 1000, false))
    }

    /// Answers a client.
    pub fn answer(&mut self, call: Call) -> Result<Reply, Fault> {
        self.0.answer(call)
    }

    /// Carries out a request, as for a config file.
    pub fn apply(&mut self, request: Request) -> Result<(), Fault> {
        self.0.apply(request).map(drop)
    }

    /// Waits for the machine's end, if there is a machine.
    pub fn poll(&mut self, timeout: Duration) -> Option<Outcome> {
        self.0.machine.as_mut()?.poll(Some(timeout))
    }

    /// The bytes of all the machine's memory.
    pub fn memory_size(&self) -> u64 {
        self.0
            .machine
            .iter()
            .flat_map(|machine| machine.chipset.memory.regions())
            .map(|it| it.spec().size)
            .sum()
    }
}
