//! Indexes and manifests (OCI Image Format Specification 1.1), and Docker's older twins of them.

use std::collections::HashMap;
use std::fs::File;
use std::io;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use crate::configuration::{Configuration, Fit, Platform};
use crate::digest::Digest;
use crate::document::{self, nullable};
use crate::error::{DocumentError, Part, Result};
use crate::options::Options;

const MAX_INDEX_DEPTH: usize = 4;
/// The media types of the indexes and manifests that we read.
pub(crate) const MANIFEST_TYPES: [&str; 4] = [
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];
const CONFIGURATION_TYPES: [&str; 2] = [
    "application/vnd.oci.image.config.v1+json",
    "application/vnd.docker.container.image.v1+json",
];

/// The part of a file that holds a layer or a configuration.
pub(crate) type Blob = io::Take<File>;

/// Where manifests and blobs come from.
pub(crate) trait Source {
    /// The digest of the manifest or index that the reference names.
    fn root(&mut self) -> Result<Digest>;

    /// The contents of a manifest or an index, unverified.
    fn manifest(&mut self, digest: &Digest) -> Result<Vec<u8>>;

    /// The contents of a blob, unverified.
    fn blob(&mut self, blob: &Descriptor, options: &mut Options<'_>) -> Result<Blob>;
}

/// The entries of an index that can lead to an image. One of an unknown kind or digest is no error.
fn usable<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<Descriptor>>, D::Error> {
    let entries = nullable::<_, Vec<serde_json::Value>>(deserializer)?.into_iter();
    let entries = entries.filter_map(|entry| Descriptor::deserialize(entry).ok());
    Ok(Some(
        entries
            .filter(|entry| entry.is_one_of(&MANIFEST_TYPES) && entry.can_be_image())
            .collect(),
    ))
}

/// A reference to a blob or a manifest.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Descriptor {
    media_type: Option<String>,
    artifact_type: Option<String>,
    pub digest: Digest,
    pub size: u64,
    platform: Option<Platform>,
    #[serde(default, deserialize_with = "nullable")]
    pub annotations: HashMap<String, String>,
}

impl Descriptor {
    fn is_one_of(&self, types: &[&str]) -> bool {
        self.media_type
            .as_deref()
            .is_none_or(|own| types.contains(&own))
    }

    /// An image may give the type of its configuration as that of its artifact.
    fn can_be_image(&self) -> bool {
        self.artifact_type
            .as_deref()
            .is_none_or(|own| own.is_empty() || CONFIGURATION_TYPES.contains(&own))
    }

    /// `None` if it is for a platform that we cannot run.
    fn fit(&self) -> Option<Fit> {
        self.platform
            .as_ref()
            .map_or(Some(Fit::Baseline), Platform::fit)
    }
}

/// A manifest, or an index of `manifests`.
#[derive(Deserialize)]
pub(crate) struct Manifest {
    #[serde(default, deserialize_with = "usable")]
    pub manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    #[serde(default, deserialize_with = "nullable")]
    pub layers: Vec<Descriptor>,
    /// Only Docker's first schema has this.
    #[serde(rename = "fsLayers")]
    fs_layers: Option<IgnoredAny>,
}

fn verified(bytes: Vec<u8>, digest: &Digest) -> Result<Vec<u8>> {
    digest.check(&Digest::of(&bytes))?;
    Ok(bytes)
}

impl Manifest {
    /// The manifest for x86-64 Linux.
    pub fn resolve(source: &mut dyn Source) -> Result<Self> {
        let mut digest = source.root()?;
        for _ in 0..MAX_INDEX_DEPTH {
            let manifest: Self = source
                .manifest(&digest)
                .and_then(|bytes| document::parse(&verified(bytes, &digest)?))
                .map_err(|error| error.within(Part::Manifest(digest.to_string())))?;
            let Some(choices) = manifest.manifests else {
                return Ok(manifest);
            };
            digest = for_our_platform(choices)?;
        }
        Err(DocumentError::TooDeep.into())
    }

    pub fn configuration(
        &self,
        source: &mut dyn Source,
        options: &mut Options<'_>,
    ) -> Result<Configuration> {
        let blob = match &self.config {
            Some(blob) if blob.size <= document::MAX_SIZE => blob,
            None if self.fs_layers.is_some() => return Err(DocumentError::FirstSchema.into()),
            _ => return Err(DocumentError::NoConfiguration.into()),
        };
        if !blob.is_one_of(&CONFIGURATION_TYPES) {
            let media_type = blob.media_type.clone().unwrap_or_default();
            return Err(DocumentError::NoImage { media_type }.into());
        }
        source
            .blob(blob, options)
            .and_then(document::read)
            .and_then(|bytes| Configuration::parse(verified(bytes, &blob.digest)?))
            .map_err(|error| error.within(Part::Configuration(blob.digest.to_string())))
    }
}

/// The first of the choices that [fit](Fit) best.
pub(crate) fn for_our_platform(choices: Vec<Descriptor>) -> Result<Digest> {
    let ours = choices.into_iter().filter(|choice| choice.fit().is_some());
    let choice = ours.min_by_key(Descriptor::fit);
    Ok(choice.ok_or(DocumentError::NoVariant)?.digest)
}
