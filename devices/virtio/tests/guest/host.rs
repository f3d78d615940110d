//! The host's side of the devices under test.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tempfile::{NamedTempFile, TempDir};
use vmm_testkit::skip;
use vmm_virtio::block::{Block, BlockOptions};
use vmm_virtio::image::Image;
use vmm_virtio::share::{Directory, Share, ShareOptions};

/// A file that is removed at the end of the test.
pub struct ImageFile(NamedTempFile);

impl ImageFile {
    pub fn with(contents: &[u8]) -> Self {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, contents).unwrap();
        Self(file)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn contents(&self) -> Vec<u8> {
        fs::read(self.path()).unwrap()
    }

    /// Opens it for writing too, so that only the device keeps a read-only disk from changing.
    pub fn open(&self) -> Image {
        Image::open(self.path(), false).unwrap()
    }

    pub fn disk(&self, options: BlockOptions) -> Block {
        Block::new(self.open(), options)
    }
}

/// A directory that holds `secret` and `share`, which holds `dir/file`.
pub struct Host(TempDir);

impl Host {
    pub fn new() -> Self {
        let host = Self(TempDir::new().unwrap());
        fs::create_dir_all(host.path("share/dir")).unwrap();
        fs::write(host.path("share/dir/file"), "shared").unwrap();
        fs::write(host.path("secret"), "secret").unwrap();
        host
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn share(&self, options: ShareOptions) -> Share {
        let directory = Directory::open(&self.path("share")).unwrap();
        Share::new(directory, options).unwrap()
    }

    pub fn read_only_share(&self) -> Share {
        self.share(ShareOptions::default())
    }

    pub fn writable_share(&self) -> Share {
        self.share(ShareOptions {
            writable: true,
            ..ShareOptions::default()
        })
    }
}

/// Bytes in which a misplaced one shows.
pub fn pattern(size: usize) -> Vec<u8> {
    (0..size).map(|index| (index % 251) as u8).collect()
}

/// Raises the limit on descriptors as far as it goes. Returns whether the tests of limits then have
/// enough, and notes the skip if not.
pub fn has_many_descriptors() -> bool {
    const NEEDED: u64 = 8192;
    let maximum = getrlimit(Resource::Nofile).maximum;
    let raised = Rlimit {
        current: maximum,
        maximum,
    };
    setrlimit(Resource::Nofile, raised).unwrap();
    let enough = maximum.is_none_or(|maximum| maximum >= NEEDED);
    if !enough {
        skip::missing(format_args!("a limit of {NEEDED} open files"));
    }
    enough
}
