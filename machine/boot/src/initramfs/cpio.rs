//! Writes the archives that Linux unpacks
//! (`Documentation/driver-api/early-userspace/buffer-format.rst`).

use std::collections::HashSet;

use libc::{S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG};

const MAGIC: &str = "070701";
const ALIGNMENT: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct DeviceNumber {
    pub major: u32,
    pub minor: u32,
}

/// The fields of an entry's header that we set. Its owner is root, and its time is zero.
struct Header {
    ino: usize,
    mode: u32,
    filesize: usize,
    rdev: DeviceNumber,
    namesize: usize,
}

impl Header {
    /// Each field is eight hexadecimal digits.
    fn encode(&self) -> String {
        let fields = [
            self.ino,
            self.mode as usize,
            0, // uid
            0, // gid
            1, // nlink
            0, // mtime
            self.filesize,
            0, // maj
            0, // min
            self.rdev.major as usize,
            self.rdev.minor as usize,
            self.namesize,
            0, // chksum
        ];
        let digits = fields.map(|field| format!("{field:08x}")).concat();
        format!("{MAGIC}{digits}")
    }
}

/// An archive in the making. Paths are absolute, parents come by themselves, and a path's first
/// entry stands.
#[derive(Default)]
pub struct Archive {
    bytes: Vec<u8>,
    paths: HashSet<String>,
}

impl Archive {
    pub fn directory(&mut self, path: &str) {
        self.add(path, S_IFDIR | 0o755, DeviceNumber::default(), &[]);
    }

    pub fn file(&mut self, path: &str, permissions: u32, contents: &[u8]) {
        let mode = S_IFREG | permissions;
        self.add(path, mode, DeviceNumber::default(), contents);
    }

    pub fn link(&mut self, path: &str, target: &str) {
        let mode = S_IFLNK | 0o777;
        self.add(path, mode, DeviceNumber::default(), target.as_bytes());
    }

    pub fn character_device(&mut self, path: &str, number: DeviceNumber) {
        self.add(path, S_IFCHR | 0o600, number, &[]);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.add("TRAILER!!!", 0, DeviceNumber::default(), &[]);
        self.bytes
    }

    fn add(&mut self, path: &str, mode: u32, rdev: DeviceNumber, contents: &[u8]) {
        let path = path.trim_start_matches('/');
        let is_new = self.paths.insert(path.into());
        if !is_new {
            return;
        }
        if let Some((parent, _)) = path.rsplit_once('/') {
            self.directory(parent);
        }
        let header = Header {
            // No two entries have the same offset.
            ino: self.bytes.len() + 1,
            mode,
            filesize: contents.len(),
            rdev,
            namesize: path.len() + 1,
        };
        self.append_padded(format!("{}{path}\0", header.encode()).as_bytes());
        self.append_padded(contents);
    }

    fn append_padded(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        let padded = self.bytes.len().next_multiple_of(ALIGNMENT);
        self.bytes.resize(padded, 0);
    }
}
