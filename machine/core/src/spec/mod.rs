//! The one description of a machine. Flags, config files, requests, the library and snapshots all
//! make a [`MachineSpec`], and [`MachineSpec::check`] is where it is checked.
//!
//! Each virtio device's description stands with the device, and is only shown here.

mod check;
mod cpu;
mod metadata;

use std::path::PathBuf;

pub use vmm_boot::{BootStyle, InitProgram, KernelSpec, ShellSettings};
use vmm_virtio::Transport;
pub use vmm_virtio::kinds::*;
pub use vmm_virtio::{
    Bucket, Devices, InvalidDevice, InvalidDevices, InvalidLimits, Kind, Limits, Rate, Report,
    SavedDevices, Update,
};
use vmm_x86::layout::MIB;

pub use self::check::InvalidSpec;
pub use self::cpu::{
    BitChange, Capability, CpuModel, CpuSpec, CpuTemplate, CpuidChange, CpuidRegister, MsrChange,
    Preset, RegisterChange,
};
pub use self::metadata::{InvalidMetadata, MetadataSpec};

/// A machine's description.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MachineSpec {
    /// What the first vCPU runs.
    pub boot: Boot,
    /// RAM.
    pub memory: MemorySpec,
    /// The vCPUs.
    pub cpus: CpuSpec,
    /// The engine.
    pub accel: Accel,
    /// The serial console.
    pub console: ConsoleSpec,
    /// The virtio devices.
    pub devices: Devices,
    /// How the guest reaches the metadata service, which the front provides.
    pub metadata: Option<MetadataSpec>,
    /// Whether to add QEMU's `isa-debug-exit` and `pc-testdev`.
    pub test_devices: bool,
    /// Whether the log says when the guest has written 123 to the first address of the MMIO hole.
    /// It holds for a boot only.
    pub boot_timer: bool,
}

impl MachineSpec {
    /// One vCPU, 512 MiB and no virtio device.
    pub fn new(boot: Boot) -> Self {
        Self {
            boot,
            memory: MemorySpec {
                size: 512 * MIB,
                huge_pages: HugePages::None,
                track_dirty_pages: false,
            },
            cpus: CpuSpec::default(),
            accel: Accel::default(),
            console: ConsoleSpec::default(),
            devices: Devices::default(),
            metadata: None,
            test_devices: false,
            boot_timer: false,
        }
    }

    /// The kernel, unless the machine starts from firmware.
    pub fn kernel_mut(&mut self) -> Option<&mut KernelSpec> {
        match &mut self.boot {
            Boot::Kernel(kernel) => Some(kernel),
            Boot::Firmware(_) => None,
        }
    }

    /// Whether the virtio devices are on PCI.
    pub fn has_pci(&self) -> bool {
        self.devices.pci || matches!(self.boot, Boot::Firmware(_))
    }

    pub(crate) fn transport(&self) -> Transport {
        match &self.boot {
            _ if self.has_pci() => Transport::Pci,
            Boot::Kernel(kernel) if kernel.has_only_pics() => Transport::MmioOnPics,
            _ => Transport::Mmio,
        }
    }
}

/// What the first vCPU runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Boot {
    /// A kernel, entered by its boot protocol.
    Kernel(KernelSpec),
    /// A ROM image, entered at the reset vector.
    Firmware(PathBuf),
}

/// A machine's RAM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemorySpec {
    /// Its size in bytes.
    pub size: u64,
    /// What backs it.
    pub huge_pages: HugePages,
    /// Whether KVM logs written pages, which makes diff snapshots smaller.
    pub track_dirty_pages: bool,
}

/// What backs RAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HugePages {
    /// Whatever the host gives without being asked.
    None,
    /// Transparent huge pages, where the host has them.
    Transparent,
    /// 2 MiB pages from hugetlbfs.
    Hugetlbfs2M,
}

/// The engine that runs guest code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Accel {
    /// KVM where it can run an ordinary guest, and the software engine elsewhere.
    #[default]
    Auto,
    /// KVM, or an error.
    Kvm,
    /// The software engine.
    Soft,
}

/// The serial console.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ConsoleSpec {
    /// Where it leads.
    pub serial: Serial,
    /// A limit on its output, in bytes. What exceeds it is dropped.
    pub limit: Option<Rate>,
}

impl ConsoleSpec {
    /// The limit in the form that a limiter takes.
    pub(crate) fn limits(&self) -> Limits {
        Limits {
            bandwidth: self.limit,
            ops: None,
        }
    }
}

/// Where the serial console leads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Serial {
    /// To standard input and output.
    #[default]
    Stdio,
    /// Output is appended to a file or FIFO, and there is no input.
    File(PathBuf),
    /// Nowhere.
    Discard,
}
