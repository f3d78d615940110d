//! An OCI image layout, or a copy of one image as Podman's `docker-dir` and skopeo's `dir:` have it.

use super::names::{self, Candidate};
use super::store::Store;
use crate::digest::Digest;
use crate::error::Result;
use crate::manifest::{self, Blob, Descriptor, Manifest, Source};
use crate::options::Options;

pub(super) const INDEX: &str = "index.json";
pub(super) const MANIFEST: &str = "manifest.json";
const TAG_ANNOTATION: &str = "org.opencontainers.image.ref.name";
/// Docker and containerd put an image's whole name here, and only its tag in the other.
const NAME_ANNOTATION: &str = "io.containerd.image.name";

enum Format {
    Oci,
    /// All files stand side by side, and the first manifest is [`MANIFEST`].
    Copy,
}

pub(super) struct Layout {
    store: Store,
    format: Format,
    root: Digest,
}

fn candidate(image: Descriptor) -> Candidate<Descriptor> {
    let name = image.annotations.get(NAME_ANNOTATION);
    let tag = image.annotations.get(TAG_ANNOTATION);
    let is_new = |tag: &&String| name.is_none_or(|name| !name.ends_with(&format!(":{tag}")));
    Candidate {
        names: name
            .into_iter()
            .chain(tag.filter(is_new))
            .cloned()
            .collect(),
        identity: image.digest.to_string(),
        image,
    }
}

/// The entries of a layout's index that can lead to an image.
pub(super) fn index(store: &Store) -> Result<Vec<Descriptor>> {
    let index: Manifest = store.parse(INDEX)?;
    Ok(index.manifests.unwrap_or_default())
}

impl Layout {
    pub fn open(store: Store, tag: Option<&str>) -> Result<Self> {
        let (format, root) = if store.has(MANIFEST) && !store.has(INDEX) {
            names::refuse(tag)?;
            (Format::Copy, Digest::of(&store.read(MANIFEST)?))
        } else {
            let candidates = index(&store)?.into_iter().map(candidate).collect();
            let choices = names::select(candidates, tag)?;
            (Format::Oci, manifest::for_our_platform(choices)?)
        };
        Ok(Self {
            store,
            format,
            root,
        })
    }

    fn blob_name(&self, digest: &Digest) -> String {
        match self.format {
            Format::Oci => format!("blobs/sha256/{}", digest.hex()),
            Format::Copy => digest.hex().into(),
        }
    }
}

impl Source for Layout {
    fn root(&mut self) -> Result<Digest> {
        Ok(self.root.clone())
    }

    fn manifest(&mut self, digest: &Digest) -> Result<Vec<u8>> {
        let name = match self.format {
            Format::Oci => self.blob_name(digest),
            Format::Copy if *digest == self.root => MANIFEST.into(),
            Format::Copy => format!("{}.{MANIFEST}", digest.hex()),
        };
        self.store.read(&name)
    }

    fn blob(&mut self, blob: &Descriptor, _: &mut Options<'_>) -> Result<Blob> {
        self.store.open(&self.blob_name(&blob.digest))
    }
}
