//! Indexes, manifests and configurations (OCI Image Format Specification 1.1), and Docker's older twins of them.

use std::collections::HashMap;
use std::io::{self, Read};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::digest::{Digest, Verifier};
use crate::{Options, Source, about, invalid};

/// The largest JSON document.
const MAX_DOCUMENT: u64 = 4 << 20;
const MAX_INDEX_DEPTH: usize = 4;

/// A reference to a blob or a manifest.
#[derive(Clone, Deserialize)]
pub(crate) struct Descriptor {
    pub digest: Digest,
    pub size: u64,
    platform: Option<Platform>,
    #[serde(default)]
    pub annotations: HashMap<String, String>,
}

impl Descriptor {
    pub fn verifier<R: Read, P: FnMut(u64)>(&self, blob: R, progress: P) -> Verifier<R, P> {
        Verifier::new(blob, self.digest.clone(), self.size, progress)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Platform {
    os: String,
    architecture: String,
}

impl Platform {
    fn is_ours(&self) -> bool {
        matches!(&*self.os, "" | "linux") && matches!(&*self.architecture, "" | "amd64")
    }
}

/// A manifest, or an index of `manifests`.
#[derive(Deserialize)]
pub(crate) struct Manifest {
    pub manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    #[serde(default)]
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
    if bytes.len() as u64 > MAX_DOCUMENT { Err(invalid("it is larger than 4 MiB")) } else { Ok(bytes) }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)).map_err(invalid)
}

impl Manifest {
    /// The manifest for x86-64 Linux.
    pub fn resolve(source: &mut dyn Source) -> io::Result<Self> {
        let mut digest = source.root()?;
        for _ in 0..MAX_INDEX_DEPTH {
            let read = source.manifest(&digest).and_then(|bytes| digest.check(&Digest::of(&bytes)).and(parse(&bytes)));
            let manifest: Self = read.map_err(about(format_args!("manifest {digest}")))?;
            let Some(choices) = manifest.manifests else { return Ok(manifest) };
            digest = for_our_platform(choices)?;
        }
        Err(invalid("its indexes are nested too deeply"))
    }

    pub fn settings(&self, source: &mut dyn Source, options: &mut Options<'_>) -> io::Result<Settings> {
        #[derive(Deserialize)]
        struct Configuration {
            #[serde(flatten)]
            platform: Platform,
            config: Option<Settings>,
        }
        let blob = self.config.as_ref().filter(|blob| blob.size <= MAX_DOCUMENT);
        let blob = blob.ok_or_else(|| invalid("its manifest names no configuration of at most 4 MiB"))?;
        let bytes = source.blob(blob, options).and_then(read_document);
        let read = bytes.and_then(|bytes| blob.digest.check(&Digest::of(&bytes)).and(parse(&bytes)));
        let Configuration { platform, config } = read.map_err(about(format_args!("configuration {}", blob.digest)))?;
        if !platform.is_ours() {
            return Err(invalid(format!(
                "it is for {:?} on {:?}, not linux on amd64",
                platform.os, platform.architecture
            )));
        }
        Ok(config.unwrap_or_default())
    }
}

pub(crate) fn for_our_platform(choices: Vec<Descriptor>) -> io::Result<Digest> {
    let choice = choices.into_iter().find(|choice| choice.platform.as_ref().is_none_or(Platform::is_ours));
    choice.map(|choice| choice.digest).ok_or_else(|| invalid("it has no variant for linux/amd64"))
}
