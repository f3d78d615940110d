//! Indexes, manifests and configurations (OCI Image Format Specification 1.1), and Docker's older
//! twins of them.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer};

use crate::digest::{Digest, Verifier};
use crate::error::{DocumentError, Part, Result};
use crate::options::Options;

/// The largest JSON document.
const MAX_DOCUMENT: u64 = 4 << 20;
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

/// Where manifests and blobs come from.
pub(crate) trait Source {
    /// The digest of the manifest or index that the reference names.
    fn root(&mut self) -> Result<Digest>;

    /// The contents of a manifest or an index, unverified.
    fn manifest(&mut self, digest: &Digest) -> Result<Vec<u8>>;

    /// The contents of a blob, unverified.
    fn blob(&mut self, blob: &Descriptor, options: &mut Options<'_>) -> Result<Box<dyn Read + '_>>;
}

/// Go, in which most builders are written, saves an empty list or map as null.
fn nullable<'de, D: Deserializer<'de>, T: Default + Deserialize<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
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

    pub fn verifier<R: Read, P: FnMut(u64)>(&self, blob: R, progress: P) -> Verifier<R, P> {
        Verifier::new(blob, self.digest.clone(), self.size, progress)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Platform {
    fn is_ours(&self) -> bool {
        matches!(&*self.os, "" | "linux") && matches!(&*self.architecture, "" | "amd64")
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
}

#[derive(Deserialize)]
struct Configuration {
    #[serde(flatten)]
    platform: Platform,
    config: Option<Settings>,
    rootfs: Option<Filesystem>,
}

#[derive(Deserialize)]
struct Filesystem {
    r#type: String,
}

/// How an image's author wants it run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Settings {
    /// What comes before the command.
    pub entrypoint: Option<Vec<String>>,
    /// The command, unless the user gives one.
    pub cmd: Option<Vec<String>>,
    /// Variables, as `NAME=value`.
    pub env: Option<Vec<String>>,
    /// A user and perhaps a group, by name or number, as `USER[:GROUP]`.
    pub user: Option<String>,
    /// The working directory.
    pub working_dir: Option<String>,
    /// Directories that the program expects, whether or not a layer has them.
    #[serde(deserialize_with = "keys")]
    pub volumes: Vec<String>,
}

/// Go writes a set as a map whose values are empty.
fn keys<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let set: BTreeMap<String, IgnoredAny> = nullable(deserializer)?;
    Ok(set.into_keys().collect())
}

pub(crate) fn read_document(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_DOCUMENT + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_DOCUMENT {
        Err(DocumentError::TooLarge.into())
    } else {
        Ok(bytes)
    }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
    let text = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
    Ok(serde_json::from_slice(text).map_err(DocumentError::Json)?)
}

/// Parses a document that must have this digest.
fn parse_verified<T: DeserializeOwned>(bytes: &[u8], digest: &Digest) -> Result<T> {
    digest.check(&Digest::of(bytes))?;
    parse(bytes)
}

impl Manifest {
    /// The manifest for x86-64 Linux.
    pub fn resolve(source: &mut dyn Source) -> Result<Self> {
        let mut digest = source.root()?;
        for _ in 0..MAX_INDEX_DEPTH {
            let manifest: Self = source
                .manifest(&digest)
                .and_then(|bytes| parse_verified(&bytes, &digest))
                .map_err(|error| error.within(Part::Manifest(digest.to_string())))?;
            let Some(choices) = manifest.manifests else {
                return Ok(manifest);
            };
            digest = for_our_platform(choices)?;
        }
        Err(DocumentError::TooDeep.into())
    }

    pub fn settings(&self, source: &mut dyn Source, options: &mut Options<'_>) -> Result<Settings> {
        let blob = match &self.config {
            Some(blob) if blob.size <= MAX_DOCUMENT => blob,
            _ => return Err(DocumentError::NoConfiguration.into()),
        };
        if !blob.is_one_of(&CONFIGURATION_TYPES) {
            let media_type = blob.media_type.clone().unwrap_or_default();
            return Err(DocumentError::NoImage { media_type }.into());
        }
        let Configuration {
            platform,
            config,
            rootfs,
        } = source
            .blob(blob, options)
            .and_then(read_document)
            .and_then(|bytes| parse_verified(&bytes, &blob.digest))
            .map_err(|error| error.within(Part::Configuration(blob.digest.to_string())))?;
        if !platform.is_ours() {
            let Platform {
                os, architecture, ..
            } = platform;
            return Err(DocumentError::OtherPlatform { os, architecture }.into());
        }
        if let Some(rootfs) = rootfs
            && rootfs.r#type != "layers"
        {
            return Err(DocumentError::UnknownRootType(rootfs.r#type).into());
        }
        Ok(config.unwrap_or_default())
    }
}

/// The first choice of the lowest level of x86-64, which every guest's processor can run.
pub(crate) fn for_our_platform(choices: Vec<Descriptor>) -> Result<Digest> {
    let ours = choices
        .into_iter()
        .filter(|choice| choice.platform.as_ref().is_none_or(Platform::is_ours));
    // No variant and the first level are the same, and sort first.
    let level = |choice: &Descriptor| {
        let variant = choice.platform.as_ref()?.variant.clone();
        variant.filter(|variant| variant.as_str() > "v1")
    };
    let choice = ours.min_by_key(level).ok_or(DocumentError::NoVariant)?;
    Ok(choice.digest)
}
