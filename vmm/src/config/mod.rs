//! What a machine is made of, whether the command line, a config file or the API asked for it.

mod devices;

use std::path::PathBuf;
use std::str::FromStr;

pub use vmm_api::types::{CpuTemplate, HugePages, TokenBucket};
pub use vmm_x86::cpuid::CpuModel;
use vmm_x86::layout::{GIB, MAX_CPUS, MAX_RAM, MIB};

pub use self::devices::{DeviceConfig, Metadata, ShareConfig, UserNetConfig};
use crate::Error;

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
pub enum BootStyle {
    /// The command line is appended to our defaults, and a Linux without an initrd gets the built-in one.
    #[default]
    Native,
    /// The command line stands as given, and the built-in initramfs comes only for a root drive that needs modules.
    Firecracker,
    /// As `Native`, but the built-in init is the agent of a [`sandbox`](crate::sandbox).
    #[doc(hidden)]
    Agent {
        /// The module for its root.
        filesystem: &'static str,
    },
}

/// A kernel to load without firmware.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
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
pub enum Boot {
    /// A kernel, entered by its boot protocol.
    Kernel(KernelConfig),
    /// A ROM image, entered at the reset vector.
    Firmware(PathBuf),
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

/// A machine's description.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct VmConfig {
    /// What the first vCPU runs.
    pub boot: Boot,
    /// RAM, in bytes.
    pub memory: u64,
    /// What backs RAM.
    pub huge_pages: HugePages,
    /// Whether KVM logs written pages, which diff snapshots need.
    pub track_dirty_pages: bool,
    /// The number of vCPUs.
    pub cpus: u8,
    /// Whether each two vCPUs are the threads of one core.
    pub smt: bool,
    /// The processor that the guest sees.
    pub cpu: CpuModel,
    /// Changes to that processor.
    pub cpu_template: CpuTemplate,
    /// The engine.
    pub accel: Accel,
    /// Where the serial console leads.
    pub serial: Serial,
    /// A limit on the console's output, in bytes. What exceeds it is dropped.
    pub serial_limit: Option<TokenBucket>,
    /// The virtio devices.
    pub devices: DeviceConfig,
    /// Whether to add QEMU's `isa-debug-exit` and `pc-testdev`.
    pub test_devices: bool,
}

impl VmConfig {
    /// The least RAM: what lies below 1 MiB is taken.
    const MIN_RAM: u64 = 2 * MIB;

    /// One vCPU and 512 MiB.
    pub fn new(boot: Boot) -> Self {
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

    /// Checks all that can be checked without a look at the host.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let mib = self.memory as f64 / MIB as f64;
        let problem = if !(1..=MAX_CPUS).contains(&self.cpus) {
            format!("a guest cannot have {} vCPUs; choose from 1 to {MAX_CPUS}", self.cpus)
        } else if !(Self::MIN_RAM..=MAX_RAM).contains(&self.memory) {
            let (least, most) = (Self::MIN_RAM / MIB, MAX_RAM / GIB);
            format!("a guest cannot have {mib} MiB of memory; choose from {least} MiB to {most} GiB")
        } else if !self.memory.is_multiple_of(MIB) {
            format!("a guest cannot have {mib} MiB of memory; choose a whole number of MiB")
        } else {
            return Ok(());
        };
        Err(Error::Config(problem))
    }
}
