//! How the host talks to the agent.
//!
//! The agent listens on four vsock ports, and then connects to the host's port [`READY`]. The host
//! may save the machine then. To run a command, it connects to all four. On [`CONTROL`] it sends
//! the request's length in four bytes, the request, and after that any number of [`Event`]s. The
//! agent answers with the command's [`WaitStatus`], once it has sent all its output.
//!
//! The request has the format of the init's [`Settings`], with the [`Key`]s below. Numbers are
//! little-endian.

pub use vmm_init::settings::Settings;
pub use vmm_init::system::HOST_NAME;

/// The host's port.
pub const READY: u32 = 1;
/// The port for the request, the events and the status.
pub const CONTROL: u32 = 1;
/// The port for standard input.
pub const STDIN: u32 = 2;
/// The port for standard output.
pub const STDOUT: u32 = 3;
/// The port for standard error.
pub const STDERR: u32 = 4;

/// The exit status for a failure of ours.
pub const FAILED: u8 = 125;
/// The exit status for a command that cannot be executed.
pub const NOT_EXECUTABLE: u8 = 126;
/// The exit status for a command that does not exist.
pub const NOT_FOUND: u8 = 127;

/// The meaning of a value in a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Key {
    /// An argument of the command, the first being the program.
    Argument = b'a',
    /// `NAME=value` for its environment.
    Environment = b'e',
    /// Its working directory.
    Directory = b'd',
    /// Its `USER[:GROUP]`.
    User = b'u',
    /// A directory that the image declares as a volume, and so expects to find.
    Volume = b'v',
    /// The height of its terminal, in decimal, if it is to have one.
    Rows = b'h',
    /// The width of that terminal.
    Columns = b'w',
    /// The type of the root's filesystem.
    RootType = b't',
    /// The root's mount options.
    RootOptions = b'o',
    /// The text of `/etc/resolv.conf`, if there is a user-mode network.
    Resolver = b'D',
    /// 64 random hexadecimal digits.
    Seed = b'x',
    /// The nanoseconds since 1970, in decimal.
    Time = b'T',
}

impl From<Key> for u8 {
    fn from(key: Key) -> Self {
        key as Self
    }
}

/// What happens on the host while the command runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A signal for the command. Its number is not zero.
    Signal(u8),
    /// The terminal has a new size.
    Resize {
        /// Its height.
        rows: u16,
        /// Its width.
        columns: u16,
    },
}

impl Event {
    /// On the wire, an event is a signal's number or zero, the rows, and the columns.
    pub const SIZE: usize = 5;

    /// The event on the wire.
    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        match self {
            Self::Signal(number) => [number, 0, 0, 0, 0],
            Self::Resize { rows, columns } => {
                let rows = rows.to_le_bytes();
                let columns = columns.to_le_bytes();
                [0, rows[0], rows[1], columns[0], columns[1]]
            }
        }
    }

    /// The event that these bytes stand for.
    pub fn from_bytes(bytes: [u8; Self::SIZE]) -> Self {
        let [signal, rows_low, rows_high, columns_low, columns_high] = bytes;
        if signal != 0 {
            return Self::Signal(signal);
        }
        Self::Resize {
            rows: u16::from_le_bytes([rows_low, rows_high]),
            columns: u16::from_le_bytes([columns_low, columns_high]),
        }
    }
}

/// How the command ended. On the wire, it is the low half of what `wait(2)` gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitStatus {
    /// It exited with this status.
    Exited(u8),
    /// The signal with this number ended it.
    Signalled(u8),
}

impl WaitStatus {
    /// Its size on the wire.
    pub const SIZE: usize = 2;

    /// The status on the wire.
    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        match self {
            Self::Exited(code) => [0, code],
            Self::Signalled(number) => [number, 0],
        }
    }

    /// The status that these bytes stand for.
    pub fn from_bytes([signal, code]: [u8; Self::SIZE]) -> Self {
        const CORE_DUMPED: u8 = 0x80;
        match signal {
            0 => Self::Exited(code),
            _ => Self::Signalled(signal & !CORE_DUMPED),
        }
    }
}
