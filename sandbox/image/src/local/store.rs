//! The files of an image by name, in a directory or in a tar archive.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::error::{LayoutError, Part, Result};
use crate::manifest::Blob;
use crate::members::{Kind, Reader};
use crate::{document, path};

/// The most members of an archive that are looked at.
const MAX_MEMBERS: usize = 100_000;
/// No file of an image has a longer path.
const MAX_PATH: usize = 255;
const MAX_LINKS_FOLLOWED: usize = 8;
/// Names at the top of a root filesystem.
const SIGNS_OF_ROOT: [&[u8]; 5] = [b"bin", b"dev", b"etc", b"proc", b"usr"];
/// Names at the top of an image's archive. A root may have such a file too.
const SIGNS_OF_IMAGE: [&[u8]; 3] = [b"index.json", b"manifest.json", b"repositories"];

/// What a member's path says of its archive. The greatest decides.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Sign {
    None,
    /// It holds an image, if perhaps not one that we can read.
    Image,
    Root,
    OciLayout,
}

impl Sign {
    fn of(path: &[u8]) -> Self {
        let top = path::components(path).next().unwrap_or_default();
        if path.starts_with(b"blobs/sha256/") {
            Self::OciLayout
        } else if SIGNS_OF_ROOT.contains(&top) {
            Self::Root
        } else if SIGNS_OF_IMAGE.contains(&path) || path.ends_with(b"/oci-layout") {
            Self::Image
        } else {
            Self::None
        }
    }
}

pub(crate) enum Stored {
    Data {
        offset: u64,
        size: u64,
    },
    /// To the member with this path. `docker save` stores a layer that occurs twice in this way.
    Link(Vec<u8>),
}

pub(crate) enum Store {
    Directory(PathBuf),
    Archive {
        file: File,
        members: HashMap<Vec<u8>, Stored>,
        /// Whether it has more than [`MAX_MEMBERS`].
        is_partial: bool,
    },
}

/// What an archive holds.
pub(super) enum Contents {
    Image(Store),
    Root(File),
}

pub(super) fn open_regular(path: &Path) -> Result<File> {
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

/// A part of a file. All parts share one position, so only the latest may be read.
pub(super) fn slice(file: &File, offset: u64, size: u64) -> io::Result<Blob> {
    let mut file = file.try_clone()?;
    file.seek(SeekFrom::Start(offset))?;
    Ok(file.take(size))
}

impl Contents {
    pub fn of(file: File) -> Result<Self> {
        let mut reader = Reader::of_file(&file)?;
        let mut members = HashMap::new();
        let mut sign = Sign::None;
        let mut count = 0;
        while count <= MAX_MEMBERS
            && let Some(member) = reader.next()?
        {
            count += 1;
            let path = path::clean(&member.path);
            sign = sign.max(Sign::of(&path));
            let (directory, _) = path::split(&path);
            let stored = match &member.kind {
                Kind::File if !member.is_sparse() => Stored::Data {
                    offset: reader.position(),
                    size: member.size,
                },
                Kind::Link(target) if target.len() <= MAX_PATH => {
                    Stored::Link(path::clean(&[directory, target].concat()))
                }
                Kind::HardLink(target) if target.len() <= MAX_PATH => {
                    Stored::Link(path::clean(target))
                }
                _ => continue,
            };
            if path.len() <= MAX_PATH {
                members.insert(path, stored);
            }
        }
        if count == 0 {
            return Err(LayoutError::Empty.into());
        }
        if matches!(sign, Sign::None | Sign::Root) {
            return Ok(Self::Root(file));
        }
        Ok(Self::Image(Store::Archive {
            file,
            members,
            is_partial: count > MAX_MEMBERS,
        }))
    }
}

impl Store {
    pub fn has(&self, name: &str) -> bool {
        match self {
            Self::Directory(path) => path.join(name).exists(),
            Self::Archive { members, .. } => members.contains_key(name.as_bytes()),
        }
    }

    /// For a directory, `name` must be one of our own making.
    pub fn open(&self, name: &str) -> Result<Blob> {
        let (file, members, is_partial) = match self {
            Self::Directory(path) => {
                let file = open_regular(&path.join(name))
                    .map_err(|error| error.within(Part::File(name.into())))?;
                return Ok(file.take(u64::MAX));
            }
            Self::Archive {
                file,
                members,
                is_partial,
            } => (file, members, *is_partial),
        };
        let mut path = &path::clean(name.as_bytes());
        for _ in 0..MAX_LINKS_FOLLOWED {
            match members.get(path) {
                Some(&Stored::Data { offset, size }) => return Ok(slice(file, offset, size)?),
                Some(Stored::Link(target)) => path = target,
                None => break,
            }
        }
        let name = name.into();
        if is_partial {
            let searched = MAX_MEMBERS;
            return Err(LayoutError::NotAmongFirstMembers { name, searched }.into());
        }
        Err(LayoutError::NoMember { name }.into())
    }

    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        document::read(self.open(name)?).map_err(|error| error.within(Part::File(name.into())))
    }

    pub fn parse<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        document::parse(&self.read(name)?).map_err(|error| error.within(Part::File(name.into())))
    }
}
