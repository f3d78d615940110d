//! The flags that describe a machine, and the process that boots it.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use vmm_confine::Confinement;
use vmm_debugger::{Debugger, Listener};
use vmm_host::{Failure, HostError, say, size};
use vmm_machine::spec::{Boot, CpuModel, HugePages, KernelSpec, MachineSpec};
use vmm_machine::{BootFiles, Machine, Resources};

use super::devices::DeviceArguments;
use super::ending::{Ending, LostOutput, finish};
use super::signals::Signals;
use crate::config::Accel;
use crate::surroundings;

#[derive(Debug, thiserror::Error)]
#[error("there is nothing to run; give --kernel FILE, or see --help")]
struct NothingToRun;

#[derive(Args)]
pub struct MachineArguments {
    /// A bzImage, an ELF vmlinux or a Multiboot image
    #[arg(long, value_name = "FILE", group = "source")]
    kernel: Option<PathBuf>,
    /// An initrd in place of the built-in one, or a Multiboot module; may be repeated
    #[arg(long, value_name = "FILE", requires = "kernel")]
    initrd: Vec<PathBuf>,
    /// Added to the kernel's default command line
    #[arg(
        long,
        value_name = "TEXT",
        requires = "kernel",
        allow_hyphen_values = true
    )]
    cmdline: Option<String>,
    /// The guest's memory, such as 512M or 1.5G
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = size::parse)]
    #[arg(allow_hyphen_values = true)]
    mem: u64,
    /// The number of vCPUs, from 1 to 32
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1,
        allow_negative_numbers = true
    )]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=32))]
    cpus: u8,
    /// The engine: auto, kvm or soft
    #[arg(long, value_name = "ENGINE", env = "VMM_ACCEL", default_value = "auto")]
    accel: Accel,
    /// The processor that the guest sees: host, x86-64-v2 or x86-64-v3
    #[arg(long, value_name = "MODEL", default_value = "host")]
    cpu: CpuModel,
    /// The kernel's modules, if they are not in a lib/modules beside it or on the host
    #[arg(long, value_name = "DIR", conflicts_with = "firmware")]
    modules: Option<PathBuf>,
    /// A ROM image to start from the reset vector, in place of a kernel
    #[arg(long, value_name = "FILE", group = "source")]
    firmware: Option<PathBuf>,
    /// Adds QEMU's isa-debug-exit at port 0xf4, and its pc-testdev
    #[arg(long)]
    test_devices: bool,
    /// Waits for gdb at a PORT on the loopback address, at HOST:PORT or at a Unix socket's ./PATH
    #[arg(long, value_name = "ADDRESS")]
    gdb: Option<String>,
    #[command(flatten)]
    devices: DeviceArguments,
}

impl MachineArguments {
    /// Whether the flags name a kernel or firmware.
    pub fn has_guest(&self) -> bool {
        self.kernel.is_some() || self.firmware.is_some()
    }

    /// The machine that the flags describe. Without a guest, its kernel has an empty path.
    pub fn into_spec(self) -> Result<MachineSpec, Failure> {
        let boot = match self.firmware {
            Some(path) => Boot::Firmware(path),
            None => Boot::Kernel(KernelSpec {
                path: self.kernel.unwrap_or_default(),
                initrds: self.initrd,
                cmdline: self.cmdline.unwrap_or_default(),
                modules: self.modules,
                shell: surroundings::shell_settings(),
                ..KernelSpec::default()
            }),
        };
        let mut spec = MachineSpec::new(boot);
        spec.memory.size = self.mem;
        spec.memory.huge_pages = HugePages::Transparent;
        spec.cpus.count = self.cpus;
        spec.cpus.model = self.cpu;
        spec.accel = self.accel.to_spec();
        spec.devices = self.devices.into_spec()?;
        spec.test_devices = self.test_devices;
        Ok(spec)
    }

    /// Runs the machine until it ends.
    pub fn boot(self, confinement: Confinement) -> Result<ExitCode, Failure> {
        if !self.has_guest() {
            return Err(Failure::request(NothingToRun));
        }
        let mut listener = None;
        if let Some(address) = &self.gdb {
            listener = Some(Listener::bind(address).map_err(Failure::unavailable)?);
        }
        let signals = Signals::for_termination().map_err(HostError::of("watch for signals"))?;

        let spec = self.into_spec()?;
        let resources = Resources::open(&spec, confinement)?;
        let files = BootFiles::open(&spec.boot)?;
        let mut machine = Machine::boot(spec, &files, resources)?;
        drop(files);
        machine.wake_on(&signals);

        let mut debugger = None;
        match listener {
            Some(listener) => {
                let address = listener.address();
                say(format_args!("waiting for gdb: target remote {address}"));
                let confine = Machine::confine_this_thread;
                debugger = Some(Debugger::start(listener, &mut machine, confine)?);
            }
            None => {
                machine.confine_this_thread();
                machine.resume()?;
            }
        }
        let ending = wait(&mut machine, &signals);
        Ok(finish(
            machine,
            debugger,
            ending,
            &signals,
            LostOutput::Fails,
        ))
    }
}

fn wait(machine: &mut Machine, signals: &Signals) -> Ending {
    loop {
        if let Some(outcome) = machine.poll(None) {
            return Ending::Machine(outcome);
        }
        if let Some(signal) = signals.take() {
            return Ending::Signal(signal);
        }
    }
}
