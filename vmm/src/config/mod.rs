//! What a machine is made of, whether the command line, a config file or the API asked for it.

mod devices;

use std::path::PathBuf;
use std::str::FromStr;

pub(crate) use vmm_firecracker::types::{CpuTemplate, HugePages, TokenBucket};
pub(crate) use vmm_x86::cpuid::CpuModel;
use vmm_x86::layout::{GIB, MAX_CPUS, MAX_RAM, MIB};

pub use self::devices::DeviceConfig;
pub(crate) use self::devices::{Metadata, ShareConfig, UserNetConfig};
use crate::Error;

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

/// Whose conventions a kernel's command line and initrd follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(hidden)] // For the fuzz targets.
pub enum BootStyle {
    /// The command line is appended to our defaults, and a Linux without an initrd gets the built-in one.
    #[default]
    Native,
    /// The command line stands as given, and the built-in initramfs comes only for a root drive that needs modules.
    Firecracker,
    /// As `Native`, but the built-in init is the agent of a [`sandbox`](crate::sandbox).
    Agent {
        /// The module for its root.
        filesystem: &'static str,
    },
}

/// A kernel to load without firmware.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[doc(hidden)] // For the fuzz targets.
pub struct KernelConfig {
    /// A bzImage, an ELF file or a Multiboot image.
    pub path: PathBuf,
    /// Linux gets them joined into one initrd, and a Multiboot kernel gets each as a module.
    pub initrds: Vec<PathBuf>,
    /// The kernel's command line.
    pub cmdline: String,
    /// Whose conventions hold.
    pub style: BootStyle,
    /// Where the built-in initramfs takes modules from, in place of the kernel's own `lib/modules/<version>`.
    pub modules: Option<PathBuf>,
}

/// What the first vCPU runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Boot {
    /// A kernel, entered by its boot protocol.
    Kernel(KernelConfig),
    /// A ROM image, entered at the reset vector.
    Firmware(PathBuf),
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
    /// What the first vCPU runs.
    pub(crate) boot: Boot,
    /// RAM, in bytes.
    pub(crate) memory: u64,
    /// What backs RAM.
    pub(crate) huge_pages: HugePages,
    /// Whether KVM logs written pages, which diff snapshots need.
    pub(crate) track_dirty_pages: bool,
    /// The number of vCPUs.
    pub(crate) cpus: u8,
    /// Whether each two vCPUs are the threads of one core.
    pub(crate) smt: bool,
    /// The processor that the guest sees.
    pub(crate) cpu: CpuModel,
    /// Changes to that processor.
    pub(crate) cpu_template: CpuTemplate,
    /// The engine.
    pub(crate) accel: Accel,
    /// Where the serial console leads.
    pub(crate) serial: Serial,
    /// A limit on the console's output, in bytes. What exceeds it is dropped.
    pub(crate) serial_limit: Option<TokenBucket>,
    /// The virtio devices.
    pub(crate) devices: DeviceConfig,
    /// Whether to add QEMU's `isa-debug-exit` and `pc-testdev`.
    pub(crate) test_devices: bool,
}

impl VmConfig {
    /// The least RAM: what lies below 1 MiB is taken.
    const MIN_RAM: u64 = 2 * MIB;

    /// One vCPU and 512 MiB.
    pub(crate) fn new(boot: Boot) -> Self {
        Self {
            boot,
            memory: 512 * MIB,
            huge_pages: HugePages::None,
            track_dirty_pages: false,
            cpus: 1,
            smt: false,
            cpu: CpuModel::default(),
            cpu_template: CpuTemplate::default(),
            accel: Accel::default(),
            serial: Serial::default(),
            serial_limit: None,
            devices: DeviceConfig::default(),
            test_devices: false,
        }
    }

    /// A machine that boots this bzImage, ELF file or Multiboot image, with one vCPU, 512 MiB and no virtio device.
    pub fn with_kernel(path: impl Into<PathBuf>) -> Self {
        Self::new(Boot::Kernel(KernelConfig {
            path: path.into(),
            ..KernelConfig::default()
        }))
    }

    /// Adds an initrd, in place of the built-in one. Linux gets them joined, and a Multiboot kernel each as a module.
    pub fn initrd(&mut self, path: impl Into<PathBuf>) -> &mut Self {
        self.change_kernel(|kernel| kernel.initrds.push(path.into()))
    }

    /// Sets what is appended to the kernel's default command line.
    pub fn cmdline(&mut self, text: impl Into<String>) -> &mut Self {
        self.change_kernel(|kernel| kernel.cmdline = text.into())
    }

    /// Sets where the built-in initramfs takes the kernel's modules from.
    pub fn modules(&mut self, directory: impl Into<PathBuf>) -> &mut Self {
        self.change_kernel(|kernel| kernel.modules = Some(directory.into()))
    }

    /// Sets the size of RAM, in bytes. It must be a whole number of MiB.
    pub fn memory(&mut self, bytes: u64) -> &mut Self {
        self.memory = bytes;
        self
    }

    /// Sets the number of vCPUs.
    pub fn cpus(&mut self, count: u8) -> &mut Self {
        self.cpus = count;
        self
    }

    /// Sets the engine.
    pub fn accel(&mut self, accel: Accel) -> &mut Self {
        self.accel = accel;
        self
    }

    /// Sets where the serial console leads.
    pub fn serial(&mut self, serial: Serial) -> &mut Self {
        self.serial = serial;
        self
    }

    /// Sets the virtio devices.
    pub fn devices(&mut self, devices: DeviceConfig) -> &mut Self {
        self.devices = devices;
        self
    }

    fn change_kernel(&mut self, change: impl FnOnce(&mut KernelConfig)) -> &mut Self {
        if let Boot::Kernel(kernel) = &mut self.boot {
            change(kernel);
        }
        self
    }

    /// Checks all that can be checked without a look at the host.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let mib = self.memory as f64 / MIB as f64;
        let problem = if !(1..=MAX_CPUS).contains(&self.cpus) {
            format!(
                "a guest cannot have {} vCPUs; choose from 1 to {MAX_CPUS}",
                self.cpus
            )
        } else if !(Self::MIN_RAM..=MAX_RAM).contains(&self.memory) {
            let (least, most) = (Self::MIN_RAM / MIB, MAX_RAM / GIB);
            format!(
                "a guest cannot have {mib} MiB of memory; choose from {least} MiB to {most} GiB"
            )
        } else if !self.memory.is_multiple_of(MIB) {
            format!("a guest cannot have {mib} MiB of memory; choose a whole number of MiB")
        } else {
            return Ok(());
        };
        Err(Error::Config(problem))
    }
}
