//! Layouts and archives with hostile layers and documents. Each becomes a filesystem within the
//! limit, or is refused, and nothing of it is unpacked on the host.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tar::{EntryType, Header};
use vmm_image::{Cache, Image, Options};

use crate::compress;
use crate::input::{Input, overwrite};
use crate::jail::Jail;
use crate::json::change;

const LIMIT: u64 = 1 << 20;
const TAR_BLOCK: usize = 512;
const NAMES: [&str; 12] = [
    "a",
    "b",
    "c",
    "a",
    "b",
    "..",
    ".",
    "",
    ".wh.a",
    ".wh..wh..opq",
    ".wh.",
    ".wh...",
];

fn path(input: &mut Input) -> String {
    let mut names = Vec::new();
    for _ in 0..=input.below(3) {
        names.push(input.pick(&NAMES));
    }
    let path = names.join("/");
    if input.one_in(16) {
        path.repeat(input.pick(&[30, 255, 2000]))
    } else {
        path
    }
}

fn pax_record(input: &mut Input) -> String {
    const KEYS: [&str; 7] = [
        "path",
        "linkpath",
        "size",
        "uid",
        "mtime",
        "GNU.sparse.size",
        "SCHILY.xattr.user.a",
    ];
    let key = input.pick(&KEYS);
    let value = match key {
        "path" | "linkpath" => path(input),
        _ => input.value().to_string(),
    };
    record(key, &value)
}

fn record(key: &str, value: &str) -> String {
    let text = format!(" {key}={value}\n");
    // A record's length counts its own digits.
    let length = (1..).find(|length: &usize| *length == text.len() + length.to_string().len());
    format!("{}{text}", length.unwrap_or_default())
}

/// What follows the header of a member with this type flag.
fn contents(input: &mut Input, kind: EntryType) -> Vec<u8> {
    match kind {
        EntryType::GNULongName | EntryType::GNULongLink => path(input).into(),
        EntryType::XHeader | EntryType::XGlobalHeader => {
            let mut records = String::new();
            for _ in 0..=input.below(3) {
                records += &pax_record(input);
            }
            records.into()
        }
        EntryType::Regular | EntryType::GNUSparse => vec![7; input.pick(&[3, 0, 512, 4097])],
        _ => Vec::new(),
    }
}

fn header(input: &mut Input, kind: EntryType, true_size: usize) -> Header {
    let size = input.mostly(true_size as u64);
    let sparse_size = input.value();
    let mut header = if input.one_in(4) {
        Header::new_ustar()
    } else {
        Header::new_gnu()
    };
    header.set_entry_type(kind);
    // The setters would refuse the hostile names.
    overwrite(&mut header.as_old_mut().name, path(input).as_bytes());
    overwrite(&mut header.as_old_mut().linkname, path(input).as_bytes());
    header.set_size(size);
    header.set_mode(input.mostly(0o755) as u32);
    header.set_uid(input.mostly(0));
    header.set_device_major(input.mostly(1) as u32).unwrap();
    header.set_device_minor(input.mostly(3) as u32).unwrap();
    if kind == EntryType::GNUSparse
        && let Some(gnu) = header.as_gnu_mut()
    {
        gnu.set_real_size(sparse_size);
        gnu.sparse[0].set_offset(sparse_size.wrapping_sub(size));
        gnu.sparse[0].set_length(size);
    }

    let mut bytes = header.as_bytes().to_vec();
    input.damage(&mut bytes);
    bytes.resize(TAR_BLOCK, 0);
    header.as_mut_bytes().copy_from_slice(&bytes);
    header.set_cksum();
    header
}

fn member(input: &mut Input) -> Vec<u8> {
    // Tar's type flags, with the usual ones more than once.
    let kind = EntryType::new(input.pick(b"005512234567LKxxgS"));
    let contents = contents(input, kind);
    member_with(input, kind, contents)
}

fn member_with(input: &mut Input, kind: EntryType, mut contents: Vec<u8>) -> Vec<u8> {
    let header = header(input, kind, contents.len());
    contents.resize(contents.len().next_multiple_of(TAR_BLOCK), 0);
    [header.as_bytes(), &contents[..]].concat()
}

/// A file of three bytes between two holes, in one of PAX's three forms.
fn sparse_member(input: &mut Input) -> Vec<u8> {
    let offset = input.mostly(1000);
    let length = input.mostly(3);
    let mut records = record("GNU.sparse.size", &input.mostly(5000).to_string());
    let mut contents = Vec::new();
    match input.below(3) {
        0 => {
            records += &record("GNU.sparse.offset", &offset.to_string());
            records += &record("GNU.sparse.numbytes", &length.to_string());
        }
        1 => records += &record("GNU.sparse.map", &format!("{offset},{length}")),
        _ => {
            records += &record("GNU.sparse.major", "1");
            contents = format!("{}\n{offset}\n{length}\n", input.mostly(1)).into();
            contents.resize(TAR_BLOCK, 0);
        }
    }
    contents.extend([7; 3]);
    let extension = member_with(input, EntryType::XHeader, records.into());
    [extension, member_with(input, EntryType::Regular, contents)].concat()
}

fn layer(input: &mut Input) -> Vec<u8> {
    let mut archive = Vec::new();
    for _ in 0..input.below(8) {
        let make = if input.one_in(8) {
            sparse_member
        } else {
            member
        };
        archive.extend(make(input));
    }
    let format = input.pick(&[
        compress::none,
        compress::none,
        compress::gzip,
        compress::zstd,
        compress::xz,
    ]);
    let mut blob = format(&archive).repeat(input.pick(&[1, 1, 1, 2]));
    input.damage(&mut blob);
    blob
}

/// Stores a blob, and returns its descriptor.
fn store(bytes: &[u8]) -> Value {
    let digest = format!("{:x}", Sha256::digest(bytes));
    fs::write(format!("/layout/blobs/sha256/{digest}"), bytes).unwrap();
    json!({"digest": format!("sha256:{digest}"), "size": bytes.len()})
}

fn document(input: &mut Input, mut value: Value) -> Vec<u8> {
    while input.one_in(8) {
        change(
            input,
            &mut value,
            &["", "sha256:../../index.json", "arm64", "latest"],
        );
    }
    value.to_string().into()
}

fn write_layout(input: &mut Input) {
    fs::create_dir_all("/layout/blobs/sha256").unwrap();
    let mut layers = Vec::new();
    for _ in 0..=input.below(3) {
        layers.push(store(&layer(input)));
    }
    let config = json!({
        "os": "linux",
        "architecture": "amd64",
        "config": {"Cmd": ["sh"], "Env": ["A=b"], "User": "a"},
    });
    let config = store(&document(input, config));

    // The manifest, below one index or several.
    let mut bytes = document(input, json!({"config": config, "layers": layers}));
    for _ in 0..input.pick(&[1, 1, 1, 2, 6]) {
        let mut descriptor = store(&bytes);
        descriptor["platform"] = json!({"os": "linux", "architecture": "amd64"});
        descriptor["annotations"] = json!({"org.opencontainers.image.ref.name": "a"});
        bytes = document(input, json!({"manifests": [descriptor]}));
    }
    fs::write("/layout/index.json", bytes).unwrap();
}

fn archive_of_layout() -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    archive.append_dir_all(".", "/layout").unwrap();
    archive.into_inner().unwrap()
}

/// What `docker save` writes, with other members among its own.
fn archive_of_docker(input: &mut Input) -> Vec<u8> {
    let layer = layer(input);
    let diff_id = format!("sha256:{:x}", Sha256::digest(&layer));
    let config = json!({"rootfs": {"type": "layers", "diff_ids": [diff_id]}});
    let manifest = json!([{"Config": "b", "RepoTags": ["box:a"], "Layers": ["a"]}]);
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in [
        ("a", layer),
        ("b", document(input, config)),
        ("manifest.json", document(input, manifest)),
    ] {
        let mut header = Header::new_ustar();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, name, &bytes[..]).unwrap();
    }
    while input.one_in(4) {
        archive.get_mut().extend(member(input));
    }
    archive.into_inner().unwrap()
}

fn write_archive(input: &mut Input) {
    let archive = match input.below(3) {
        0 => archive_of_layout(),
        1 => archive_of_docker(input),
        _ => layer(input),
    };
    let mut bytes = input.pick(&[compress::none, compress::gzip])(&archive);
    input.damage(&mut bytes);
    fs::write("/archive.tar", bytes).unwrap();
}

fn check_size(filesystem: &fs::File) {
    // The field `blocks` of EROFS's superblock.
    const BLOCK_COUNT: u64 = 1024 + 36;
    const BLOCK_SIZE: u64 = 4096;
    let mut field = [0; 4];
    filesystem.read_exact_at(&mut field, BLOCK_COUNT).unwrap();
    let blocks = u64::from(u32::from_le_bytes(field));
    let size = filesystem.metadata().unwrap().len();
    assert!(size <= LIMIT, "the image has {size} bytes");
    assert_eq!(size, blocks * BLOCK_SIZE);
}

fn body(input: &mut Input) -> bool {
    write_layout(input);
    let reference = input.pick(&["/layout", "/layout:a", "/archive.tar", "/archive.tar:a"]);
    if reference.starts_with("/archive") {
        write_archive(input);
    }

    let cache = Cache::open(Path::new("/cache"), 1 << 30).unwrap();
    let names = || fs::read_dir("/").unwrap().count();
    let before = names();
    let options = &mut Options {
        max_size: LIMIT,
        refresh: false,
        progress: &mut |_, _, _| {},
    };
    let image = Image::open(reference, &cache, options);
    assert_eq!(names(), before, "a layer has reached the host");
    let Ok(Image { filesystem, .. }) = image else {
        return false;
    };
    check_size(&filesystem);
    true
}

/// Returns whether the image was made.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &["/proc"]);
    JAIL.run(data)
}
