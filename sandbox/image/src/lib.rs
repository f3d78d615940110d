//! Root filesystems for guests, from OCI images and directories.
//!
//! Nothing is ever unpacked on the host. Layers are merged in a tree in memory, and their files' contents go straight
//! into one EROFS image, which the guest mounts. So no name or link in a layer means anything to the host, and
//! owners, modes and device nodes survive without privileges.

mod cache;
mod credentials;
mod digest;
mod directory;
mod erofs;
mod extended;
mod layer;
mod layout;
mod manifest;
mod registry;
mod tree;

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub use cache::Cache;
use digest::Digest;
pub use digest::Key;
pub use manifest::Settings;
use manifest::{Descriptor, Manifest};

/// A root filesystem.
pub struct Image {
    /// The EROFS image, open for reading.
    pub filesystem: File,
    /// How the image's author wants it run.
    pub settings: Settings,
}

/// How to get an image.
pub struct Options<'a> {
    /// The most bytes that its layers may unpack to, and that they may take to download.
    pub max_size: u64,
    /// Whether to ask the registry again what a tag stands for, when that is in the cache.
    pub refresh: bool,
    /// Hears what is being done, and how many of how many bytes are through.
    pub progress: &'a mut dyn FnMut(&str, u64, u64),
}

/// Where manifests and blobs come from.
trait Source {
    /// The digest of the manifest or index that the reference names.
    fn root(&mut self) -> io::Result<Digest>;

    /// The contents of a manifest or an index, unverified.
    fn manifest(&mut self, digest: &Digest) -> io::Result<Vec<u8>>;

    /// The contents of a blob, unverified.
    fn blob(
        &mut self,
        blob: &Descriptor,
        options: &mut Options<'_>,
    ) -> io::Result<Box<dyn Read + '_>>;
}

fn invalid(problem: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.to_string())
}

/// For `map_err`: says what the error is about.
fn about(subject: impl Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{subject}: {error}"))
}

impl Image {
    /// The image that `reference` names: an OCI layout or an archive of one, as `PATH[:TAG]`, or else an image in a
    /// registry.
    pub fn open(reference: &str, cache: &Cache, options: &mut Options<'_>) -> io::Result<Self> {
        let mut source: Box<dyn Source> = match layout::Layout::open(reference)? {
            Some(layout) => Box::new(layout),
            None => Box::new(registry::Registry::new(reference, cache, options.refresh)?),
        };
        let manifest = Manifest::resolve(&mut *source)?;
        let settings = manifest.settings(&mut *source, options)?;
        if manifest
            .layers
            .iter()
            .fold(0u64, |size, layer| size.saturating_add(layer.size))
            > options.max_size
        {
            return Err(tree::too_large(options.max_size));
        }
        let mut key = Key::new("root");
        key.add([erofs::REVISION]);
        manifest
            .layers
            .iter()
            .for_each(|layer| key.add(layer.digest.to_string()));
        key.add(options.max_size.to_le_bytes());
        let filesystem = cache.get_or_make(&key.name(), |file| {
            let mut tree = tree::Tree::new(file, options.max_size)?;
            for (number, layer) in (1..).zip(&manifest.layers) {
                let action = format!("unpacking layer {number} of {}", manifest.layers.len());
                let blob = source.blob(layer, options)?;
                let mut blob =
                    layer.verifier(blob, |done| (options.progress)(&action, done, layer.size));
                let unpacked = layer::apply(&mut blob, &mut tree);
                // Damage explains any other error, so it is reported first.
                blob.finish()
                    .and(unpacked)
                    .map_err(about(format_args!("layer {}", layer.digest)))?;
            }
            erofs::finish(tree)
        })?;
        Ok(Self {
            filesystem,
            settings,
        })
    }

    /// A copy of a directory as it is now, without the filesystems that are mounted below it. What belongs to this
    /// user belongs to root in the copy.
    pub fn of_directory(path: &Path, cache: &Cache, options: &mut Options<'_>) -> io::Result<Self> {
        Ok(Self {
            filesystem: directory::pack(path, cache, options)?,
            settings: Settings::default(),
        })
    }
}
