//! What stands behind the API's socket, on the software engine.

use vmm_confine::Confinement;
use vmm_firecracker::{Caller, Instance, InstanceOptions};
use vmm_machine::spec::{Accel, Boot, KernelSpec, MachineSpec, Serial};

/// An instance that has had no request.
pub fn new(pci: bool, caller: Caller) -> Instance {
    let mut spec = MachineSpec::new(Boot::Kernel(KernelSpec::default()));
    spec.accel = Accel::Soft;
    spec.console.serial = Serial::Discard;
    spec.devices.pci = pci;
    let options = InstanceOptions {
        id: "fuzz".into(),
        spec,
        confinement: Confinement::built_in(),
        caller,
        metadata_limit: 1000,
    };
    Instance::new(options).unwrap()
}
