//! What a share puts in a snapshot. These types are a file format.

use serde::{Deserialize, Serialize};

use crate::saved::NoLimiters;

#[derive(Serialize, Deserialize)]
pub struct State {
    pub limiters: NoLimiters,
    pub share: Tree,
    #[serde(default)]
    pub owners: Owners,
    /// The ranges of the host's inode numbers, in the order in which they have got the guest's.
    #[serde(default)]
    pub inode_ranges: Vec<InodeRange>,
    /// Whether the guest appends past its cache.
    #[serde(default)]
    pub appends_directly: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Owners {
    /// The user and the group that the guest has handed the share to.
    pub handed_to: Option<(u32, u32)>,
    /// The user and the group of each file that cannot carry a record of them.
    pub remembered: Vec<(FileId, u32, u32)>,
}

/// The inode numbers of one device that have the same highest bits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct InodeRange {
    pub device: u64,
    pub high_bits: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Tree {
    /// Each after its number.
    pub nodes: Vec<(u64, Node)>,
    /// Each open file's node, handle and open flags.
    pub handles: Vec<(u64, u64, u32)>,
    pub last_number: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Node {
    /// Where the file was last seen.
    pub parent: u64,
    pub name: Vec<u8>,
    pub identity: Identity,
    #[serde(default)]
    pub generation: Option<u64>,
    pub lookups: u64,
    /// Its last name is gone, so another file may get its identity.
    pub removed: bool,
}

/// What tells a file from all others that the host has or has had, as far as it keeps generations.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileId {
    pub identity: Identity,
    pub generation: Option<u64>,
}

/// What tells a file from all others that the host has now. It is saved as a list of the three
/// numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "(u64, u64, u32)", into = "(u64, u64, u32)")]
pub struct Identity {
    pub device: u64,
    pub inode: u64,
    /// The type's bits of its mode.
    pub file_type: u32,
}

impl From<(u64, u64, u32)> for Identity {
    fn from((device, inode, file_type): (u64, u64, u32)) -> Self {
        Self {
            device,
            inode,
            file_type,
        }
    }
}

impl From<Identity> for (u64, u64, u32) {
    fn from(identity: Identity) -> Self {
        (identity.device, identity.inode, identity.file_type)
    }
}
