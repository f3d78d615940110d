//! Packs a directory of the host.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cache::{Cache, allocated_size};
use crate::digest::Key;
use crate::erofs;
use crate::error::{Error, MemberError, Part, Result};
use crate::options::Options;
use crate::tree::{Attributes, Content, Id, MAX_FILES, ROOT, Tree};

struct Found {
    path: PathBuf,
    metadata: Metadata,
    /// The place of its directory in the list.
    parent: usize,
}

/// What a file adds to the image at least. Its hard links each take a share.
fn least_size(metadata: &Metadata) -> u64 {
    let size = metadata.len().min(allocated_size(metadata));
    if metadata.is_dir() {
        size
    } else {
        size / metadata.nlink().max(1)
    }
}

/// What is in a directory, by name. `parent` is the directory's place in the list.
fn children(directory: &Path, parent: usize) -> io::Result<Vec<Found>> {
    let mut children = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        children.push(Found {
            metadata: entry.metadata()?,
            path: entry.path(),
            parent,
        });
    }
    children.sort_unstable_by(|a, b| a.path.as_os_str().cmp(b.path.as_os_str()));
    Ok(children)
}

/// Everything below `root`, each directory before its contents. No link is followed, and no mount
/// entered.
fn list(root: &Path, max_size: u64) -> Result<Vec<Found>> {
    let mut found = vec![Found {
        path: root.into(),
        metadata: fs::metadata(root)?,
        parent: 0,
    }];
    let mut parent = 0;
    let mut size = 0;
    while let Some(Found { path, metadata, .. }) = found.get(parent) {
        size += least_size(metadata);
        if size > max_size {
            return Err(Error::TooLarge { limit: max_size });
        }
        if found.len() > MAX_FILES {
            return Err(Error::TooManyFiles);
        }
        if metadata.is_dir() && metadata.dev() == found[0].metadata.dev() {
            let below = children(path, parent)
                .map_err(|error| Error::Io(error).within(Part::File(path.clone())))?;
            found.extend(below);
        }
        parent += 1;
    }
    Ok(found)
}

fn attributes(metadata: &Metadata) -> Attributes {
    let user = rustix::process::geteuid().as_raw();
    let group = rustix::process::getegid().as_raw();
    let guest = |id, own| if id == own { 0 } else { id };
    let nanoseconds = metadata.mtime_nsec().try_into().unwrap_or(0);
    let mtime = Duration::new(metadata.mtime().cast_unsigned(), nanoseconds);
    Attributes {
        mode: metadata.mode(),
        uid: guest(metadata.uid(), user),
        gid: guest(metadata.gid(), group),
        mtime,
    }
}

fn content(Found { path, metadata, .. }: &Found, tree: &mut Tree<'_>) -> Result<Content> {
    Ok(match metadata.mode() & libc::S_IFMT {
        libc::S_IFDIR => Content::directory(),
        libc::S_IFLNK => Content::Link(fs::read_link(path)?.into_os_string().into_vec()),
        libc::S_IFREG => {
            let file = File::options()
                .read(true)
                .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
                .open(path)?;
            if file.metadata()?.ino() != metadata.ino() {
                return Err(MemberError::Replaced.into());
            }
            Content::Data {
                block: tree.append(file, metadata.len())?,
                size: metadata.len(),
            }
        }
        _ => Content::Special {
            major: libc::major(metadata.rdev()),
            minor: libc::minor(metadata.rdev()),
        },
    })
}

pub(crate) fn pack(root: &Path, cache: &Cache, options: &mut Options<'_>) -> Result<File> {
    let found = list(root, options.max_size)?;
    let mut key = Key::new("root");
    key.add([erofs::REVISION]);
    for Found { path, metadata, .. } in &found {
        let relative = path.strip_prefix(root).unwrap_or(path);
        key.add(relative.as_os_str().as_bytes());
        key.add_file(metadata);
    }
    cache.get_or_make(&key.name(), |file| write_image(&found, file, options))
}

/// Adds a file to a directory of the tree. `twin` is its node, if it has one under another name.
fn add(item: &Found, directory: Id, twin: Option<Id>, tree: &mut Tree<'_>) -> Result<Id> {
    let name = item.path.file_name().unwrap_or_default().as_bytes();
    if let Some(node) = twin
        && !item.metadata.is_dir()
    {
        tree.link(directory, name, node)?;
        return Ok(node);
    }
    let content = content(item, tree)?;
    tree.add(directory, name, attributes(&item.metadata), content)
}

fn write_image(found: &[Found], file: &File, options: &mut Options<'_>) -> Result<()> {
    let mut tree = Tree::new(file, options.max_size)?;
    tree.nodes[ROOT].attributes = attributes(&found[0].metadata);
    let below_root = &found[1..];
    let total = below_root.iter().map(|item| item.metadata.len()).sum();
    let mut done = 0;
    // The node of each place in `found`.
    let mut nodes = vec![ROOT];
    let mut seen = HashMap::new();
    for item in below_root {
        let identity = (item.metadata.dev(), item.metadata.ino());
        let twin = seen.get(&identity).copied();
        let node = add(item, nodes[item.parent], twin, &mut tree)
            .map_err(|error| error.within(Part::File(item.path.clone())))?;
        seen.insert(identity, node);
        nodes.push(node);
        done += item.metadata.len();
        (options.progress)("packing", done, total);
    }
    erofs::finish(tree)
}
