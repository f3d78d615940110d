//! An image as its configuration and its layers, wherever they come from, and how they become one
//! filesystem.

use std::fs::File;
use std::io::{self, Read};

use crate::cache::Cache;
use crate::compression::decompress;
use crate::configuration::Configuration;
use crate::digest::{Digest, Hashing, Key, Verifier};
use crate::error::{Error, Part, Result};
use crate::manifest::{Blob, Manifest, Source};
use crate::options::Options;
use crate::tree::Tree;
use crate::{Image, erofs, layer};

/// What a layer is known by, in the cache and when it is checked.
pub(crate) enum Identity {
    /// The digest of its bytes as they are stored.
    Stored(Digest),
    /// The digest of its bytes once they are decompressed.
    Decompressed(Digest),
    /// A [`Key`]'s name for the file that it is. There is nothing to check.
    File(String),
}

pub(crate) struct Layer {
    pub identity: Identity,
    /// As it is stored.
    pub size: u64,
}

/// Opens the layer that has this place in the list.
type Opener<'a> = dyn FnMut(usize, &mut Options<'_>) -> Result<Blob> + 'a;

pub(crate) struct Recipe<'a> {
    pub configuration: Configuration,
    /// From the lowest.
    pub layers: Vec<Layer>,
    pub open_layer: Box<Opener<'a>>,
}

impl<'a> Recipe<'a> {
    /// That of the manifest for our platform.
    pub fn of_source(mut source: impl Source + 'a, options: &mut Options<'_>) -> Result<Self> {
        let manifest = Manifest::resolve(&mut source)?;
        let configuration = manifest.configuration(&mut source, options)?;
        let layers = manifest.layers.iter().map(|blob| Layer {
            identity: Identity::Stored(blob.digest.clone()),
            size: blob.size,
        });
        Ok(Self {
            configuration,
            layers: layers.collect(),
            open_layer: Box::new(move |index, options| {
                source.blob(&manifest.layers[index], options)
            }),
        })
    }

    /// The name of its filesystem in the cache.
    pub fn entry(&self, options: &Options<'_>) -> String {
        let mut key = Key::new("root");
        key.add([erofs::REVISION]);
        for layer in &self.layers {
            match &layer.identity {
                Identity::Stored(digest) => key.add(digest.to_string()),
                Identity::Decompressed(digest) => key.add(format!("decompressed {digest}")),
                Identity::File(name) => key.add(name),
            }
        }
        key.add(options.max_size.to_le_bytes());
        key.name()
    }

    /// Finds the filesystem in the cache, or makes it there.
    pub fn make(mut self, cache: &Cache, options: &mut Options<'_>) -> Result<Image> {
        let sizes = self.layers.iter().map(|layer| layer.size);
        if sizes.fold(0, u64::saturating_add) > options.max_size {
            return Err(Error::TooLarge {
                limit: options.max_size,
            });
        }
        let entry = self.entry(options);
        let filesystem = cache.get_or_make(&entry, |file| self.flatten(file, options))?;
        Ok(Image {
            filesystem,
            settings: self.configuration.settings,
        })
    }

    fn flatten(&mut self, file: &File, options: &mut Options<'_>) -> Result<()> {
        let mut tree = Tree::new(file, options.max_size)?;
        for (index, layer) in self.layers.iter().enumerate() {
            let action = format!("unpacking layer {} of {}", index + 1, self.layers.len());
            let blob = (self.open_layer)(index, options)?;
            let blob = options.watch(blob, &action, layer.size);
            let within =
                |digest: &Digest, error: Error| error.within(Part::Layer(digest.to_string()));
            match &layer.identity {
                Identity::Stored(digest) => apply_stored(blob, digest, layer.size, &mut tree)
                    .map_err(|error| within(digest, error))?,
                Identity::Decompressed(digest) => apply_decompressed(blob, digest, &mut tree)
                    .map_err(|error| within(digest, error))?,
                Identity::File(_) => apply(blob, &mut tree)?,
            }
        }
        erofs::finish(tree)
    }
}

fn apply(blob: impl Read, tree: &mut Tree<'_>) -> Result<()> {
    layer::apply(decompress(blob)?, tree)
}

fn apply_stored(blob: impl Read, digest: &Digest, size: u64, tree: &mut Tree<'_>) -> Result<()> {
    let mut blob = Verifier::new(blob, digest.clone(), size);
    let applied = apply(&mut blob, tree);
    // Damage explains any other error, so it is reported first.
    blob.finish().and(applied)
}

fn apply_decompressed(blob: impl Read, digest: &Digest, tree: &mut Tree<'_>) -> Result<()> {
    let mut archive = Hashing::new(decompress(blob)?);
    layer::apply(&mut archive, tree)?;
    let mut rest = archive.by_ref().take(tree.max_size.saturating_add(1));
    tree.count_unpacked(io::copy(&mut rest, &mut io::sink())?)?;
    Ok(digest.check(&archive.finish())?)
}
