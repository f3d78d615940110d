//! Packs a directory of the host.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::tree::{Attributes, Content, Id, MAX_FILES, ROOT, Tree, too_large, too_many_files};
use crate::{Cache, Key, Options, about, erofs};

struct Found {
    path: PathBuf,
    metadata: Metadata,
    /// The place of its directory in the list.
    parent: usize,
}

/// Everything below `root`, each directory before its contents. No link is followed, and no mount entered.
fn list(root: &Path, max_size: u64) -> io::Result<Vec<Found>> {
    let mut found = vec![Found {
        path: root.into(),
        metadata: fs::metadata(root)?,
        parent: 0,
    }];
    let (mut parent, mut size) = (0, 0);
    while let Some(Found { path, metadata, .. }) = found.get(parent) {
        size += metadata.len().min(512 * metadata.blocks())
            / if metadata.is_dir() {
                1
            } else {
                metadata.nlink().max(1)
            };
        if size > max_size {
            return Err(too_large(max_size));
        }
        if found.len() > MAX_FILES {
            return Err(too_many_files());
        }
        if metadata.is_dir() && metadata.dev() == found[0].metadata.dev() {
            let describe = |entry: fs::DirEntry| {
                Ok(Found {
                    metadata: entry.metadata()?,
                    path: entry.path(),
                    parent,
                })
            };
            let entries = fs::read_dir(path)
                .and_then(|entries| entries.map(|entry| describe(entry?)).collect());
            let mut entries: Vec<_> = entries.map_err(about(path.display()))?;
            entries.sort_unstable_by(|a, b| a.path.as_os_str().cmp(b.path.as_os_str()));
            found.append(&mut entries);
        }
        parent += 1;
    }
    Ok(found)
}

fn attributes(metadata: &Metadata) -> Attributes {
    let (user, group) = (
        rustix::process::geteuid().as_raw(),
        rustix::process::getegid().as_raw(),
    );
    let guest = |id, own| if id == own { 0 } else { id };
    let mtime = metadata.mtime().cast_unsigned();
    Attributes {
        mode: metadata.mode(),
        uid: guest(metadata.uid(), user),
        gid: guest(metadata.gid(), group),
        mtime,
    }
}

fn content(Found { path, metadata, .. }: &Found, tree: &mut Tree<'_>) -> io::Result<Content> {
    Ok(match metadata.mode() & libc::S_IFMT {
        libc::S_IFDIR => Content::directory(),
        libc::S_IFLNK => Content::Link(fs::read_link(path)?.into_os_string().into_vec()),
        libc::S_IFREG => {
            let file = File::options()
                .read(true)
                .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
                .open(path)?;
            if file.metadata()?.ino() != metadata.ino() {
                return Err(io::Error::other(
                    "it was replaced while the directory was read; try again",
                ));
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

pub(crate) fn pack(root: &Path, cache: &Cache, options: &mut Options<'_>) -> io::Result<File> {
    let found = list(root, options.max_size)?;
    let mut key = Key::new("root");
    for Found { path, metadata, .. } in &found {
        key.add(
            path.strip_prefix(root)
                .unwrap_or(path)
                .as_os_str()
                .as_bytes(),
        );
        key.add_file(metadata);
    }
    cache.get_or_make(&key.name(), |file| {
        let mut tree = Tree::new(file, options.max_size)?;
        tree.nodes[ROOT].attributes = attributes(&found[0].metadata);
        let (mut nodes, mut seen) = (vec![ROOT], HashMap::<_, Id>::new());
        let (mut done, total) = (0, found[1..].iter().map(|it| it.metadata.len()).sum());
        for item @ Found {
            path,
            metadata,
            parent,
        } in &found[1..]
        {
            let (directory, name) = (
                nodes[*parent],
                path.file_name().unwrap_or_default().as_bytes(),
            );
            let identity = (metadata.dev(), metadata.ino());
            let node = match seen.get(&identity).filter(|_| !metadata.is_dir()) {
                Some(&node) => tree.link(directory, name, node).map(|()| node),
                None => content(item, &mut tree)
                    .and_then(|it| tree.add(directory, name, attributes(metadata), it)),
            };
            nodes.push(
                *seen
                    .entry(identity)
                    .insert_entry(node.map_err(about(path.display()))?)
                    .get(),
            );
            done += metadata.len();
            (options.progress)("packing", done, total);
        }
        erofs::finish(tree)
    })
}
