//! The open things that a machine is given. Opening them is a front's step.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

use vmm_boot::{Firmware, Kernel};
use vmm_confine::Confinement;
use vmm_host::FileError;
use vmm_virtio::DeviceResources;

use crate::error::Error;
use crate::spec::{Boot, MachineSpec, Serial};

/// What a machine needs of the host, whether it boots or is restored.
pub struct Resources {
    /// What each device needs.
    pub devices: DeviceResources,
    /// The host's end of the serial port.
    pub console: ConsoleEnd,
    /// How the machine's threads restrict themselves.
    pub confinement: Confinement,
}

impl Resources {
    /// Checks `spec`, and opens all that it names.
    pub fn open(spec: &MachineSpec, confinement: Confinement) -> Result<Self, Error> {
        spec.check()?;
        let mut devices = DeviceResources::default();
        devices.open_missing(&spec.devices)?;
        Ok(Self {
            devices,
            console: ConsoleEnd::open(&spec.console.serial)?,
            confinement,
        })
    }
}

/// The host's end of the serial port.
pub enum ConsoleEnd {
    /// Standard input and output.
    Stdio,
    /// A file or a FIFO for the output.
    File(File),
    /// Nothing.
    Discard,
}

impl ConsoleEnd {
    /// Opens or creates the file that `serial` may name.
    pub fn open(serial: &Serial) -> Result<Self, FileError> {
        let path = match serial {
            Serial::Stdio => return Ok(Self::Stdio),
            Serial::Discard => return Ok(Self::Discard),
            Serial::File(path) => path,
        };
        // A FIFO that is open for reading too needs no other reader yet.
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .map_err(|error| FileError::new("serial output", path, error))?;
        Ok(Self::File(file))
    }
}

/// What a machine boots from.
pub enum BootFiles {
    /// A kernel with its initrds.
    Kernel(Kernel),
    /// A ROM image.
    Firmware(Firmware),
}

impl BootFiles {
    /// Opens the files that `boot` names.
    pub fn open(boot: &Boot) -> Result<Self, FileError> {
        match boot {
            Boot::Kernel(kernel) => Kernel::open(kernel).map(Self::Kernel),
            Boot::Firmware(path) => Firmware::open(path).map(Self::Firmware),
        }
    }
}
