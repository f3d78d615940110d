//! The requests that describe a machine before it starts.
//!
//! Each changes a copy of the spec, which is then checked. Its file or device is tried too, so that
//! the refusal names the right field, and is opened for good at the start.

use std::os::unix::fs::FileTypeExt;

use vmm_host::Input;
use vmm_machine::ConsoleEnd;
use vmm_machine::spec::{
    BlockSpec, ConsoleSpec, InvalidDevice, InvalidDevices, InvalidSpec, Kind, MachineSpec, NetSpec,
    PmemSpec, Serial, VsockSpec,
};

use super::not_started;
use crate::translate::{self, blame};
use crate::types::{BootSource, MachineConfiguration, SerialDevice};
use crate::{Fault, Request};

/// Gives all that requests can set the API's defaults.
pub fn reset(spec: &mut MachineSpec) -> Result<(), Fault> {
    translate::set_boot_source(spec, &BootSource::default())?;
    translate::set_machine(spec, &MachineConfiguration::default())?;
    spec.devices.drives.clear();
    spec.devices.nets.clear();
    spec.devices.vsock = None;
    Ok(())
}

/// Changes `spec`, which the caller drops after a refusal.
pub fn apply(spec: &mut MachineSpec, request: Request) -> Result<(), Fault> {
    match request {
        Request::PutGuestBootSource(source) => put_boot_source(spec, &source),
        Request::PutMachineConfiguration(machine) => put_machine(spec, &machine),
        Request::PatchMachineConfiguration(update) => {
            let machine = translate::patched(spec, &update)?;
            put_machine(spec, &machine)
        }
        Request::PutSerialDevice(serial) => put_serial(spec, serial),
        Request::PutGuestDriveByID(drive) => put_drive(spec, drive.try_into()?),
        Request::PutGuestPmemByID(pmem) => put_pmem(spec, pmem.into()),
        Request::PutGuestNetworkInterfaceByID(interface) => put_net(spec, interface.into()),
        Request::PutGuestVsock(vsock) => put_vsock(spec, vsock.try_into()?),
        Request::PutCpuConfiguration(template) => {
            spec.cpus.preset = None;
            spec.cpus.template = Some((&template).into());
            check(spec)
        }
        Request::PutEntropyDevice(entropy) => {
            spec.devices.entropy = Some(entropy.into());
            check(spec)
        }
        Request::PutBalloon(balloon) => {
            spec.devices.balloon = Some(balloon.into());
            check(spec)
        }
        Request::PutMemoryHotplug(hotplug) => {
            spec.devices.hotplug = Some(hotplug.into());
            check(spec)
        }
        Request::PutMmdsConfig(mmds) => {
            spec.metadata = Some(mmds.into());
            check(spec)
        }
        _ => Err(not_started()),
    }
}

fn check(spec: &MachineSpec) -> Result<(), Fault> {
    spec.check().map_err(blame)
}

/// Opens a device's resource and closes it again. A failure is blamed on `field`.
fn try_opening(device: &impl Kind, field: &str) -> Result<(), Fault> {
    match device.open() {
        Ok(_) => Ok(()),
        Err(error) => Err(Fault::field(field, error)),
    }
}

/// Replaces the device of the same name, or adds one. Returns its place.
fn put<K: Kind>(devices: &mut Vec<K>, device: &K) -> usize {
    let same_name = devices.iter().position(|other| other.id() == device.id());
    let Some(place) = same_name else {
        devices.push(device.clone());
        return devices.len() - 1;
    };
    devices[place] = device.clone();
    place
}

fn put_boot_source(spec: &mut MachineSpec, source: &BootSource) -> Result<(), Fault> {
    Input::open("kernel", &source.kernel_image_path)
        .map_err(|error| Fault::field("kernel_image_path", error))?;
    if let Some(path) = &source.initrd_path {
        Input::open("initrd", path).map_err(|error| Fault::field("initrd_path", error))?;
    }
    translate::set_boot_source(spec, source)?;
    check(spec)
}

fn put_machine(spec: &mut MachineSpec, machine: &MachineConfiguration) -> Result<(), Fault> {
    translate::set_machine(spec, machine)?;
    spec.check().map_err(|error| match error {
        // It is the memory that has shrunk, and not the balloon that has grown.
        InvalidSpec::Devices(InvalidDevices::Device(InvalidDevice::BalloonSpec(error))) => {
            Fault::field("mem_size_mib", error)
        }
        error => blame(error),
    })
}

fn put_serial(spec: &mut MachineSpec, serial: SerialDevice) -> Result<(), Fault> {
    let path = serial.serial_out_path;
    let metadata = path.as_ref().and_then(|path| path.metadata().ok());
    let is_fifo = metadata.is_some_and(|metadata| metadata.file_type().is_fifo());
    spec.console = ConsoleSpec {
        serial: path.map_or(Serial::Stdio, Serial::File),
        limit: serial.rate_limiter.map(translate::rate),
    };
    check(spec)?;
    // Opening a FIFO and closing it again would tell its reader that the output has ended.
    if let Serial::File(path) = &spec.console.serial
        && !is_fifo
    {
        ConsoleEnd::open_file(path).map_err(|error| Fault::field("serial_out_path", error))?;
    }
    Ok(())
}

fn put_drive(spec: &mut MachineSpec, drive: BlockSpec) -> Result<(), Fault> {
    let drives = &mut spec.devices.drives;
    let place = put(drives, &drive);
    if drive.is_root {
        drives[..=place].rotate_right(1);
    }
    check(spec)?;
    try_opening(&drive, "path_on_host")
}

fn put_pmem(spec: &mut MachineSpec, pmem: PmemSpec) -> Result<(), Fault> {
    put(&mut spec.devices.pmem, &pmem);
    spec.check().map_err(|error| match error {
        // A drive has another name for this field.
        InvalidSpec::Devices(error @ InvalidDevices::TwoRoots { .. }) => {
            Fault::field("root_device", error)
        }
        error => blame(error),
    })?;
    try_opening(&pmem, "path_on_host")
}

fn put_net(spec: &mut MachineSpec, net: NetSpec) -> Result<(), Fault> {
    put(&mut spec.devices.nets, &net);
    check(spec)?;
    try_opening(&net, "host_dev_name")
}

fn put_vsock(spec: &mut MachineSpec, vsock: VsockSpec) -> Result<(), Fault> {
    spec.devices.vsock = Some(vsock.clone());
    check(spec)?;
    try_opening(&vsock, "uds_path")
}
