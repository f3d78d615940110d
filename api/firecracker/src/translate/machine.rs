//! The machine as a whole: its kernel, its processors and its memory.

use vmm_machine::spec::{self, Boot, BootStyle, CpuSpec, MachineSpec, MemorySpec, Preset};

use crate::Fault;
use crate::types::{
    BootSource, CpuConfig, HugePages, MachineConfiguration, PartialMachineConfiguration,
    StaticCpuTemplate, VmConfiguration,
};

const MIB: u64 = 1 << 20;
/// The kernel's command line when a request gives none, as in Firecracker.
const DEFAULT_CMDLINE: &str = "reboot=k panic=1 nomodule 8250.nr_uarts=0 i8042.noaux i8042.nomux \
    i8042.dumbkbd swiotlb=noforce";
const MAX_CMDLINE: usize = 2047;

impl From<HugePages> for spec::HugePages {
    fn from(pages: HugePages) -> Self {
        match pages {
            HugePages::None => Self::None,
            HugePages::Transparent => Self::Transparent,
            HugePages::Hugetlbfs2M => Self::Hugetlbfs2M,
        }
    }
}

impl From<spec::HugePages> for HugePages {
    fn from(pages: spec::HugePages) -> Self {
        match pages {
            spec::HugePages::None => Self::None,
            spec::HugePages::Transparent => Self::Transparent,
            spec::HugePages::Hugetlbfs2M => Self::Hugetlbfs2M,
        }
    }
}

/// Puts the kernel into `spec`.
pub fn set_boot_source(spec: &mut MachineSpec, source: &BootSource) -> Result<(), Fault> {
    let arguments = source.boot_args.as_deref().unwrap_or(DEFAULT_CMDLINE);
    if arguments.len() > MAX_CMDLINE {
        let reason = format!("give at most {MAX_CMDLINE} bytes");
        return Err(Fault::field("boot_args", reason));
    }
    let bus = if spec.devices.pci { "" } else { "pci=off " };
    let mut kernel = spec.kernel_mut().cloned().unwrap_or_default();
    kernel.path.clone_from(&source.kernel_image_path);
    kernel.initrds = source.initrd_path.iter().cloned().collect();
    kernel.cmdline = format!("{bus}{arguments}");
    kernel.style = BootStyle::Verbatim;
    spec.boot = Boot::Kernel(kernel);
    Ok(())
}

impl From<Preset> for StaticCpuTemplate {
    fn from(preset: Preset) -> Self {
        match preset {
            Preset::C3 => Self::C3,
            Preset::T2 => Self::T2,
            Preset::T2S => Self::T2S,
            Preset::T2CL => Self::T2CL,
            Preset::T2A => Self::T2A,
        }
    }
}

/// A static template takes the place of a custom one.
fn set_static_template(cpus: &mut CpuSpec, template: StaticCpuTemplate) -> Result<(), Fault> {
    if template == StaticCpuTemplate::V1N1 {
        let reason = "V1N1 is for Arm; choose C3, T2, T2S, T2CL, T2A or None";
        return Err(Fault::field("cpu_template", reason));
    }
    let mut presets = Preset::ALL.into_iter();
    cpus.preset = presets.find(|&preset| template == preset.into());
    if cpus.preset.is_some() {
        cpus.template = None;
    }
    Ok(())
}

/// Puts the processors and the memory into `spec`.
pub fn set_machine(spec: &mut MachineSpec, machine: &MachineConfiguration) -> Result<(), Fault> {
    if let Some(template) = machine.cpu_template {
        set_static_template(&mut spec.cpus, template)?;
    }
    // Our machine needs this only with hugetlbfs.
    if machine.huge_pages == HugePages::Transparent && !machine.mem_size_mib.is_multiple_of(2) {
        let reason = "with huge pages, give a multiple of 2";
        return Err(Fault::field("mem_size_mib", reason));
    }
    spec.cpus.count = machine.vcpu_count;
    spec.cpus.smt = machine.smt;
    spec.memory = MemorySpec {
        size: machine.mem_size_mib.saturating_mul(MIB),
        huge_pages: machine.huge_pages.into(),
        track_dirty_pages: machine.track_dirty_pages,
    };
    Ok(())
}

/// What `GET /machine-config` shows.
pub fn machine_configuration(spec: &MachineSpec) -> MachineConfiguration {
    MachineConfiguration {
        vcpu_count: spec.cpus.count,
        mem_size_mib: spec.memory.size / MIB,
        smt: spec.cpus.smt,
        cpu_template: spec.cpus.preset.map(Into::into),
        track_dirty_pages: spec.memory.track_dirty_pages,
        huge_pages: spec.memory.huge_pages.into(),
    }
}

/// The machine configuration as `update` would leave it.
pub fn patched(
    spec: &MachineSpec,
    update: &PartialMachineConfiguration,
) -> Result<MachineConfiguration, Fault> {
    if *update == PartialMachineConfiguration::default() {
        let reason = "the request changes nothing; give at least one field";
        return Err(Fault::new(reason));
    }
    let old = machine_configuration(spec);
    Ok(MachineConfiguration {
        vcpu_count: update.vcpu_count.unwrap_or(old.vcpu_count),
        mem_size_mib: update.mem_size_mib.unwrap_or(old.mem_size_mib),
        smt: update.smt.unwrap_or(old.smt),
        cpu_template: update.cpu_template,
        track_dirty_pages: update.track_dirty_pages.unwrap_or(old.track_dirty_pages),
        huge_pages: update.huge_pages.unwrap_or(old.huge_pages),
    })
}

/// What `GET /vm/config` shows. `boot_args` is the command line as the client is to see it.
pub fn configuration(spec: &MachineSpec, boot_args: Option<&str>) -> VmConfiguration {
    let boot_source = match &spec.boot {
        Boot::Kernel(kernel) => BootSource {
            kernel_image_path: kernel.path.clone(),
            initrd_path: kernel.initrds.first().cloned(),
            boot_args: boot_args.map(String::from),
        },
        Boot::Firmware(_) => BootSource::default(),
    };
    let devices = &spec.devices;
    let template = spec.cpus.template.as_ref();
    VmConfiguration {
        boot_source,
        machine_config: machine_configuration(spec),
        cpu_config: template.map(|template| CpuConfig::Template(template.into())),
        drives: devices.drives.iter().map(Into::into).collect(),
        network_interfaces: devices.nets.iter().map(Into::into).collect(),
        pmem: devices.pmem.iter().map(Into::into).collect(),
        vsock: devices.vsock.as_ref().map(Into::into),
        entropy: devices.entropy.as_ref().map(Into::into),
        balloon: devices.balloon.as_ref().map(Into::into),
        memory_hotplug: devices.hotplug.as_ref().map(Into::into),
        mmds_config: spec.metadata.as_ref().map(Into::into),
        logger: None,
        metrics: None,
    }
}
