//! The description of persistent memory, and the way from there to its model.

use std::convert::Infallible;
use std::path::PathBuf;

use vmm_host::{FileError, Filesystem};
use vmm_x86::layout::GIB;

use super::{Pmem, PmemFile};
use crate::image::Image;
use crate::spec::{GuestNeeds, InvalidLimits, Kind, OpenError, RootDevice, Site, Update};
use crate::{Limits, Virtio};

const ROLE: &str = "pmem file";

/// A file that is mapped into the guest's physical memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PmemSpec {
    /// Its name.
    pub id: String,
    /// The file.
    pub path: PathBuf,
    /// Whether the file is kept from writes.
    pub read_only: bool,
    /// Whether the kernel mounts it as its root.
    pub is_root: bool,
    /// Limits on flushes.
    pub limits: Limits,
}

impl Kind for PmemSpec {
    type Resource = PmemFile;
    type Model = Pmem;
    type Invalid = InvalidLimits;
    type Saved = frozen::Pmem;

    const NAME: &'static str = "pmem";
    const DRIVERS: &'static [&'static str] = &["virtio_pmem", "nd_pmem"];

    fn id(&self) -> Option<&str> {
        Some(&self.id)
    }

    fn is_root(&self) -> bool {
        self.is_root
    }

    fn check(&self, _earlier: &[Self], _ram_size: u64) -> Result<(), InvalidLimits> {
        self.limits.check()
    }

    fn open(&self) -> Result<PmemFile, OpenError> {
        let image = Image::open(&self.path, self.read_only)
            .map_err(|error| FileError::new(ROLE, &self.path, error))?;
        let file = PmemFile::new(image, self.read_only)
            .map_err(|error| FileError::new(ROLE, &self.path, error))?;
        Ok(file)
    }

    fn add_needs(&self, file: &PmemFile, index: usize, needs: &mut GuestNeeds) {
        let filesystem = Filesystem::of(file.file());
        needs.filesystems.push(filesystem);
        if self.is_root {
            needs.root = Some(RootDevice {
                name: format!("/dev/pmem{index}"),
                read_only: self.read_only,
                filesystem,
            });
        }
    }

    fn build(&self, file: PmemFile, site: &mut Site) -> Result<Pmem, OpenError> {
        let model = Pmem::new(file, site.memory.next_base(GIB), self.limits);
        site.memory.add(model.region().clone())?;
        Ok(model)
    }

    fn to_saved(&self) -> frozen::Pmem {
        frozen::Pmem {
            id: self.id.clone(),
            path_on_host: self.path.clone(),
            root_device: self.is_root,
            read_only: self.read_only,
            rate_limiter: self.limits.into(),
        }
    }

    fn from_saved(saved: frozen::Pmem) -> Self {
        Self {
            id: saved.id,
            path: saved.path_on_host,
            read_only: saved.read_only,
            is_root: saved.root_device,
            limits: saved.rate_limiter.into(),
        }
    }
}

/// A change to a pmem device's limits.
pub struct PmemUpdate {
    /// The device's name.
    pub id: String,
    /// The buckets to replace.
    pub limits: Limits,
}

impl Update for PmemUpdate {
    type Kind = PmemSpec;
    type Refusal = Infallible;

    fn id(&self) -> Option<&str> {
        Some(&self.id)
    }

    fn amend(&self, spec: &mut PmemSpec) -> Result<(), Infallible> {
        spec.limits.merge(self.limits);
        Ok(())
    }

    fn apply(self, device: &Virtio<Pmem>) -> Result<(), Infallible> {
        device.model.limiter.update(self.limits);
        device.wake();
        Ok(())
    }
}

/// The description as snapshots hold it.
mod frozen {
    use std::path::PathBuf;

    use serde::{Deserialize, Serialize};

    use crate::spec::SavedLimits;

    #[derive(Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Pmem {
        pub id: String,
        pub path_on_host: PathBuf,
        #[serde(default)]
        pub root_device: bool,
        #[serde(default)]
        pub read_only: bool,
        #[serde(default)]
        pub rate_limiter: SavedLimits,
    }
}
