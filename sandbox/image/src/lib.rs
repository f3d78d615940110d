//! Root filesystems for guests, from OCI images and directories.
//!
//! Nothing is ever unpacked on the host. Layers are merged in a tree in memory, and their files'
//! contents go straight into one EROFS image, which the guest mounts. So no name or link in a layer
//! means anything to the host, and owners, modes and device nodes survive without privileges.

mod cache;
mod compression;
mod configuration;
mod digest;
mod directory;
mod document;
mod erofs;
mod error;
mod extended;
mod format;
mod layer;
mod local;
mod manifest;
mod members;
mod options;
mod overlay;
mod path;
mod recipe;
mod reference;
mod registry;
mod tree;

use std::fs::File;
use std::path::Path;

pub use cache::Cache;
pub use configuration::Settings;
pub use digest::Key;
use error::Result;
pub use error::{
    CacheError, DigestError, DocumentError, Error, LayoutError, MemberError, Part, RegistryError,
    TarError,
};
use local::Local;
pub use options::Options;
use recipe::Recipe;
use registry::Registry;

/// A root filesystem.
pub struct Image {
    /// The EROFS image, open for reading.
    pub filesystem: File,
    /// How the image's author wants it run.
    pub settings: Settings,
}

impl Image {
    /// The image that `reference` names: a directory or an archive, as `PATH[:TAG]`, or else an
    /// image in a registry.
    pub fn open(reference: &str, cache: &Cache, options: &mut Options<'_>) -> Result<Self> {
        if let Some(local) = Local::find(reference)? {
            return local.open(cache, options);
        }
        let registry = Registry::new(reference, cache, options.refresh)?;
        Recipe::of_source(registry, options)?.make(cache, options)
    }

    /// A copy of a directory as it is now, without the filesystems that are mounted below it. What
    /// belongs to this user belongs to root in the copy.
    pub fn of_directory(path: &Path, cache: &Cache, options: &mut Options<'_>) -> Result<Self> {
        Ok(Self {
            filesystem: directory::pack(path, cache, options)?,
            settings: Settings::default(),
        })
    }
}
