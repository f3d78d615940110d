//! The requests that describe a machine before it starts.
//!
//! Each file and device is tried when its request comes, so that the refusal names the right field, and is opened
//! for good at the start.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use vmm_firecracker::metadata::{Service, Store};
use vmm_firecracker::types::{BootSource, CpuConfig, MmdsConfig, VmConfiguration};
use vmm_firecracker::{Fault, Request};
use vmm_x86::layout::{MAX_RAM, MIB};

use crate::Error;
use crate::board::open;
use crate::config::{Boot, BootStyle, DeviceConfig, KernelConfig, Metadata, VmConfig};
use crate::input::Input;

/// The kernel's command line when a request gives none, as in Firecracker.
const DEFAULT_CMDLINE: &str = "reboot=k panic=1 nomodule 8250.nr_uarts=0 i8042.noaux i8042.nomux i8042.dumbkbd swiotlb=noforce";
const MAX_CMDLINE: usize = 2047;

/// Blames a field for an error, and drops what was opened.
fn probe<T>(field: &str, opened: Result<T, Error>) -> Result<(), Fault> {
    opened.map(drop).map_err(|error| Fault::field(field, error))
}

fn check_boot_source(source: &BootSource) -> Result<(), Fault> {
    probe(
        "kernel_image_path",
        Input::open("kernel", &source.kernel_image_path),
    )?;
    source
        .initrd_path
        .iter()
        .try_for_each(|path| probe("initrd_path", Input::open("initrd", path)))?;
    let cmdline = source.boot_args.as_deref().unwrap_or_default();
    Fault::unless(
        cmdline.len() <= MAX_CMDLINE,
        "boot_args",
        format_args!("give at most {MAX_CMDLINE} bytes"),
    )?;
    Fault::unless(
        !cmdline.contains('\0'),
        "boot_args",
        "it must not hold a NUL",
    )
}

pub fn check_serial_output(path: &Path) -> Result<(), Fault> {
    // Opening a FIFO and closing it again would tell its reader that the output has ended.
    if path
        .metadata()
        .is_ok_and(|metadata| std::os::unix::fs::FileTypeExt::is_fifo(&metadata.file_type()))
    {
        return Ok(());
    }
    let file = File::options()
        .append(true)
        .create(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path);
    probe(
        "serial_out_path",
        file.map_err(|error| Error::file("serial output", path, error)),
    )
}

/// Changes `config`, which the caller drops after a refusal.
pub fn apply(config: &mut VmConfiguration, request: Request) -> Result<(), Fault> {
    match request {
        Request::PutGuestBootSource(source) => {
            check_boot_source(&source).map(|()| config.boot_source = source)
        }
        Request::PutMachineConfiguration(machine) => {
            let most = MAX_RAM / MIB;
            Fault::unless(
                machine.mem_size_mib <= most,
                "mem_size_mib",
                format_args!("give at most {most}"),
            )?;
            config.set_machine(machine)
        }
        Request::PatchMachineConfiguration(update) => apply(
            config,
            Request::PutMachineConfiguration(config.patched_machine(&update)?),
        ),
        Request::PutGuestDriveByID(drive) => {
            config.set_drive(drive.clone())?;
            probe("path_on_host", open::block(&drive, false))
        }
        Request::PutGuestPmemByID(pmem) => {
            probe(
                "path_on_host",
                open::pmem(&pmem.path_on_host, pmem.read_only),
            )?;
            config.set_pmem(pmem)
        }
        Request::PutGuestNetworkInterfaceByID(interface) => {
            config.set_network_interface(interface.clone())?;
            probe("host_dev_name", open::net(&interface, None))
        }
        Request::PutGuestVsock(vsock) => {
            Fault::unless(
                !vsock.uds_path.as_os_str().is_empty(),
                "uds_path",
                "name a socket to create",
            )?;
            config.set_vsock(vsock.clone())?;
            probe("uds_path", open::vsock(&vsock).map(drop))
        }
        Request::PutEntropyDevice(entropy) => config.set_entropy(&entropy),
        Request::PutBalloon(balloon) => config.set_balloon(balloon),
        Request::PutMemoryHotplug(hotplug) => config.set_memory_hotplug(hotplug),
        Request::PutMmdsConfig(mmds) => config.set_mmds(mmds),
        _ => Err(Fault::new("the machine has not started")),
    }
}

/// The machine that the requests so far describe.
pub fn vm_config(
    base: &VmConfig,
    config: &VmConfiguration,
    store: &Arc<Store>,
) -> Result<VmConfig, Fault> {
    let (source, machine) = (&config.boot_source, &config.machine_config);
    if source.kernel_image_path.as_os_str().is_empty() {
        return Err(Fault::new(
            "there is no kernel to boot; PUT /boot-source first",
        ));
    }
    let bus = if base.devices.pci { "" } else { "pci=off " };
    let kernel = KernelConfig {
        path: source.kernel_image_path.clone(),
        initrds: source.initrd_path.iter().cloned().collect(),
        cmdline: format!(
            "{bus}{}",
            source.boot_args.as_deref().unwrap_or(DEFAULT_CMDLINE)
        ),
        style: BootStyle::Firecracker,
        modules: if let Boot::Kernel(base) = &base.boot {
            base.modules.clone()
        } else {
            None
        },
    };
    let metadata = config
        .mmds_config
        .as_ref()
        .map(|mmds| metadata(store, mmds));
    Ok(VmConfig {
        boot: Boot::Kernel(kernel),
        memory: machine.mem_size_mib * MIB,
        huge_pages: machine.huge_pages,
        track_dirty_pages: machine.track_dirty_pages,
        cpus: machine.vcpu_count,
        smt: machine.smt,
        cpu_template: match &config.cpu_config {
            Some(CpuConfig::Template(template)) => template.clone(),
            _ => Default::default(),
        },
        devices: DeviceConfig {
            drives: config.drives.clone(),
            nets: config.network_interfaces.clone(),
            metadata: metadata.transpose()?,
            vsock: config.vsock.clone(),
            entropy: config.entropy.clone(),
            balloon: config.balloon.clone(),
            pmem: config.pmem.clone(),
            hotplug: config.memory_hotplug.clone(),
            ..base.devices.clone()
        },
        ..base.clone()
    })
}

/// Starts the metadata service.
pub fn metadata(store: &Arc<Store>, config: &MmdsConfig) -> Result<Metadata, Error> {
    let service = Service::new(store.clone(), config.clone())
        .map_err(Error::host("start the metadata service"))?;
    Ok(Metadata {
        service: Arc::new(service),
        interfaces: config.network_interfaces.clone(),
    })
}
