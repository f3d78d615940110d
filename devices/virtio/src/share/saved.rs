//! What a share puts in a snapshot. These types are a file format.

use serde::{Deserialize, Serialize};

use crate::saved::NoLimiters;

#[derive(Serialize, Deserialize)]
pub struct State {
    pub limiters: NoLimiters,
    pub share: Tree,
}

#[derive(Serialize, Deserialize)]
pub struct Tree {
    /// Each after its number.
    pub nodes: Vec<(u64, Node)>,
    /// Each open file's node, handle and open flags.
    pub handles: Vec<(u64, u64, u32)>,
    pub last_number: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Node {
    /// Where the file was last seen.
    pub parent: u64,
    pub name: Vec<u8>,
    /// Its device, inode number and type on the host.
    pub identity: (u64, u64, u32),
    pub lookups: u64,
    /// Its last name is gone, so another file may get its identity.
    pub removed: bool,
}
