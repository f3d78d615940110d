//! Docker's own archive (Docker Image Specification 1.3, "Combined Image JSON + Filesystem Changeset
//! Format"), which `podman save` writes too.

use serde::Deserialize;

use super::layout::{self, INDEX, MANIFEST};
use super::names::{self, Candidate};
use super::store::Store;
use crate::configuration::Configuration;
use crate::digest::Digest;
use crate::document::nullable;
use crate::error::{LayoutError, Part, Result};
use crate::recipe::{Identity, Layer, Recipe};

/// An image in the archive's list.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    config: String,
    #[serde(default, deserialize_with = "nullable")]
    repo_tags: Vec<String>,
    #[serde(default, deserialize_with = "nullable")]
    layers: Vec<String>,
}

/// Since Docker 25 an archive is an OCI layout as well, but its index may leave out an image that
/// has no name.
pub(super) fn is_only_way_into(store: &Store) -> Result<bool> {
    if !store.has(MANIFEST) {
        if store.has("repositories") && !store.has(INDEX) {
            return Err(LayoutError::BeforeDocker1_10.into());
        }
        return Ok(false);
    }
    if store.has(INDEX) {
        return Ok(layout::index(store)?.is_empty());
    }
    let manifest: serde_json::Value = store.parse(MANIFEST)?;
    Ok(manifest.is_array())
}

fn choose(store: &Store, tag: Option<&str>) -> Result<Entry> {
    let entries: Vec<Entry> = store.parse(MANIFEST)?;
    let candidates = entries.into_iter().map(|image| Candidate {
        names: image.repo_tags.clone(),
        identity: image.config.clone(),
        image,
    });
    let chosen = names::select(candidates.collect(), tag)?;
    Ok(chosen.into_iter().next().ok_or(LayoutError::Empty)?)
}

pub(super) fn recipe(store: Store, tag: Option<&str>) -> Result<Recipe<'static>> {
    let entry = choose(&store, tag)?;
    let configuration = Configuration::parse(store.read(&entry.config)?)
        .map_err(|error| error.within(Part::File(entry.config.into())))?;
    if configuration.diff_ids.len() != entry.layers.len() {
        let error = LayoutError::LayerCount {
            listed: entry.layers.len(),
            configured: configuration.diff_ids.len(),
        };
        return Err(error.into());
    }
    let mut layers = Vec::new();
    for (name, diff_id) in entry.layers.iter().zip(&configuration.diff_ids) {
        layers.push(Layer {
            identity: Identity::Decompressed(Digest::try_from(diff_id.clone())?),
            size: store.open(name)?.limit(),
        });
    }
    Ok(Recipe {
        configuration,
        layers,
        open_layer: Box::new(move |index, _| store.open(&entry.layers[index])),
    })
}
