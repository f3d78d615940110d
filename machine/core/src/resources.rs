//! The open things that a machine is given. Opening them is a front's step.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use vmm_boot::{Firmware, Kernel};
use vmm_confine::Confinement;
use vmm_host::FileError;
use vmm_virtio::DeviceResources;

use crate::boot_timer::BootTimer;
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
    /// The timer of a boot, which runs from before anything is opened.
    pub boot_timer: Option<BootTimer>,
}

impl Resources {
    /// Checks `spec`, and opens all that it names.
    pub fn open(spec: &MachineSpec, confinement: Confinement) -> Result<Self, Error> {
        spec.check()?;
        let boot_timer = spec.boot_timer.then(BootTimer::start);
        let mut devices = DeviceResources::default();
        devices.open_missing(&spec.devices)?;
        Ok(Self {
            devices,
            console: ConsoleEnd::of(&spec.console.serial),
            confinement,
            boot_timer,
        })
    }
}

/// The host's end of the serial port.
pub enum ConsoleEnd {
    /// Standard input and output.
    Stdio,
    /// A file or a FIFO for the output.
    File(File),
    /// The same, to be opened once nothing is left to refuse. A FIFO that is opened and closed
    /// again tells its reader that the output has ended, and a corrected start would have none.
    Path(PathBuf),
    /// Nothing.
    Discard,
}

impl ConsoleEnd {
    /// The end that `serial` describes.
    pub fn of(serial: &Serial) -> Self {
        match serial {
            Serial::Stdio => Self::Stdio,
            Serial::File(path) => Self::Path(path.clone()),
            Serial::Discard => Self::Discard,
        }
    }

    /// Opens or creates a file for the output.
    pub fn open_file(path: &Path) -> Result<File, FileError> {
        // A FIFO that is open for reading too needs no other reader yet.
        File::options()
            .read(true)
            .append(true)
            .create(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .map_err(|error| FileError::new("serial output", path, error))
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
