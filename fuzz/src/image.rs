//! OCI layouts with hostile layers and documents. Each becomes a filesystem within the limit, or is refused, and
//! nothing of it is unpacked on the host.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use vmm_image::{Cache, Image, Options};

use crate::compress;
use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;

const LIMIT: u64 = 1 << 20;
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
    let path = (0..=input.below(3))
        .map(|_| input.pick(&NAMES))
        .collect::<Vec<_>>()
        .join("/");
    if input.one_in(16) {
        path.repeat(input.pick(&[30, 255, 2000]))
    } else {
        path
    }
}

fn pax_record(input: &mut Input) -> String {
    let text = match input.pick(&[
        "path",
        "linkpath",
        "size",
        "uid",
        "mtime",
        "GNU.sparse.size",
        "SCHILY.xattr.user.a",
    ]) {
        key @ ("path" | "linkpath") => format!(" {key}={}\n", path(input)),
        key => format!(" {key}={}\n", input.value()),
    };
    let length = (1..).find(|length: &usize| *length == text.len() + length.to_string().len());
    format!("{}{text}", length.unwrap_or_default())
}

fn member(input: &mut Input) -> Vec<u8> {
    let kind = input.pick(b"005512234567LKxxgS");
    let mut contents = match kind {
        b'L' | b'K' => path(input).into(),
        b'x' | b'g' => (0..=input.below(3))
            .flat_map(|_| pax_record(input).into_bytes())
            .collect(),
        b'0' | b'S' => vec![7; input.pick(&[3, 0, 512, 4097])],
        _ => Vec::new(),
    };
    let (size, real_size) = (input.mostly(contents.len() as u64), input.value());
    let mut header = if input.one_in(4) {
        tar::Header::new_ustar()
    } else {
        tar::Header::new_gnu()
    };
    let old = header.as_old_mut();
    old.linkflag = [kind];
    for field in [&mut old.name, &mut old.linkname] {
        field
            .iter_mut()
            .zip(path(input).bytes())
            .for_each(|(slot, byte)| *slot = byte);
    }
    header.set_size(size);
    header.set_mode(input.mostly(0o755) as u32);
    header.set_uid(input.mostly(0));
    _ = (
        header.set_device_major(input.mostly(1) as u32),
        header.set_device_minor(input.mostly(3) as u32),
    );
    if let Some(gnu) = header.as_gnu_mut().filter(|_| kind == b'S') {
        gnu.set_real_size(real_size);
        gnu.sparse[0].set_offset(real_size.wrapping_sub(size));
        gnu.sparse[0].set_length(size);
    }
    let mut bytes = header.as_bytes().to_vec();
    input.damage(&mut bytes);
    bytes.resize(512, 0);
    header.as_mut_bytes().copy_from_slice(&bytes);
    header.set_cksum();
    contents.resize(contents.len().next_multiple_of(512), 0);
    [header.as_bytes(), &contents[..]].concat()
}

fn layer(input: &mut Input) -> Vec<u8> {
    let archive: Vec<u8> = (0..input.below(8)).flat_map(|_| member(input)).collect();
    let format = input.pick(&[
        compress::none,
        compress::none,
        compress::gzip,
        compress::zstd,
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

fn body(input: &mut Input) -> bool {
    fs::create_dir_all("/layout/blobs/sha256").unwrap();
    let layers: Vec<_> = (0..=input.below(3)).map(|_| store(&layer(input))).collect();
    let config = json!({"os": "linux", "architecture": "amd64", "config": {"Cmd": ["sh"], "Env": ["A=b"], "User": "a"}});
    let config = store(&document(input, config));
    let mut bytes = document(input, json!({"config": config, "layers": layers}));
    for _ in 0..input.pick(&[1, 1, 1, 2, 6]) {
        let mut descriptor = store(&bytes);
        descriptor["platform"] = json!({"os": "linux", "architecture": "amd64"});
        descriptor["annotations"] = json!({"org.opencontainers.image.ref.name": "a"});
        bytes = document(input, json!({"manifests": [descriptor]}));
    }
    fs::write("/layout/index.json", bytes).unwrap();
    let mut archive = tar::Builder::new(Vec::new());
    let reference = input.pick(&["/layout", "/layout", "/layout:a", "/layout.tar"]);
    if reference == "/layout.tar" {
        let mut bytes = archive
            .append_dir_all(".", "/layout")
            .and_then(|()| archive.into_inner())
            .unwrap();
        input.damage(&mut bytes);
        fs::write(reference, bytes).unwrap();
    }

    let cache = Cache::open(Path::new("/cache"), 1 << 30).unwrap();
    let names = || fs::read_dir("/").unwrap().count();
    let (before, options) = (
        names(),
        &mut Options {
            max_size: LIMIT,
            refresh: false,
            progress: &mut |_, _, _| {},
        },
    );
    let image = Image::open(reference, &cache, options);
    assert_eq!(names(), before, "a layer has reached the host");
    let Ok(Image { filesystem, .. }) = image else {
        return false;
    };
    let (mut superblock, size) = ([0; 40], filesystem.metadata().unwrap().len());
    filesystem.read_exact_at(&mut superblock, 1024).unwrap();
    let blocks = vmm_chipset::bus::value_of(&superblock[36..]);
    assert!(
        size <= LIMIT && size == blocks * 4096,
        "the image has {size} bytes, and counts {blocks} blocks"
    );
    true
}

/// Returns whether the image was made.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &["/proc"]);
    JAIL.run(data)
}
