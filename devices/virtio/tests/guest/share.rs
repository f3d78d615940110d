//! The file system device, given requests that Linux's driver would never make.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use vmm_chipset::bus::value_of;
use vmm_virtio::{share::Share, share::ShareOptions};

use vmm_rigs::devices::driver::Part::{In, Out};
use vmm_rigs::devices::driver::{Driver, Scratch};

const ROOT: u64 = 1;
const LOOKUP: u32 = 1;
const GETATTR: u32 = 3;
const SETATTR: u32 = 4;
const SYMLINK: u32 = 6;
const UNLINK: u32 = 10;
const RENAME: u32 = 12;
const LINK: u32 = 13;
const OPEN: u32 = 14;
const READ: u32 = 15;
const CREATE: u32 = 35;

/// A directory that holds `secret` and `share`, which holds `dir/file`.
pub struct Host(Scratch);

impl Host {
    pub fn new() -> Self {
        let host = Self(Scratch::new());
        std::fs::create_dir_all(host.path("share/dir")).unwrap();
        std::fs::write(host.path("share/dir/file"), "shared").unwrap();
        std::fs::write(host.path("secret"), "secret").unwrap();
        host
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.0.join(name)
    }

    pub fn share(&self, writable: bool) -> Share {
        Share::new(
            vmm_virtio::share::Directory::open(&self.path("share")).unwrap(),
            ShareOptions {
                writable,
                ..Default::default()
            },
        )
        .unwrap()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        std::fs::remove_dir_all(&self.0.0).unwrap();
    }
}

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
    let driver = &mut Driver::start(host.share(true), false);
    let (dir, secret) = (
        look_up(driver, ROOT, "dir"),
        host.path("secret").display().to_string(),
    );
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

    let [up, link] = [["up", ".."], ["link", &secret]]
        .map(|names| value_of(&fuse(driver, SYMLINK, ROOT, &[], &names).unwrap()));
    assert_eq!(
        fuse(driver, LOOKUP, up, &[], &["secret"]),
        Err(libc::ENOTDIR)
    );
    assert_eq!(read(driver, link), Err(libc::EACCES));
    assert!(fuse(driver, CREATE, ROOT, &[2, 0], &["link"]).is_err());
    assert!(
        [1, 8]
            .iter()
            .all(|&valid| fuse(driver, SETATTR, link, &attributes(valid), &[]).is_err())
    );
    fuse(driver, SETATTR, link, &attributes(32), &[]).unwrap();
    fuse(driver, LINK, ROOT, &[link], &["hard"]).unwrap();
    assert!(host.path("share/hard").is_symlink());

    // Another writer turns a directory that the guest knows into a link to where it has moved it.
    let file = look_up(driver, dir, "file");
    std::fs::rename(host.path("share/dir"), host.path("outside")).unwrap();
    symlink("../outside", host.path("share/dir")).unwrap();
    assert_eq!(
        (
            read(driver, file),
            fuse(driver, CREATE, dir, &[2, 0], &["new"])
        ),
        (Err(libc::ESTALE), Err(libc::ESTALE))
    );
    assert_eq!(describe(&host.path("secret")), before);
}

#[test]
fn a_read_only_share_refuses_every_change() {
    let host = Host::new();
    let before = describe(&host.path("share/dir/file"));
    let driver = &mut Driver::start(host.share(false), false);
    let dir = look_up(driver, ROOT, "dir");
    let file = look_up(driver, dir, "file");
    assert_eq!(
        [1, 2].map(|flags| fuse(driver, OPEN, file, &[flags], &[])),
        [Err(libc::EROFS), Err(libc::EROFS)]
    );
    fuse(driver, OPEN, file, &[libc::O_TRUNC as u64], &[]).unwrap();
    // Every request but DESTROY and the two that forget, on arguments that would suit most.
    for opcode in (0..64).filter(|opcode| ![2, 38, 42].contains(opcode)) {
        for numbers in [&[][..], &[file], &[dir], &[2, 0], &attributes(0x29)] {
            _ = [dir, file].map(|node| {
                [["file", "new"], ["new", "file"]]
                    .map(|names| fuse(driver, opcode, node, numbers, &names))
            });
        }
    }
    assert_eq!(
        (
            describe(&host.path("share/dir/file")),
            host.path("share/dir").read_dir().unwrap().count()
        ),
        (before, 1)
    );
}

#[test]
fn open_files_survive_a_rename_and_a_restore() {
    let host = Host::new();
    let driver = &mut Driver::start(host.share(true), true);
    let dir = look_up(driver, ROOT, "dir");
    let file = look_up(driver, dir, "file");
    let handle = value_of(&fuse(driver, OPEN, file, &[0], &[]).unwrap());
    fuse(driver, RENAME, ROOT, &[ROOT], &["dir", "moved"]).unwrap();
    let twin = &mut driver.reborn(host.share(true));
    assert_eq!(
        fuse(twin, READ, file, &[handle, 2, 100, 0, 0], &[]).unwrap(),
        b"ared"
    );
    assert_eq!(fuse(twin, GETATTR, 99, &[0, 0], &[]), Err(libc::ESTALE));
}

#[test]
fn a_file_past_the_limit_is_not_opened_until_another_is_closed() {
    const RELEASE: u32 = 18;
    if !vmm_rigs::devices::rig::has_many_descriptors() {
        return;
    }
    let host = Host::new();
    let mut driver = Driver::start(host.share(false), false);
    let directory = look_up(&mut driver, ROOT, "dir");
    let file = look_up(&mut driver, directory, "file");
    let handles: Vec<_> = (0..4096)
        .map(|_| value_of(&fuse(&mut driver, OPEN, file, &[0], &[]).unwrap()))
        .collect();
    assert_eq!(read(&mut driver, file), Err(libc::ENFILE));
    fuse(&mut driver, RELEASE, file, &handles[..1], &[]).unwrap();
    assert_eq!(read(&mut driver, file).unwrap(), b"shared");
}
