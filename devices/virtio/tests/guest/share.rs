//! The file system device, given requests that Linux's driver would never make.

use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use vmm_chipset::bus::value_of;
use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{Driver, Transport};
use vmm_virtio::Model;
use vmm_virtio::share::Share;

use crate::host::{Host, has_many_descriptors};

const ROOT: u64 = 1;
const LOOKUP: u32 = 1;
const FORGET: u32 = 2;
const GETATTR: u32 = 3;
const SETATTR: u32 = 4;
const SYMLINK: u32 = 6;
const UNLINK: u32 = 10;
const RENAME: u32 = 12;
const LINK: u32 = 13;
const OPEN: u32 = 14;
const READ: u32 = 15;
const CREATE: u32 = 35;
const DESTROY: u32 = 38;
const BATCH_FORGET: u32 = 42;

const FATTR_MODE: u64 = 1 << 0;
const FATTR_SIZE: u64 = 1 << 3;
const FATTR_MTIME: u64 = 1 << 5;

/// Makes a request whose arguments are numbers and then names. Returns its answer or its `errno`.
fn fuse(
    driver: &mut Driver<Share>,
    opcode: u32,
    node: u64,
    numbers: &[u64],
    names: &[&str],
) -> Result<Vec<u8>, i32> {
    let header = [u64::from(opcode) << 32, 1, node, 0, 0];
    let names = names.iter().flat_map(|name| name.bytes().chain([0]));
    let request: Vec<u8> = header
        .iter()
        .chain(numbers)
        .flat_map(|number| number.to_le_bytes())
        .chain(names)
        .collect();
    driver.submit(1, &[Out(&request), In(16), In(4096)]);
    let answer = driver.used(1);
    match value_of(&answer[4..8]) as i32 {
        0 => Ok(answer[16..].into()),
        error => Err(-error),
    }
}

fn look_up(driver: &mut Driver<Share>, parent: u64, name: &str) -> u64 {
    value_of(&fuse(driver, LOOKUP, parent, &[], &[name]).unwrap())
}

fn read(driver: &mut Driver<Share>, node: u64) -> Result<Vec<u8>, i32> {
    let handle = value_of(&fuse(driver, OPEN, node, &[0], &[])?);
    fuse(driver, READ, node, &[handle, 0, 100, 0, 0], &[])
}

/// SETATTR's arguments, with these fields valid, a size of zero and a mode of 0777.
fn attributes(valid: u64) -> [u64; 11] {
    [valid, 0, 0, 0, 0, 0, 0, 0, 0o777 << 32, 0, 0]
}

fn describe(path: &Path) -> impl PartialEq + std::fmt::Debug + use<> {
    let metadata = path.metadata().unwrap();
    (
        std::fs::read(path).unwrap(),
        metadata.permissions().mode(),
        metadata.modified().unwrap(),
    )
}

#[test]
fn no_name_or_link_leads_out_of_a_share() {
    let host = Host::new();
    let before = describe(&host.path("secret"));
    let driver = &mut Driver::start(host.writable_share(), Transport::Mmio);
    let dir = look_up(driver, ROOT, "dir");
    let secret = host.path("secret").display().to_string();
    for name in ["..", ".", "../secret", &secret, ""] {
        for (opcode, numbers, names) in [
            (LOOKUP, &[][..], &[name][..]),
            (UNLINK, &[], &[name]),
            (CREATE, &[2, 0], &[name]),
            (RENAME, &[ROOT], &[name, "taken"]),
            (RENAME, &[ROOT], &["dir", name]),
        ] {
            assert_eq!(
                fuse(driver, opcode, ROOT, numbers, names),
                Err(libc::EINVAL),
                "{opcode} {names:?}"
            );
        }
    }

    let up = value_of(&fuse(driver, SYMLINK, ROOT, &[], &["up", ".."]).unwrap());
    let link = value_of(&fuse(driver, SYMLINK, ROOT, &[], &["link", &secret]).unwrap());
    assert_eq!(
        fuse(driver, LOOKUP, up, &[], &["secret"]),
        Err(libc::ENOTDIR)
    );
    assert_eq!(read(driver, link), Err(libc::EACCES));
    assert!(fuse(driver, CREATE, ROOT, &[2, 0], &["link"]).is_err());
    for valid in [FATTR_MODE, FATTR_SIZE] {
        assert!(fuse(driver, SETATTR, link, &attributes(valid), &[]).is_err());
    }
    fuse(driver, SETATTR, link, &attributes(FATTR_MTIME), &[]).unwrap();
    fuse(driver, LINK, ROOT, &[link], &["hard"]).unwrap();
    assert!(host.path("share/hard").is_symlink());

    // Another writer turns a directory that the guest knows into a link to where it has moved it.
    let file = look_up(driver, dir, "file");
    std::fs::rename(host.path("share/dir"), host.path("outside")).unwrap();
    symlink("../outside", host.path("share/dir")).unwrap();
    assert_eq!(read(driver, file), Err(libc::ESTALE));
    assert_eq!(
        fuse(driver, CREATE, dir, &[2, 0], &["new"]),
        Err(libc::ESTALE)
    );
    assert_eq!(describe(&host.path("secret")), before);
}

#[test]
fn a_read_only_share_refuses_every_change() {
    let host = Host::new();
    let before = describe(&host.path("share/dir/file"));
    let driver = &mut Driver::start(host.read_only_share(), Transport::Mmio);
    let dir = look_up(driver, ROOT, "dir");
    let file = look_up(driver, dir, "file");
    for flags in [libc::O_WRONLY, libc::O_RDWR] {
        assert_eq!(
            fuse(driver, OPEN, file, &[flags as u64], &[]),
            Err(libc::EROFS)
        );
    }
    fuse(driver, OPEN, file, &[libc::O_TRUNC as u64], &[]).unwrap();
    // Every request but DESTROY and the two that forget, on arguments that would suit most.
    for opcode in (0..64).filter(|opcode| ![FORGET, DESTROY, BATCH_FORGET].contains(opcode)) {
        for numbers in [
            &[][..],
            &[file],
            &[dir],
            &[2, 0],
            &attributes(FATTR_MODE | FATTR_SIZE | FATTR_MTIME),
        ] {
            for node in [dir, file] {
                _ = fuse(driver, opcode, node, numbers, &["file", "new"]);
                _ = fuse(driver, opcode, node, numbers, &["new", "file"]);
            }
        }
    }
    assert_eq!(describe(&host.path("share/dir/file")), before);
    assert_eq!(host.path("share/dir").read_dir().unwrap().count(), 1);
}

#[test]
fn open_files_survive_a_rename_and_a_restore() {
    let host = Host::new();
    let driver = &mut Driver::start(host.writable_share(), Transport::Pci);
    let dir = look_up(driver, ROOT, "dir");
    let file = look_up(driver, dir, "file");
    let handle = value_of(&fuse(driver, OPEN, file, &[0], &[]).unwrap());
    fuse(driver, RENAME, ROOT, &[ROOT], &["dir", "moved"]).unwrap();
    let twin = &mut driver.reborn(host.writable_share());
    assert_eq!(
        fuse(twin, READ, file, &[handle, 2, 100, 0, 0], &[]).unwrap(),
        b"ared"
    );
    assert_eq!(fuse(twin, GETATTR, 99, &[0, 0], &[]), Err(libc::ESTALE));
}

#[test]
fn a_new_file_with_a_saved_ones_number_is_not_taken_for_it() {
    let host = Host::new();
    let driver = &mut Driver::start(host.writable_share(), Transport::Mmio);
    let dir = look_up(driver, ROOT, "dir");
    let file = look_up(driver, dir, "file");
    let twin = &mut driver.reborn(host.writable_share());

    let path = host.path("share/dir/file");
    let number = path.metadata().unwrap().ino();
    std::fs::remove_file(&path).unwrap();
    let mut candidates = (0..1000).map(|index| host.path(&format!("share/dir/{index}")));
    let successor = candidates.find(|candidate| {
        std::fs::write(candidate, "another").unwrap();
        candidate.metadata().unwrap().ino() == number
    });
    match successor {
        Some(successor) => std::fs::rename(successor, &path).unwrap(),
        // The filesystem may never reuse a number, and then any new file has to do.
        None => std::fs::write(&path, "another").unwrap(),
    }
    // The second try makes the share search.
    for _ in 0..2 {
        assert_eq!(read(twin, file), Err(libc::ESTALE));
    }
    let new = look_up(twin, dir, "file");
    assert_ne!(new, file);
    assert_eq!(read(twin, new).unwrap(), b"another");
}

#[test]
fn a_saved_file_is_found_under_a_name_that_it_got_meanwhile() {
    let host = Host::new();
    let driver = &mut Driver::start(host.writable_share(), Transport::Mmio);
    let dir = look_up(driver, ROOT, "dir");
    let file = look_up(driver, dir, "file");
    let handle = value_of(&fuse(driver, OPEN, file, &[0], &[]).unwrap());
    std::fs::rename(host.path("share/dir/file"), host.path("share/moved")).unwrap();
    let twin = &mut driver.reborn(host.writable_share());
    let contents = fuse(twin, READ, file, &[handle, 0, 100, 0, 0], &[]);
    assert_eq!(contents.unwrap(), b"shared");
    assert_eq!(look_up(twin, ROOT, "dir"), dir);
}

#[test]
fn what_has_left_the_share_while_open_gives_no_more_rights() {
    const OPENDIR: u32 = 27;
    const READDIRPLUS: u32 = 44;
    let host = Host::new();
    let driver = &mut Driver::start(host.writable_share(), Transport::Mmio);
    let dir = look_up(driver, ROOT, "dir");
    let file = look_up(driver, dir, "file");
    fuse(driver, OPEN, file, &[0], &[]).unwrap();
    let listing = value_of(&fuse(driver, OPENDIR, dir, &[0], &[]).unwrap());
    std::fs::rename(host.path("share/dir"), host.path("outside")).unwrap();
    for (opcode, node, numbers, names) in [
        (OPEN, file, &[libc::O_RDWR as u64][..], &[][..]),
        (LINK, ROOT, &[file], &["back"]),
        (LOOKUP, dir, &[], &["file"]),
        (SETATTR, dir, &attributes(FATTR_MODE), &[]),
    ] {
        for _ in 0..2 {
            let answer = fuse(driver, opcode, node, numbers, names);
            assert_eq!(answer, Err(libc::ESTALE), "{opcode}");
        }
    }
    // Each of the three entries is a `fuse_direntplus` with a short name, and starts with a node.
    let entries = fuse(driver, READDIRPLUS, dir, &[listing, 0, 4096], &[]).unwrap();
    let nodes: Vec<_> = entries.chunks(160).map(value_of).collect();
    assert_eq!(nodes, [0; 3]);
}

#[test]
fn a_guest_that_knows_nearly_too_many_files_may_cache_no_more() {
    const CACHED: u64 = (1 << 19) - (1 << 16);
    let host = Host::new();
    let driver = &mut Driver::start(host.read_only_share(), Transport::Mmio);
    // It is the third word of `fuse_entry_out`.
    let entry_valid = |driver: &mut Driver<Share>| {
        value_of(&fuse(driver, LOOKUP, ROOT, &[], &["dir"]).unwrap()[16..])
    };
    let nodes: Vec<_> = (2..2 + CACHED)
        .map(|number| {
            let rest = r#""parent":1,"name":[97],"lookups":1,"removed":false"#;
            format!(r#"[{number},{{"identity":[0,{number},32768],{rest}}}]"#)
        })
        .collect();
    let nodes = nodes.join(",");
    let tree = format!(r#"{{"nodes":[{nodes}],"handles":[],"last_number":1000000}}"#);
    let state = serde_json::from_str(&format!(r#"{{"limiters":[],"share":{tree}}}"#));
    driver.device.model.restore(&state.unwrap()).unwrap();

    assert_eq!(entry_valid(driver), 0);
    fuse(driver, FORGET, 2, &[1], &[]).unwrap();
    assert_eq!(entry_valid(driver), 1);
}

#[test]
fn a_file_past_the_limit_is_not_opened_until_another_is_closed() {
    const RELEASE: u32 = 18;
    if !has_many_descriptors() {
        return;
    }
    let host = Host::new();
    let mut driver = Driver::start(host.read_only_share(), Transport::Mmio);
    let directory = look_up(&mut driver, ROOT, "dir");
    let file = look_up(&mut driver, directory, "file");
    let handles: Vec<_> = (0..4096)
        .map(|_| value_of(&fuse(&mut driver, OPEN, file, &[0], &[]).unwrap()))
        .collect();
    assert_eq!(read(&mut driver, file), Err(libc::ENFILE));
    fuse(&mut driver, RELEASE, file, &handles[..1], &[]).unwrap();
    assert_eq!(read(&mut driver, file).unwrap(), b"shared");
}
