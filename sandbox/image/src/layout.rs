//! An OCI image layout, as a directory or as a tar archive such as `docker save` writes.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::digest::Digest;
use crate::manifest::{self, Descriptor, Manifest};
use crate::{Options, Source, about, invalid};

const INDEX: &str = "index.json";

pub(crate) struct Layout {
    path: PathBuf,
    /// In an archive, the offset and size of each member.
    members: Option<HashMap<PathBuf, (u64, u64)>>,
    tag: Option<String>,
}

fn open_regular(path: &Path) -> io::Result<File> {
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    if file.metadata()?.is_file() {
        Ok(file)
    } else {
        Err(invalid("it is not a regular file"))
    }
}

/// The most members that an archive may have.
const MAX_MEMBERS: usize = 100_000;

/// Reads raw headers, so that no long name is held in memory: those of a layout are short.
fn members(archive: File) -> io::Result<HashMap<PathBuf, (u64, u64)>> {
    let mut members = HashMap::new();
    for entry in tar::Archive::new(archive)
        .entries_with_seek()?
        .raw(true)
        .take(MAX_MEMBERS)
    {
        let entry = entry?;
        let path = entry.path()?;
        members.insert(
            path.strip_prefix(".").unwrap_or(&path).into(),
            (entry.raw_file_position(), entry.size()),
        );
    }
    Ok(members)
}

impl Layout {
    /// The layout that `PATH[:TAG]` names. A bare name such as `python` is one only if a layout is there.
    pub fn open(reference: &str) -> io::Result<Option<Self>> {
        let splits = reference
            .match_indices(':')
            .map(|(at, _)| (&reference[..at], Some(&reference[at + 1..])));
        let explicit = reference.starts_with(['/', '.']);
        let is_layout = |path: &Path| {
            path.is_file() && (explicit || path.extension().is_some()) || path.join(INDEX).exists()
        };
        let mut candidates = [(reference, None)].into_iter().chain(splits);
        let Some((path, tag)) = candidates.find(|(path, _)| is_layout(Path::new(path))) else {
            return if explicit {
                Err(invalid(
                    "there is no archive, nor a directory with an index.json",
                ))
            } else {
                Ok(None)
            };
        };
        let archive = Path::new(path)
            .is_file()
            .then(|| File::open(path).and_then(members));
        let members = archive
            .transpose()
            .map_err(|_| invalid("it is not a tar archive; if it is compressed, unpack it once"))?;
        Ok(Some(Self {
            path: path.into(),
            members,
            tag: tag.map(String::from),
        }))
    }

    fn member(&self, name: &str) -> io::Result<io::Take<File>> {
        let Some(members) = &self.members else {
            return Ok(open_regular(&self.path.join(name))
                .map_err(about(name))?
                .take(u64::MAX));
        };
        let missing = || match members.len() {
            MAX_MEMBERS => invalid(format!(
                "the archive's first {MAX_MEMBERS} members have no {name}; unpack it"
            )),
            _ => invalid(format!(
                "the archive has no {name}; save it in the OCI format, as Docker 25 does"
            )),
        };
        let &(offset, size) = members.get(Path::new(name)).ok_or_else(missing)?;
        let mut archive = File::open(&self.path)?;
        archive.seek(SeekFrom::Start(offset))?;
        Ok(archive.take(size))
    }

    fn by_digest(&self, digest: &Digest) -> io::Result<io::Take<File>> {
        self.member(&format!("blobs/sha256/{}", digest.hex()))
    }
}

impl Source for Layout {
    fn root(&mut self) -> io::Result<Digest> {
        let index: Manifest = manifest::read_document(self.member(INDEX)?)
            .and_then(|it| manifest::parse(&it))
            .map_err(about(INDEX))?;
        let mut choices = index.manifests.unwrap_or_default();
        let tag_of = |choice: &Descriptor| {
            choice
                .annotations
                .get("org.opencontainers.image.ref.name")
                .cloned()
        };
        let mut tags: Vec<_> = choices.iter().filter_map(tag_of).collect();
        tags.dedup();
        if self.tag.is_some() || tags.len() > 1 {
            let wanted = self.tag.as_deref().unwrap_or("latest");
            choices.retain(|choice| tag_of(choice).as_deref() == Some(wanted));
            if choices.is_empty() {
                return Err(invalid(format!(
                    "it has no tag {wanted:?}; its tags are {tags:?}"
                )));
            }
        }
        manifest::for_our_platform(choices)
    }

    fn manifest(&mut self, digest: &Digest) -> io::Result<Vec<u8>> {
        manifest::read_document(self.by_digest(digest)?)
    }

    fn blob(&mut self, blob: &Descriptor, _: &mut Options<'_>) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.by_digest(&blob.digest)?))
    }
}
