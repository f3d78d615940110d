//! A disk's description, and the way from there to its model.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use vmm_host::{FileError, Filesystem, say};

use super::{Block, BlockOptions};
use crate::image::{self, Image};
use crate::spec::{GuestNeeds, InvalidLimits, Kind, OpenError, RootDevice, Site, Update};
use crate::{Limits, Virtio};

/// A disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockSpec {
    /// Its name, which the guest sees as its serial number.
    pub id: String,
    /// A file or a block device.
    pub path: PathBuf,
    /// Whether writes are refused.
    pub read_only: bool,
    /// Whether the kernel mounts it as its root. It must then be the first disk.
    pub is_root: bool,
    /// The partition to mount, if it is the root.
    pub partuuid: Option<String>,
    /// Whether the guest is offered a flush, which reaches the host's disk.
    pub flush: bool,
    /// Whether the user asked for asynchronous I/O. Requests run on the disk's own thread anyway.
    pub prefers_async: bool,
    /// Whether the image is locked. Snapshots do not keep this: a paused guest and its clone may
    /// have one image.
    pub lock: bool,
    /// Limits on all requests together.
    pub limits: Limits,
}

/// What can be wrong with a [`BlockSpec`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidBlock {
    #[error("it goes on the kernel's command line, so it must be one ASCII word")]
    Partuuid,
    #[error("the root disk must be the first")]
    RootNotFirst,
    #[error(transparent)]
    Limits(#[from] InvalidLimits),
}

#[derive(Debug, thiserror::Error)]
#[error("{0}; if the guest need not write to it, attach it read-only")]
struct NotWritable(#[source] io::Error);

impl BlockSpec {
    /// Takes a file that is open already as this disk's image.
    pub fn adopt(&self, file: File) -> Result<Image, FileError> {
        let image = Image::from_file(file).map_err(|error| self.error(error))?;
        self.locked(image)
    }

    fn locked(&self, image: Image) -> Result<Image, FileError> {
        if self.lock {
            image
                .lock(self.read_only)
                .map_err(|error| self.error(error))?;
        }
        Ok(image)
    }

    fn warn_unless_raw(&self, image: &Image) {
        if let Some(format) = image.foreign_format() {
            let path = self.path.display();
            say(format_args!(
                "disk {path} looks like a {format} file, but the guest gets its bytes as they are; \
                 `qemu-img convert -O raw` makes a raw disk of it"
            ));
        }
    }

    fn error(&self, error: image::OpenError) -> FileError {
        let forbids_writing = |error: &io::Error| {
            matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
            )
        };
        match error {
            image::OpenError::Io(error) if !self.read_only && forbids_writing(&error) => {
                FileError::new("disk", &self.path, NotWritable(error))
            }
            error => FileError::new("disk", &self.path, error),
        }
    }
}

impl Kind for BlockSpec {
    type Resource = Image;
    type Model = Block;
    type Invalid = InvalidBlock;
    type Saved = frozen::Drive;

    const NAME: &'static str = "block";
    const DRIVERS: &'static [&'static str] = &["virtio_blk"];

    fn id(&self) -> Option<&str> {
        Some(&self.id)
    }

    fn is_root(&self) -> bool {
        self.is_root
    }

    fn check(&self, earlier: &[Self], _ram_size: u64) -> Result<(), InvalidBlock> {
        let partuuid = self.partuuid.as_deref().unwrap_or_default();
        if !partuuid.chars().all(|letter| letter.is_ascii_graphic()) {
            return Err(InvalidBlock::Partuuid);
        }
        if self.is_root && !earlier.is_empty() {
            return Err(InvalidBlock::RootNotFirst);
        }
        Ok(self.limits.check()?)
    }

    fn open(&self) -> Result<Image, OpenError> {
        let image = Image::open(&self.path, self.read_only).map_err(|error| self.error(error))?;
        Ok(self.locked(image)?)
    }

    fn add_needs(&self, image: &Image, _index: usize, needs: &mut GuestNeeds) {
        let filesystem = Filesystem::of(image.file());
        needs.filesystems.push(filesystem);
        if self.is_root {
            let name = match &self.partuuid {
                Some(uuid) => format!("PARTUUID={uuid}"),
                None => "/dev/vda".into(),
            };
            needs.root = Some(RootDevice {
                name,
                read_only: self.read_only,
                filesystem,
            });
        }
    }

    fn build(&self, image: Image, _site: &mut Site) -> Result<Block, OpenError> {
        self.warn_unless_raw(&image);
        let options = BlockOptions {
            read_only: self.read_only,
            flush: self.flush,
            serial: self.id.clone(),
            limits: self.limits,
        };
        Ok(Block::new(image, options))
    }

    fn to_saved(&self) -> frozen::Drive {
        self.into()
    }

    fn from_saved(saved: frozen::Drive) -> Self {
        saved.into()
    }
}

/// A change to a disk.
pub struct BlockUpdate {
    /// The disk's name.
    pub id: String,
    /// The image to use from now on. The guest is told its size.
    pub image: Option<NewImage>,
    /// The buckets to replace.
    pub limits: Limits,
}

/// Another image for a disk, or the same one again.
pub struct NewImage {
    path: PathBuf,
    image: Image,
}

impl NewImage {
    /// Opens `path` as `disk` would open its own.
    pub fn open(disk: &BlockSpec, path: &Path) -> Result<Self, OpenError> {
        let changed = BlockSpec {
            path: path.into(),
            ..disk.clone()
        };
        let image = changed.open()?;
        changed.warn_unless_raw(&image);
        Ok(Self {
            image,
            path: changed.path,
        })
    }
}

impl Update for BlockUpdate {
    type Kind = BlockSpec;
    type Refusal = Infallible;

    fn id(&self) -> Option<&str> {
        Some(&self.id)
    }

    fn amend(&self, spec: &mut BlockSpec) -> Result<(), Infallible> {
        if let Some(new) = &self.image {
            spec.path.clone_from(&new.path);
        }
        spec.limits.merge(self.limits);
        Ok(())
    }

    fn apply(self, device: &Virtio<Block>) -> Result<(), Infallible> {
        if let Some(new) = self.image {
            device.replace_image(new.image);
        }
        device.model.limiter.update(self.limits);
        device.wake();
        Ok(())
    }
}

/// The description as snapshots hold it.
mod frozen {
    use std::path::PathBuf;

    use serde::{Deserialize, Serialize};

    use super::BlockSpec;
    use crate::spec::SavedLimits;

    #[derive(Clone, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Drive {
        drive_id: String,
        partuuid: Option<String>,
        is_root_device: bool,
        #[serde(default)]
        cache_type: CacheType,
        is_read_only: Option<bool>,
        path_on_host: Option<PathBuf>,
        #[serde(default)]
        rate_limiter: SavedLimits,
        io_engine: Option<IoEngine>,
        /// Always null.
        socket: Option<PathBuf>,
    }

    #[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
    enum CacheType {
        #[default]
        Unsafe,
        Writeback,
    }

    #[derive(Clone, PartialEq, Serialize, Deserialize)]
    enum IoEngine {
        Sync,
        Async,
    }

    impl From<&BlockSpec> for Drive {
        fn from(spec: &BlockSpec) -> Self {
            let cache_type = match spec.flush {
                true => CacheType::Writeback,
                false => CacheType::Unsafe,
            };
            Self {
                drive_id: spec.id.clone(),
                partuuid: spec.partuuid.clone(),
                is_root_device: spec.is_root,
                cache_type,
                is_read_only: Some(spec.read_only),
                path_on_host: Some(spec.path.clone()),
                rate_limiter: spec.limits.into(),
                io_engine: spec.prefers_async.then_some(IoEngine::Async),
                socket: None,
            }
        }
    }

    impl From<Drive> for BlockSpec {
        fn from(saved: Drive) -> Self {
            Self {
                id: saved.drive_id,
                path: saved.path_on_host.unwrap_or_default(),
                read_only: saved.is_read_only.unwrap_or(false),
                is_root: saved.is_root_device,
                partuuid: saved.partuuid,
                flush: saved.cache_type == CacheType::Writeback,
                prefers_async: saved.io_engine == Some(IoEngine::Async),
                lock: false,
                limits: saved.rate_limiter.into(),
            }
        }
    }
}
