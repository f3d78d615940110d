//! Writes the archives that Linux unpacks (`Documentation/driver-api/early-userspace/buffer-format.rst`).

use std::collections::HashSet;

use libc::{S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG};

/// An archive in the making. Paths are absolute, parents come by themselves, and a path's first entry stands.
#[derive(Default)]
pub struct Archive {
    bytes: Vec<u8>,
    paths: HashSet<String>,
}

impl Archive {
    pub fn directory(&mut self, path: &str) {
        self.add(path, S_IFDIR | 0o755, (0, 0), &[]);
    }

    pub fn file(&mut self, path: &str, permissions: u32, contents: &[u8]) {
        self.add(path, S_IFREG | permissions, (0, 0), contents);
    }

    pub fn link(&mut self, path: &str, target: &str) {
        self.add(path, S_IFLNK | 0o777, (0, 0), target.as_bytes());
    }

    pub fn character_device(&mut self, path: &str, number: (u32, u32)) {
        self.add(path, S_IFCHR | 0o600, number, &[]);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.add("TRAILER!!!", 0, (0, 0), &[]);
        self.bytes
    }

    fn add(&mut self, path: &str, mode: u32, (major, minor): (u32, u32), contents: &[u8]) {
        let path = path.trim_start_matches('/');
        if !self.paths.insert(path.into()) {
            return;
        }
        if let Some((parent, _)) = path.rsplit_once('/') {
            self.directory(parent);
        }
        let (inode, size, name_size) = (self.bytes.len() + 1, contents.len(), path.len() + 1);
        let [mode, major, minor] = [mode, major, minor].map(|field| field as usize);
        let fields = [
            inode, mode, 0, 0, 1, 0, size, 0, 0, major, minor, name_size, 0,
        ]
        .map(|field| format!("{field:08x}"));
        for part in [
            format!("070701{}{path}\0", fields.concat()).as_bytes(),
            contents,
        ] {
            self.bytes.extend(part);
            self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        }
    }
}
