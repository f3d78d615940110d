//! A share's description, and the way from there to its model.

use std::path::PathBuf;

use vmm_host::FileError;

pub use super::Owner;
use super::{Directory, Share, ShareOptions};
use crate::spec::{GuestNeeds, Kind, Mount, OpenError, Site};

const ROLE: &str = "shared directory";

/// A directory or a file of the host that the guest mounts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShareSpec {
    /// The host's directory, or its file.
    pub directory: PathBuf,
    /// Where the built-in init mounts it. Other guests mount the tags `share0`, `share1` and so on.
    pub mount_point: String,
    /// Whether the guest may change it.
    pub writable: bool,
    /// Whom the monitor's own files belong to in the guest.
    pub owner: Owner,
}

/// A share lacks its directory, or has no proper mount point.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot mount a share at {mount_point:?}; name a directory, and an absolute path below the \
     guest's root"
)]
pub struct InvalidShare {
    mount_point: String,
}

impl ShareSpec {
    /// A share in which the monitor's own files belong to root.
    pub fn new(
        directory: PathBuf,
        mount_point: &str,
        writable: bool,
    ) -> Result<Self, InvalidShare> {
        let share = Self {
            directory,
            mount_point: mount_point.into(),
            writable,
            owner: Owner::default(),
        };
        share.check_paths()?;
        Ok(share)
    }

    fn check_paths(&self) -> Result<(), InvalidShare> {
        let is_below_root = self.mount_point.starts_with('/') && self.mount_point != "/";
        if self.directory.as_os_str().is_empty() || !is_below_root {
            let mount_point = self.mount_point.clone();
            return Err(InvalidShare { mount_point });
        }
        Ok(())
    }
}

/// The name by which the guest mounts the share with this index.
fn tag(index: usize) -> String {
    format!("share{index}")
}

impl Kind for ShareSpec {
    type Resource = Directory;
    type Model = Share;
    type Invalid = InvalidShare;
    type Saved = frozen::Share;

    const NAME: &'static str = "share";
    const DRIVERS: &'static [&'static str] = &["virtiofs"];

    fn check(&self, _earlier: &[Self], _ram_size: u64) -> Result<(), InvalidShare> {
        self.check_paths()
    }

    fn open(&self) -> Result<Directory, OpenError> {
        let directory = Directory::open(&self.directory);
        Ok(directory.map_err(|error| FileError::new(ROLE, &self.directory, error))?)
    }

    fn add_needs(&self, directory: &Directory, index: usize, needs: &mut GuestNeeds) {
        needs.mounts.push(Mount {
            tag: tag(index),
            mount_point: self.mount_point.clone(),
            read_only: !self.writable,
            is_file: directory.is_lone_file(),
        });
    }

    fn build(&self, directory: Directory, site: &mut Site) -> Result<Share, OpenError> {
        let options = ShareOptions {
            tag: tag(site.index),
            writable: self.writable,
            owner: self.owner,
        };
        let share = Share::new(directory, options);
        Ok(share.map_err(|error| FileError::new(ROLE, &self.directory, error))?)
    }

    fn to_saved(&self) -> frozen::Share {
        frozen::Share {
            directory: self.directory.clone(),
            mount_point: self.mount_point.clone(),
            writable: self.writable,
            owner: (self.owner.uid, self.owner.gid),
        }
    }

    fn from_saved(saved: frozen::Share) -> Self {
        let (uid, gid) = saved.owner;
        Self {
            directory: saved.directory,
            mount_point: saved.mount_point,
            writable: saved.writable,
            owner: Owner { uid, gid },
        }
    }
}

/// The description as snapshots hold it.
mod frozen {
    use std::path::PathBuf;

    use serde::{Deserialize, Serialize};

    #[derive(Clone, Serialize, Deserialize)]
    pub struct Share {
        pub directory: PathBuf,
        pub mount_point: String,
        pub writable: bool,
        /// The user and the group.
        pub owner: (u32, u32),
    }
}
