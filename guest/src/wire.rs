//! How the host talks to the agent, which runs one command.
//!
//! The agent listens on the four ports below, and then connects to the host's port [`READY`]. The host may save the
//! machine then. To run a command, it connects to all four. On [`CONTROL`] it sends the request's length in four
//! bytes, the request in the format of [`settings`](crate::settings), and after that any number of [`Event`]s. The
//! agent answers with the two bytes of the command's wait status, once it has sent all its output.
//!
//! Numbers are little-endian.

/// The host's port.
pub const READY: u32 = 1;
/// The port for the request, the events and the status.
pub const CONTROL: u32 = 1;
/// The ports for standard input, output and error.
pub const STREAMS: [u32; 3] = [2, 3, 4];

/// The exit status for a failure of ours.
pub const FAILED: u8 = 125;
/// The exit status for a command that cannot be executed.
pub const NOT_EXECUTABLE: u8 = 126;
/// The exit status for a command that does not exist.
pub const NOT_FOUND: u8 = 127;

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
    /// The event on the wire.
    pub fn to_bytes(self) -> [u8; 5] {
        match self {
            Self::Signal(number) => [number, 0, 0, 0, 0],
            Self::Resize { rows, columns } => {
                let ([a, b], [c, d]) = (rows.to_le_bytes(), columns.to_le_bytes());
                [0, a, b, c, d]
            }
        }
    }

    /// The event that these bytes stand for.
    pub fn from_bytes([signal, a, b, c, d]: [u8; 5]) -> Self {
        match signal {
            0 => Self::Resize {
                rows: u16::from_le_bytes([a, b]),
                columns: u16::from_le_bytes([c, d]),
            },
            number => Self::Signal(number),
        }
    }
}
