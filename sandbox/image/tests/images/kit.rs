//! Makes layers and layouts, and tells what is in an image.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tar::EntryType::{self, Link, Symlink};
use tempfile::TempDir;
use vmm_image::{Cache, Error, Image, Options};

pub const LIMIT: u64 = 8 << 20;

/// An archive of members with exactly these names. The text is a file's contents or a link's
/// target.
pub fn layer(members: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for &(kind, name, text) in members {
        let mut header = tar::Header::new_gnu();
        let contents = if matches!(kind, Link | Symlink) {
            ""
        } else {
            text
        };
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header
            .set_link_name_literal(&text[contents.len()..])
            .unwrap();
        header.set_entry_type(kind);
        header.set_mode(0o750);
        header.set_size(contents.len() as u64);
        header.set_cksum();
        archive.append(&header, contents.as_bytes()).unwrap();
    }
    archive.into_inner().unwrap()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Runs a script of the shell here.
    pub fn run(&self, script: &str) -> String {
        vmm_testkit::run_in(self.0.path(), script)
    }

    /// The [contents](Self::contents) of the image that `name` stands for.
    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<String> {
        match self.open(name) {
            Ok(image) => self.contents(image),
            Err(error) => panic!("{name}: {error}"),
        }
    }

    #[track_caller]
    pub fn expect_refusal(&self, name: &str, message: &str) {
        let error = self.open(name).err().expect(name).to_string();
        assert!(error.contains(message), "{name}: {error}");
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Adds a blob to the layout, and returns its descriptor.
    pub fn store(&self, bytes: impl AsRef<[u8]>) -> Value {
        let digest = format!("{:x}", Sha256::digest(&bytes));
        fs::write(self.path("layout/blobs/sha256").join(&digest), &bytes).unwrap();
        json!({"digest": format!("sha256:{digest}"), "size": bytes.as_ref().len()})
    }

    /// Opens the layout with these entries in its index.
    pub fn open_index(&self, entries: &[Value]) -> Result<Image, Error> {
        fs::write(
            self.path("layout/index.json"),
            json!({"manifests": entries}).to_string(),
        )
        .unwrap();
        self.open("layout")
    }

    pub fn with_layout(layers: &[Vec<u8>]) -> Self {
        let folder = Self::new();
        fs::create_dir_all(folder.path("layout/blobs/sha256")).unwrap();
        let document = |value: Value| folder.store(value.to_string());
        let config = document(
            json!({"os": "linux", "architecture": "amd64", "config": {"Cmd": ["sh"], "Env": null}}),
        );
        let layers: Vec<_> = layers.iter().map(|bytes| folder.store(bytes)).collect();
        let index = json!({"manifests": [document(json!({"config": config, "layers": layers}))]});
        fs::write(folder.path("layout/index.json"), index.to_string()).unwrap();
        folder
    }

    pub fn get(
        &self,
        get: impl FnOnce(&Cache, &mut Options<'_>) -> Result<Image, Error>,
    ) -> Result<Image, Error> {
        let mut options = Options {
            max_size: LIMIT,
            refresh: false,
            progress: &mut |_, _, _| {},
        };
        get(&Cache::open(&self.path("cache"), 1 << 30)?, &mut options)
    }

    pub fn open(&self, name: &str) -> Result<Image, Error> {
        self.get(|cache, options| Image::open(self.path(name).to_str().unwrap(), cache, options))
    }

    /// The image's files and links, as `fsck.erofs` extracts them.
    pub fn contents(&self, mut image: Image) -> Vec<String> {
        let file = self.path("image");
        let root = self.path("extracted");
        _ = fs::remove_dir_all(&root);
        io::copy(&mut image.filesystem, &mut fs::File::create(&file).unwrap()).unwrap();
        let fsck = Command::new("fsck.erofs")
            .arg(format!("--extract={}", root.display()))
            .arg(file)
            .status();
        assert!(fsck.expect("erofs-utils must be installed").success());
        let mut lines = Vec::new();
        describe(&root, &root, &mut lines);
        lines.sort();
        lines
    }
}

fn describe(root: &Path, directory: &Path, lines: &mut Vec<String>) {
    for path in fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = path.strip_prefix(root).unwrap().display();
        match fs::read_link(&path) {
            Ok(target) => lines.push(format!("{name} -> {}", target.display())),
            Err(_) if path.is_dir() => describe(root, &path, lines),
            Err(_) => lines.push(format!("{name}: {}", fs::read_to_string(&path).unwrap())),
        }
    }
}
