//! Root filesystems for guests, from OCI images and directories.
//!
//! Nothing is ever unpacked on the host. Layers are merged in a tree in memory, and their files'
//! contents go straight into one EROFS image, which the guest mounts. So no name or link in a layer
//! means anything to the host, and owners, modes and device nodes survive without privileges.

mod cache;
mod credentials;
mod digest;
mod directory;
mod erofs;
mod error;
mod extended;
mod format;
mod layer;
mod layout;
mod manifest;
mod options;
mod reference;
mod registry;
mod tree;

use std::fs::File;
use std::path::Path;

pub use cache::Cache;
pub use digest::Key;
use error::Result;
pub use error::{
    CacheError, DigestError, DocumentError, Error, LayoutError, MemberError, Part, RegistryError,
};
pub use manifest::Settings;
use manifest::{Descriptor, Manifest, Source};
pub use options::Options;

/// A root filesystem.
pub struct Image {
    /// The EROFS image, open for reading.
    pub filesystem: File,
    /// How the image's author wants it run.
    pub settings: Settings,
}

impl Image {
    /// The image that `reference` names: an OCI layout or an archive of one, as `PATH[:TAG]`, or
    /// else an image in a registry.
    pub fn open(reference: &str, cache: &Cache, options: &mut Options<'_>) -> Result<Self> {
        let mut source: Box<dyn Source> = match layout::Layout::open(reference)? {
            Some(layout) => Box::new(layout),
            None => Box::new(registry::Registry::new(reference, cache, options.refresh)?),
        };
        let manifest = Manifest::resolve(&mut *source)?;
        let settings = manifest.settings(&mut *source, options)?;
        let sizes = manifest.layers.iter().map(|layer| layer.size);
        if sizes.fold(0, u64::saturating_add) > options.max_size {
            return Err(Error::TooLarge {
                limit: options.max_size,
            });
        }

        let mut key = Key::new("root");
        key.add([erofs::REVISION]);
        for layer in &manifest.layers {
            key.add(layer.digest.to_string());
        }
        key.add(options.max_size.to_le_bytes());
        let filesystem = cache.get_or_make(&key.name(), |file| {
            merge(&manifest.layers, &mut *source, file, options)
        })?;
        Ok(Self {
            filesystem,
            settings,
        })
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

/// Writes to `file` the image that these layers make together.
fn merge(
    layers: &[Descriptor],
    source: &mut dyn Source,
    file: &File,
    options: &mut Options<'_>,
) -> Result<()> {
    let mut tree = tree::Tree::new(file, options.max_size)?;
    for (number, layer) in (1..).zip(layers) {
        let action = format!("unpacking layer {number} of {}", layers.len());
        let blob = source.blob(layer, options)?;
        let mut blob = layer.verifier(blob, |done| (options.progress)(&action, done, layer.size));
        let unpacked = layer::apply(&mut blob, &mut tree);
        let verified = blob.finish();
        // Damage explains any other error, so it is reported first.
        if let Err(error) = verified.and(unpacked) {
            return Err(error.within(Part::Layer(layer.digest.to_string())));
        }
    }
    erofs::finish(tree)
}
