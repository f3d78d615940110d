//! Indexes, manifests and configurations (OCI Image Format Specification 1.1), and Docker's older twins of them.

use std::collections::HashMap;
use std::io::{self, Read};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use crate::digest::{Digest, Verifier};
use crate::{Options, Source, about, invalid};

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
}

pub(crate) fn read_document(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_DOCUMENT + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_DOCUMENT {
        Err(invalid("it is larger than 4 MiB"))
    } else {
        Ok(bytes)
    }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))
        .map_err(invalid)
}

impl Manifest {
    /// The manifest for x86-64 Linux.
    pub fn resolve(source: &mut dyn Source) -> io::Result<Self> {
        let mut digest = source.root()?;
        for _ in 0..MAX_INDEX_DEPTH {
            let read = source
                .manifest(&digest)
                .and_then(|bytes| digest.check(&Digest::of(&bytes)).and(parse(&bytes)));
            let manifest: Self = read.map_err(about(format_args!("manifest {digest}")))?;
            let Some(choices) = manifest.manifests else {
                return Ok(manifest);
            };
            digest = for_our_platform(choices)?;
        }
        Err(invalid("its indexes are nested too deeply"))
    }

    pub fn settings(
        &self,
        source: &mut dyn Source,
        options: &mut Options<'_>,
    ) -> io::Result<Settings> {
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
        let blob = self
            .config
            .as_ref()
            .filter(|blob| blob.size <= MAX_DOCUMENT);
        let blob =
            blob.ok_or_else(|| invalid("its manifest names no configuration of at most 4 MiB"))?;
        if !blob.is_one_of(&CONFIGURATION_TYPES) {
            return Err(invalid(format!(
                "it is no container image, but {:?}",
                blob.media_type.as_deref().unwrap_or("")
            )));
        }
        let bytes = source.blob(blob, options).and_then(read_document);
        let read =
            bytes.and_then(|bytes| blob.digest.check(&Digest::of(&bytes)).and(parse(&bytes)));
        let Configuration {
            platform,
            config,
            rootfs,
        } = read.map_err(about(format_args!("configuration {}", blob.digest)))?;
        if !platform.is_ours() {
            return Err(invalid(format!(
                "it is for {:?} on {:?}, not linux on amd64",
                platform.os, platform.architecture
            )));
        }
        if let Some(Filesystem { r#type }) = rootfs.filter(|rootfs| rootfs.r#type != "layers") {
            return Err(invalid(format!(
                "its root filesystem has the unknown type {type:?}"
            )));
        }
        Ok(config.unwrap_or_default())
    }
}

/// The first choice of the lowest level of x86-64, which every guest's processor can run.
pub(crate) fn for_our_platform(choices: Vec<Descriptor>) -> io::Result<Digest> {
    let ours = choices
        .into_iter()
        .filter(|choice| choice.platform.as_ref().is_none_or(Platform::is_ours));
    let level = |choice: &Descriptor| {
        choice
            .platform
            .as_ref()?
            .variant
            .clone()
            .filter(|it| it.as_str() > "v1")
    };
    let choice = ours.min_by_key(level).map(|choice| choice.digest);
    choice.ok_or_else(|| invalid("it has no variant for linux/amd64 with a SHA-256 digest"))
}
