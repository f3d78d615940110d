//! Images in the host's files: the directories and archives that Docker, Podman and their kin write.

mod docker;
mod layout;
mod names;
mod store;

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use self::layout::{INDEX, Layout, MANIFEST};
use self::store::{Contents, Store, open_regular};
use crate::cache::Cache;
use crate::configuration::Configuration;
use crate::digest::Key;
use crate::error::{Error, LayoutError, Result};
use crate::options::Options;
use crate::recipe::{Identity, Layer, Recipe};
use crate::{Image, compression, erofs};

/// `PATH[:TAG]`.
pub(crate) struct Local<'a> {
    path: &'a Path,
    tag: Option<&'a str>,
}

impl<'a> Local<'a> {
    /// The image that a reference names, unless it is one for a registry. A bare name such as
    /// `python` is local only if a directory with an image is there.
    pub fn find(reference: &'a str) -> Result<Option<Self>> {
        let is_explicit = reference.starts_with(['/', '.']);
        let whole = Self {
            path: Path::new(reference),
            tag: None,
        };
        let splits = reference.match_indices(':').map(|(at, _)| Self {
            path: Path::new(&reference[..at]),
            tag: Some(&reference[at + 1..]),
        });
        let found = [whole].into_iter().chain(splits).find(|Self { path, .. }| {
            let is_archive = path.is_file() && (is_explicit || path.extension().is_some());
            let is_copy = path.join(MANIFEST).exists() && path.join("version").exists();
            is_archive || is_copy || path.join(INDEX).exists()
        });
        if found.is_none() && is_explicit {
            return Err(LayoutError::Missing.into());
        }
        Ok(found)
    }

    pub fn open(&self, cache: &Cache, options: &mut Options<'_>) -> Result<Image> {
        if self.path.is_dir() {
            let layout = Layout::open(Store::Directory(self.path.into()), self.tag)?;
            return Recipe::of_source(layout, options)?.make(cache, options);
        }
        // An archive can take long to read, so the cache has a note of what came of it.
        let file = open_regular(self.path)?;
        let mut key = Key::new("archive");
        key.add([erofs::REVISION]);
        key.add_file(&file.metadata()?);
        key.add(self.tag.map(|tag| format!(":{tag}")).unwrap_or_default());
        key.add(options.max_size.to_le_bytes());
        let note = key.name();
        if let Some(image) = recall(&note, cache) {
            return Ok(image);
        }
        let _lock = cache.lock(&note)?;
        if let Some(image) = recall(&note, cache) {
            return Ok(image);
        }

        let file = decompressed(file, cache, options)?;
        let recipe = self.recipe_of_archive(file, &note, options)?;
        let entry = recipe.entry(options);
        let text = [entry.as_bytes(), b"\n", &recipe.configuration.text].concat();
        let image = recipe.make(cache, options)?;
        cache.write(&note, &text)?;
        Ok(image)
    }

    /// `identity` stands for the file as it is now.
    fn recipe_of_archive(
        &self,
        file: File,
        identity: &str,
        options: &mut Options<'_>,
    ) -> Result<Recipe<'static>> {
        match Contents::of(file)? {
            Contents::Image(store) if docker::is_only_way_into(&store)? => {
                docker::recipe(store, self.tag)
            }
            Contents::Image(store) => Recipe::of_source(Layout::open(store, self.tag)?, options),
            Contents::Root(file) => {
                names::refuse(self.tag)?;
                recipe_of_root(file, identity)
            }
        }
    }
}

/// The image that a note tells of: the name of its filesystem's entry, a line feed, and its
/// configuration.
fn recall(note: &str, cache: &Cache) -> Option<Image> {
    let text = cache.read(note)?;
    let line_feed = text.iter().position(|&byte| byte == b'\n')?;
    let entry = str::from_utf8(&text[..line_feed]).ok()?;
    let configuration = Configuration::parse(text[line_feed + 1..].into()).ok()?;
    Some(Image {
        filesystem: cache.get(entry)?,
        settings: configuration.settings,
    })
}

/// The archive in a form in which we can seek: itself, or else a copy that has no name.
fn decompressed(mut file: File, cache: &Cache, options: &mut Options<'_>) -> Result<File> {
    if !compression::is_compressed(&file)? {
        return Ok(file);
    }
    file.rewind()?;
    let limit = options.max_size;
    let size = file.metadata()?.len();
    let archive = compression::decompress(options.watch(file, "decompressing", size))?;
    let mut copy = cache.scratch()?;
    if io::copy(&mut archive.take(limit.saturating_add(1)), &mut copy)? > limit {
        return Err(Error::TooLarge { limit });
    }
    Ok(copy)
}

/// An archive of a root filesystem is an image's only layer, as for `docker import`.
fn recipe_of_root(file: File, identity: &str) -> Result<Recipe<'static>> {
    let size = file.metadata()?.len();
    let identity = Identity::File(identity.into());
    Ok(Recipe {
        configuration: Configuration::parse(b"{}".into())?,
        layers: vec![Layer { identity, size }],
        open_layer: Box::new(move |_, _| Ok(store::slice(&file, 0, size)?)),
    })
}
