//! What a machine is made of.

mod devices;

use std::path::PathBuf;
use std::str::FromStr;

use vmm_machine::spec::{self, Boot, KernelSpec, MachineSpec};

pub use self::devices::DeviceConfig;

/// The engine that runs guest code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Accel {
    /// KVM where it can run an ordinary guest, and the software engine elsewhere.
    #[default]
    Auto,
    /// KVM, or an error.
    Kvm,
    /// The software engine.
    Soft,
}

impl Accel {
    pub(crate) fn to_spec(self) -> spec::Accel {
        match self {
            Self::Auto => spec::Accel::Auto,
            Self::Kvm => spec::Accel::Kvm,
            Self::Soft => spec::Accel::Soft,
        }
    }
}

impl FromStr for Accel {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "auto" => Ok(Self::Auto),
            "kvm" => Ok(Self::Kvm),
            "soft" => Ok(Self::Soft),
            _ => Err("choose auto, kvm or soft".into()),
        }
    }
}

/// Where the serial console leads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Serial {
    /// To standard input and output.
    #[default]
    Stdio,
    /// Output is appended to a file or FIFO, and there is no input.
    File(PathBuf),
    /// Nowhere.
    Discard,
}

/// A machine's description. [`Machine::new`](crate::Machine::new) checks it.
#[derive(Clone, Debug, PartialEq)]
pub struct VmConfig {
    pub(crate) spec: MachineSpec,
}

impl VmConfig {
    /// A machine that boots this bzImage, ELF file or Multiboot image, with one vCPU, 512 MiB and
    /// no virtio device.
    pub fn with_kernel(path: impl Into<PathBuf>) -> Self {
        let kernel = KernelSpec {
            path: path.into(),
            ..KernelSpec::default()
        };
        Self {
            spec: MachineSpec::new(Boot::Kernel(kernel)),
        }
    }

    /// Adds an initrd, in place of the built-in one. Linux gets them joined, and a Multiboot kernel
    /// each as a module.
    pub fn initrd(&mut self, path: impl Into<PathBuf>) -> &mut Self {
        if let Some(kernel) = self.spec.kernel_mut() {
            kernel.initrds.push(path.into());
        }
        self
    }

    /// Sets what is appended to the kernel's default command line.
    pub fn cmdline(&mut self, text: impl Into<String>) -> &mut Self {
        if let Some(kernel) = self.spec.kernel_mut() {
            kernel.cmdline = text.into();
        }
        self
    }

    /// Sets where the built-in initramfs takes the kernel's modules from.
    pub fn modules(&mut self, directory: impl Into<PathBuf>) -> &mut Self {
        if let Some(kernel) = self.spec.kernel_mut() {
            kernel.modules = Some(directory.into());
        }
        self
    }

    /// Sets the size of RAM, in bytes. It must be a whole number of MiB.
    pub fn memory(&mut self, bytes: u64) -> &mut Self {
        self.spec.memory.size = bytes;
        self
    }

    /// Sets the number of vCPUs.
    pub fn cpus(&mut self, count: u8) -> &mut Self {
        self.spec.cpus.count = count;
        self
    }

    /// Sets the engine.
    pub fn accel(&mut self, accel: Accel) -> &mut Self {
        self.spec.accel = accel.to_spec();
        self
    }

    /// Sets where the serial console leads.
    pub fn serial(&mut self, serial: Serial) -> &mut Self {
        self.spec.console.serial = match serial {
            Serial::Stdio => spec::Serial::Stdio,
            Serial::File(path) => spec::Serial::File(path),
            Serial::Discard => spec::Serial::Discard,
        };
        self
    }

    /// Sets the virtio devices.
    pub fn devices(&mut self, devices: DeviceConfig) -> &mut Self {
        self.spec.devices = devices.spec;
        self
    }
}
