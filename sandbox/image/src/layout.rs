//! An OCI image layout, as a directory or as a tar archive such as `docker save` writes.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::digest::Digest;
use crate::error::{LayoutError, Part, Result};
use crate::manifest::{self, Descriptor, Manifest, Source};
use crate::options::Options;

const INDEX: &str = "index.json";
const TAG_ANNOTATION: &str = "org.opencontainers.image.ref.name";

/// Where a member's contents are in an archive.
struct Extent {
    offset: u64,
    size: u64,
}

pub(crate) struct Layout {
    path: PathBuf,
    /// Only an archive has them.
    members: Option<HashMap<PathBuf, Extent>>,
    tag: Option<String>,
}

fn open_regular(path: &Path) -> Result<File> {
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    if file.metadata()?.is_file() {
        Ok(file)
    } else {
        Err(LayoutError::NotRegular.into())
    }
}

/// The most members that an archive may have.
const MAX_MEMBERS: usize = 100_000;

/// Reads raw headers, so that no long name is held in memory: those of a layout are short.
fn members(path: &Path) -> io::Result<HashMap<PathBuf, Extent>> {
    let mut archive = tar::Archive::new(File::open(path)?);
    let mut members = HashMap::new();
    for entry in archive.entries_with_seek()?.raw(true).take(MAX_MEMBERS) {
        let entry = entry?;
        let path = entry.path()?;
        let name = path.strip_prefix(".").unwrap_or(&path);
        let extent = Extent {
            offset: entry.raw_file_position(),
            size: entry.size(),
        };
        members.insert(name.into(), extent);
    }
    Ok(members)
}

impl Layout {
    /// The layout that `PATH[:TAG]` names. A bare name such as `python` is one only if a layout is
    /// there.
    pub fn open(reference: &str) -> Result<Option<Self>> {
        let splits = reference
            .match_indices(':')
            .map(|(at, _)| (&reference[..at], Some(&reference[at + 1..])));
        let explicit = reference.starts_with(['/', '.']);
        let is_layout = |path: &Path| {
            let is_archive = path.is_file() && (explicit || path.extension().is_some());
            is_archive || path.join(INDEX).exists()
        };
        let mut candidates = [(reference, None)].into_iter().chain(splits);
        let Some((path, tag)) = candidates.find(|(path, _)| is_layout(Path::new(path))) else {
            if explicit {
                return Err(LayoutError::Missing.into());
            }
            return Ok(None);
        };
        let path = Path::new(path);
        let members = if path.is_file() {
            Some(members(path).map_err(LayoutError::NoArchive)?)
        } else {
            None
        };
        Ok(Some(Self {
            path: path.into(),
            members,
            tag: tag.map(String::from),
        }))
    }

    fn member(&self, name: &str) -> Result<io::Take<File>> {
        let Some(members) = &self.members else {
            let file = open_regular(&self.path.join(name))
                .map_err(|error| error.within(Part::File(name.into())))?;
            return Ok(file.take(u64::MAX));
        };
        let Some(&Extent { offset, size }) = members.get(Path::new(name)) else {
            let name = name.into();
            let error = match members.len() {
                searched @ MAX_MEMBERS => LayoutError::NotAmongFirstMembers { name, searched },
                _ => LayoutError::NoMember { name },
            };
            return Err(error.into());
        };
        let mut archive = File::open(&self.path)?;
        archive.seek(SeekFrom::Start(offset))?;
        Ok(archive.take(size))
    }

    fn by_digest(&self, digest: &Digest) -> Result<io::Take<File>> {
        self.member(&format!("blobs/sha256/{}", digest.hex()))
    }
}

impl Source for Layout {
    fn root(&mut self) -> Result<Digest> {
        let index: Manifest = manifest::read_document(self.member(INDEX)?)
            .and_then(|bytes| manifest::parse(&bytes))
            .map_err(|error| error.within(Part::File(INDEX.into())))?;
        let mut choices = index.manifests.unwrap_or_default();
        let tag_of = |choice: &Descriptor| choice.annotations.get(TAG_ANNOTATION).cloned();
        let mut tags: Vec<_> = choices.iter().filter_map(tag_of).collect();
        tags.dedup();
        if self.tag.is_some() || tags.len() > 1 {
            let wanted = self.tag.as_deref().unwrap_or("latest");
            choices.retain(|choice| tag_of(choice).as_deref() == Some(wanted));
            if choices.is_empty() {
                let wanted = wanted.into();
                return Err(LayoutError::NoTag { wanted, tags }.into());
            }
        }
        manifest::for_our_platform(choices)
    }

    fn manifest(&mut self, digest: &Digest) -> Result<Vec<u8>> {
        manifest::read_document(self.by_digest(digest)?)
    }

    fn blob(&mut self, blob: &Descriptor, _: &mut Options<'_>) -> Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.by_digest(&blob.digest)?))
    }
}
