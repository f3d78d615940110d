//! Layers, hostile ones included, judged by what `fsck.erofs` finds in the image that they become.

use std::fs;
use std::io::{self, BufRead, Write};
use std::net::TcpListener;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tar::EntryType::{self, Directory, GNULongName, Link, Regular, Symlink, XHeader};
use tempfile::TempDir;
use vmm_image::{Cache, Error, Image, Options};

const LIMIT: u64 = 8 << 20;

/// An archive of members with exactly these names. The text is a file's contents or a link's
/// target.
fn layer(members: &[(EntryType, &str, &str)]) -> Vec<u8> {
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

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

struct Folder(TempDir);

impl Folder {
    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Adds a blob to the layout, and returns its descriptor.
    fn store(&self, bytes: impl AsRef<[u8]>) -> Value {
        let digest = format!("{:x}", Sha256::digest(&bytes));
        fs::write(self.path("layout/blobs/sha256").join(&digest), &bytes).unwrap();
        json!({"digest": format!("sha256:{digest}"), "size": bytes.as_ref().len()})
    }

    /// Opens the layout with these entries in its index.
    fn open_index(&self, entries: &[Value]) -> Result<Image, Error> {
        fs::write(
            self.path("layout/index.json"),
            json!({"manifests": entries}).to_string(),
        )
        .unwrap();
        self.open("layout")
    }

    fn with_layout(layers: &[Vec<u8>]) -> Self {
        let folder = Self(TempDir::new().unwrap());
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

    fn get(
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

    fn open(&self, name: &str) -> Result<Image, Error> {
        self.get(|cache, options| Image::open(self.path(name).to_str().unwrap(), cache, options))
    }

    /// The image's files and links, as `fsck.erofs` extracts them.
    fn contents(&self, mut image: Image) -> Vec<String> {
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

#[test]
fn whiteouts_hide_only_what_earlier_layers_have() {
    let files = [
        "./a/old",
        "a/sub/old",
        "b/kept",
        "b/gone",
        "c/x/y",
        "d/inside",
    ]
    .map(|name| (Regular, name, "1"));
    let first = layer(
        &[
            &files[..],
            &[(Link, "b/twin", "b/gone"), (Symlink, "lib", "b")],
        ]
        .concat(),
    );
    let second = layer(&[
        (Regular, "a/sub/new", "2"),
        (Regular, "a/.wh..wh..opq", ""),
        (Directory, "b/", ""),
        (Regular, "b/.wh.gone", ""),
        (Regular, ".wh.c", ""),
        (Regular, "d", "2"),
        (Regular, "lib/through", "2"),
        (Regular, "e", "2"),
        (Regular, ".wh.e", ""),
    ]);
    let skippable = vec![0x5f, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 7];
    let zstd = |bytes| {
        ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest)
    };
    let folder = Folder::with_layout(&[
        gzip(&first),
        [skippable, zstd(&second[..700]), zstd(&second[700..])].concat(),
    ]);
    let expected = [
        "a/sub/new: 2",
        "b/kept: 1",
        "b/through: 2",
        "b/twin: 1",
        "d: 2",
        "e: 2",
        "lib -> b",
    ];
    let image = folder.open("layout").unwrap();
    assert_eq!(image.settings.cmd, Some(vec!["sh".into()]));
    assert_eq!(folder.contents(image), expected);
    assert_eq!(
        fs::metadata(folder.path("extracted/b/kept"))
            .unwrap()
            .mode()
            & 0o700,
        0o700
    );

    let tar = Command::new("tar")
        .arg("-cf")
        .arg(folder.path("it.tar"))
        .arg("-C")
        .arg(folder.path("layout"))
        .arg(".")
        .status();
    assert!(tar.unwrap().success());
    fs::remove_dir_all(folder.path("cache")).unwrap();
    assert_eq!(folder.contents(folder.open("it.tar").unwrap()), expected);
}

#[test]
fn no_name_or_link_leads_outside_the_image() {
    let outside = TempDir::new().unwrap();
    let place = outside.path().to_str().unwrap();
    fs::write(outside.path().join("secret"), "secret").unwrap();
    let folder = Folder::with_layout(&[layer(&[
        (Regular, "../../up", "1"),
        (Symlink, "out", place),
        (Regular, "out/planted", "2"),
        (Regular, "out/.wh.secret", ""),
    ])]);
    let mut expected = [
        format!("out -> {place}"),
        format!("{}/planted: 2", &place[1..]),
        "up: 1".into(),
    ];
    expected.sort();
    assert_eq!(folder.contents(folder.open("layout").unwrap()), expected);
    let names: Vec<_> = fs::read_dir(place)
        .unwrap()
        .map(|entry| entry.unwrap().file_name())
        .collect();
    assert_eq!(names, ["secret"]);

    let secret = format!("{place}/secret");
    let attribute = format!("65563 SCHILY.xattr.user.a={}\n", "a".repeat(65_536));
    let zeros = "\0".repeat(9 << 20);
    let long_name = "a".repeat(2 << 20);
    for (members, message) in [
        (&[(Link, "stolen", &*secret)][..], "hard link to no file"),
        (
            &[(Directory, "a", ""), (Link, "a/loop", "a")],
            "hard link to no file",
        ),
        (
            &[(Symlink, "a", "a"), (Regular, "a/b", "")],
            "loop of links",
        ),
        (
            &[(Regular, "a", ""), (Regular, "a/b", "")],
            "not a directory",
        ),
        (&[(Regular, "..", "")], "only a directory"),
        (&[(Regular, ".wh.", "")], "whiteout of no name"),
        (
            &[
                (XHeader, "x", "22 GNU.sparse.major=1\n"),
                (Regular, "a", ""),
            ],
            "sparse file",
        ),
        (
            &[(XHeader, "x", &attribute), (Regular, "a", "")],
            "extended attributes exceed 64 KiB",
        ),
        (
            &[(Regular, "bomb", &zeros)],
            "larger than the limit of 8 MiB",
        ),
        (
            &[(Directory, "bomb", &zeros)],
            "larger than the limit of 8 MiB",
        ),
        (
            &[
                (GNULongName, "././@LongLink", &long_name),
                (Regular, "a", ""),
            ],
            "headers are too large",
        ),
    ] {
        let folder = Folder::with_layout(&[gzip(&layer(members))]);
        let error = folder.open("layout").err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
        for entry in fs::read_dir(folder.path("cache")).unwrap() {
            assert_eq!(entry.unwrap().metadata().unwrap().len(), 0);
        }
    }
}

#[test]
fn the_limit_on_size_holds_for_all_layers_together() {
    let filler = gzip(&layer(&[(Directory, "a", &"\0".repeat(5 << 20))]));
    let error = Folder::with_layout(&[filler.clone(), filler])
        .open("layout")
        .err()
        .unwrap()
        .to_string();
    assert!(error.contains("larger than the limit of 8 MiB"), "{error}");
}

fn with(mut descriptor: Value, key: &str, value: impl Into<Value>) -> Value {
    descriptor[key] = value.into();
    descriptor
}

#[test]
fn an_index_may_hold_what_we_cannot_use() {
    let folder = Folder::with_layout(&[]);
    let image = |user: &str| {
        let config = folder.store(json!({"config": {"User": user}}).to_string());
        folder.store(json!({"config": config, "layers": null}).to_string())
    };
    let level = |variant| json!({"os": "linux", "architecture": "amd64", "variant": variant});
    let entries = [
        with(image("unknown"), "mediaType", "application/xml"),
        with(image("artifact"), "artifactType", "application/spdx+json"),
        with(
            image("sha512"),
            "digest",
            format!("sha512:{}", "0".repeat(128)),
        ),
        with(image("v3"), "platform", level("v3")),
        with(
            with(image("v1"), "platform", level("v1")),
            "annotations",
            Value::Null,
        ),
        image("later"),
    ];
    let user = |entries| {
        folder
            .open_index(entries)
            .map(|image| image.settings.user.unwrap())
    };
    assert_eq!(user(&entries).unwrap(), "v1");
    assert_eq!(user(&entries[..4]).unwrap(), "v3");
    assert!(
        user(&entries[..3])
            .unwrap_err()
            .to_string()
            .contains("no variant for linux/amd64")
    );
}

#[test]
fn documents_that_describe_no_image_or_pass_a_limit_are_refused() {
    let folder = Folder::with_layout(&[]);
    let image = |config| folder.store(json!({"config": config}).to_string());
    let index = |inner, _| folder.store(json!({"manifests": [inner]}).to_string());
    for (entry, message) in [
        (
            image(with(
                folder.store("{}"),
                "mediaType",
                "application/vnd.cncf.helm.config.v1+json",
            )),
            "no container image",
        ),
        (
            image(folder.store(r#"{"rootfs": {"type": "squashed"}}"#)),
            "unknown type \"squashed\"",
        ),
        (
            image(with(folder.store("{}"), "size", 5 << 20)),
            "at most 4 MiB",
        ),
        (folder.store(" ".repeat((4 << 20) + 1)), "larger than 4 MiB"),
        (
            (0..4).fold(image(folder.store("{}")), index),
            "nested too deeply",
        ),
    ] {
        let error = folder.open_index(&[entry]).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_change_to_any_blob_is_refused() {
    let folder = Folder::with_layout(&[layer(&[(Regular, "a", "contents")])]);
    for blob in fs::read_dir(folder.path("layout/blobs/sha256"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let original = fs::read(&blob).unwrap();
        let mut changed = original.clone();
        *changed.last_mut().unwrap() ^= 1;
        for damaged in [&changed[..], &original[..original.len() - 1]] {
            fs::write(&blob, damaged).unwrap();
            let error = folder.open("layout").err().unwrap().to_string();
            assert!(error.contains("is damaged"), "{error}");
        }
        fs::write(&blob, original).unwrap();
    }
    assert_eq!(
        folder.contents(folder.open("layout").unwrap()),
        ["a: contents"]
    );
}

#[test]
fn a_directory_is_packed_again_when_it_or_its_cached_image_changes() {
    let folder = Folder(TempDir::new().unwrap());
    fs::create_dir_all(folder.path("root/many")).unwrap();
    let mut expected: Vec<_> = (0..500)
        .map(|number| format!("many/+{number:03}: {number}"))
        .collect();
    for number in 0..500 {
        let path = folder.path(&format!("root/many/+{number:03}"));
        fs::write(path, number.to_string()).unwrap();
    }
    let pack = || {
        folder
            .get(|cache, options| Image::of_directory(&folder.path("root"), cache, options))
            .unwrap()
    };
    let identity = |image: &Image| image.filesystem.metadata().unwrap().ino();
    let first = pack();
    assert_eq!(identity(&pack()), identity(&first));

    for entry in fs::read_dir(folder.path("cache")).unwrap() {
        fs::File::options()
            .write(true)
            .open(entry.unwrap().path())
            .unwrap()
            .write_all_at(b"x", 4096)
            .unwrap();
    }
    assert_eq!(folder.contents(pack()), expected);
    symlink("/etc", folder.path("root/z")).unwrap();
    expected.push("z -> /etc".into());
    assert_eq!(folder.contents(pack()), expected);
}

#[test]
fn the_cache_is_private_and_drops_what_was_used_longest_ago() {
    let folder = Folder(TempDir::new().unwrap());
    let cache = Cache::open(&folder.path("cache"), 5 << 19).unwrap();
    let put = |name| {
        cache
            .put(name, |mut file| file.write_all(&[1; 1 << 20]))
            .unwrap()
    };
    put("a");
    put("b");
    cache.get("a");
    put("c");
    assert_eq!(
        ["a", "b", "c"].map(|name| cache.get(name).is_some()),
        [true, false, true]
    );
    assert_eq!(
        fs::metadata(folder.path("cache")).unwrap().mode() & 0o777,
        0o700
    );
}

struct Answer {
    /// With the headers that follow it, if any.
    status: String,
    body: Vec<u8>,
}

impl Answer {
    fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self {
            status: "200 OK".into(),
            body: body.into(),
        }
    }

    fn empty(status: &str) -> Self {
        Self {
            status: status.into(),
            body: Vec::new(),
        }
    }
}

/// What a registry at `address` with this layout answers when it is not busy.
fn answer(layout: &Path, address: &str, path: &str, has_token: bool) -> Answer {
    let blob = |digest: &str| {
        let path = layout.join("blobs").join(digest.replace(':', "/"));
        Answer::ok(fs::read(path).unwrap())
    };
    match path.rsplit_once('/').unwrap() {
        ("", "token?scope=repository%3Aa%2Fb%3Apull&service=test") => {
            Answer::ok(r#"{"token": "", "access_token": "t"}"#)
        }
        ("/v2/busy/manifests", _) => Answer::empty("503 Busy\r\nRetry-After: 0"),
        ("/v2/rationed/manifests", _) => Answer::empty("429 Later\r\nRetry-After: 86400"),
        ("/storage", digest) if !has_token => blob(digest),
        ("/v2/a/b/manifests", "latest") if has_token => {
            let index = fs::read(layout.join("index.json")).unwrap();
            let index: Value = serde_json::from_slice(&index).unwrap();
            blob(index["manifests"][0]["digest"].as_str().unwrap())
        }
        ("/v2/a/b/blobs", digest) if has_token => {
            Answer::empty(&format!("307 Moved\r\nLocation: /storage/{digest}"))
        }
        _ => {
            let basic = "WWW-Authenticate: Basic realm=a";
            let realm = format!("http://{address}/token");
            let bearer = format!(r#"WWW-Authenticate: Bearer realm="{realm}", Service=test"#);
            Answer::empty(&format!("401 Unauthorized\r\n{basic}\r\n{bearer}"))
        }
    }
}

/// A registry on the loopback that wants a token, redirects requests for blobs, and is busy for
/// every other request. Returns its address.
fn serve_with_tokens(layout: PathBuf) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let own_address = address.clone();
    std::thread::spawn(move || {
        let mut busy = true;
        for mut stream in listener.incoming().map(Result::unwrap) {
            let lines = io::BufReader::new(&stream).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let path = head[0].split(' ').nth(1).unwrap();
            let has_token = head
                .iter()
                .any(|line| line.eq_ignore_ascii_case("authorization: Bearer t"));
            let Answer { status, body } = if busy {
                Answer::empty("429 Later\r\nRetry-After: 0")
            } else {
                answer(&layout, &own_address, path, has_token)
            };
            busy = !busy && !status.starts_with("307");
            let headers = format!("Connection: close\r\nContent-Length: {}", body.len());
            write!(stream, "HTTP/1.1 {status}\r\n{headers}\r\n\r\n").unwrap();
            stream.write_all(&body).unwrap();
        }
    });
    address
}

#[test]
fn a_registry_gets_its_token_and_its_storage_does_not() {
    let folder = Folder::with_layout(&[gzip(&layer(&[(Regular, "a", "pulled")]))]);
    let address = serve_with_tokens(folder.path("layout"));
    let pull = |name| {
        folder.get(|cache, options| Image::open(&format!("{address}/{name}"), cache, options))
    };
    assert_eq!(folder.contents(pull("a/b").unwrap()), ["a: pulled"]);
    for (name, message) in [
        ("other", "refuses access"),
        ("busy", "answers 503"),
        ("rationed", "answers 429"),
    ] {
        let error = pull(name).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}
