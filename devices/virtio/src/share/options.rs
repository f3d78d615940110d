//! How a directory is shared.

/// A user and a group of the guest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    /// The user's number.
    pub uid: u32,
    /// The group's number.
    pub gid: u32,
}

/// How a directory is shared.
#[derive(Clone, Debug, Default)]
pub struct ShareOptions {
    /// The name that the guest mounts, of which it sees 36 bytes.
    pub tag: String,
    /// Whether the guest may change anything, however it mounts the share.
    pub writable: bool,
    /// Whom the monitor's own files belong to in the guest.
    pub owner: Owner,
}
