//! FUSE requests to a shared directory. Nothing outside it may be read or changed, nor anything in
//! a read-only one.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use vmm_chipset::bus::value_of;
use vmm_confine::Confinement;
use vmm_rigs::devices::{Driver, Part, Transport};
use vmm_virtio::Error;
use vmm_virtio::share::{Directory, Share, ShareOptions};

use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;

const SECRET: &[u8] = b"Only the host may know this.";
const NAMES: [&str; 16] = [
    "dir",
    "file",
    "a",
    "b",
    "up",
    "link",
    "dir",
    "file",
    "a",
    "secret",
    "..",
    ".",
    "",
    "../outside",
    "/outside",
    "../outside/secret",
];

const REQUEST_QUEUE: usize = 1;
const ROOT: u64 = 1;
// The sizes of `fuse_out_header`, `fuse_entry_out` and `fuse_open_out`. The last two start with a
// node's and a handle's number.
const HEADER_SIZE: usize = 16;
const ENTRY_SIZE: usize = 128;
const OPEN_SIZE: usize = 16;

#[derive(Clone, Copy)]
enum Opcode {
    Lookup = 1,
    Forget = 2,
    Getattr = 3,
    Setattr = 4,
    Readlink = 5,
    Symlink = 6,
    Mknod = 8,
    Mkdir = 9,
    Unlink = 10,
    Rmdir = 11,
    Rename = 12,
    Link = 13,
    Open = 14,
    Read = 15,
    Write = 16,
    Statfs = 17,
    Release = 18,
    Fsync = 20,
    Setxattr = 21,
    Getxattr = 22,
    Listxattr = 23,
    Removexattr = 24,
    Init = 26,
    Opendir = 27,
    Readdir = 28,
    Releasedir = 29,
    Fsyncdir = 30,
    Create = 35,
    Destroy = 38,
    Ioctl = 39,
    BatchForget = 42,
    Fallocate = 43,
    Readdirplus = 44,
    Rename2 = 45,
    Lseek = 46,
    CopyFileRange = 47,
    Syncfs = 50,
    Tmpfile = 51,
    Statx = 52,
}

/// Each opcode with its arguments, a letter to each: `n` a node, `h` a handle, `o` an offset, `s` a
/// size, `m` a mode, `f` flags, `v` the valid fields of SETATTR, `7` the protocol's version, `u` a
/// user or a group, `w` a small word, `c` an ioctl, `0` a word of zero, `$` a string, `x` an extended
/// attribute's name, `z` the size of its value, and `=` that value.
const REQUESTS: [(Opcode, &str); 44] = [
    (Opcode::Lookup, "$"),
    (Opcode::Lookup, "$"),
    (Opcode::Lookup, "$"),
    (Opcode::Forget, "o"),
    (Opcode::Getattr, "0000"),
    (Opcode::Setattr, "v0hoooooff0m0uu0"),
    (Opcode::Readlink, ""),
    (Opcode::Symlink, "$$"),
    (Opcode::Mknod, "m000$"),
    (Opcode::Mkdir, "m0$"),
    (Opcode::Unlink, "$"),
    (Opcode::Rmdir, "$"),
    (Opcode::Rename, "n$$"),
    (Opcode::Link, "n$"),
    (Opcode::Open, "f0"),
    (Opcode::Open, "f0"),
    (Opcode::Read, "hos00000"),
    (Opcode::Write, "hosw00f0$"),
    (Opcode::Statfs, ""),
    (Opcode::Release, "h0000"),
    (Opcode::Fsync, "hw0"),
    (Opcode::Init, "7sfff"),
    (Opcode::Opendir, "00"),
    (Opcode::Readdir, "hos00000"),
    (Opcode::Releasedir, "h0000"),
    (Opcode::Fsyncdir, "h00"),
    (Opcode::Create, "fm00$"),
    (Opcode::Create, "fm00$"),
    (Opcode::Destroy, ""),
    (Opcode::BatchForget, "f0nono"),
    (Opcode::Fallocate, "hoof0"),
    (Opcode::Rename2, "nf0$$"),
    (Opcode::Lseek, "how0"),
    (Opcode::Setxattr, "zwx="),
    (Opcode::Setxattr, "z0x="),
    (Opcode::Getxattr, "s0x"),
    (Opcode::Listxattr, "s0"),
    (Opcode::Removexattr, "x"),
    (Opcode::Ioctl, "h0c0000uu"),
    (Opcode::Readdirplus, "hos00000"),
    (Opcode::CopyFileRange, "honhoo00"),
    (Opcode::Syncfs, "00"),
    (Opcode::Tmpfile, "fm00$"),
    (Opcode::Statx, "000000"),
];

const XATTR_NAMES: [&str; 6] = [
    "user.note",
    "security.capability",
    "trusted.overlay.opaque",
    "system.posix_acl_access",
    "user.vmm.owner",
    "",
];
/// A `vfs_cap_data` of revision 2 that grants everything, which the host's kernel would accept.
const XATTR_VALUE: [u32; 5] = [0x0200_0001, u32::MAX, 0, u32::MAX, 0];
/// Those that hand a share over and leave it, and `FS_IOC_SETFLAGS`.
const IOCTLS: [u64; 3] = [0x4008_76e0, 0x76e1, 0x4008_6602];
const USERS: [u64; 3] = [0, 1000, 0xffff_ffff];

/// A file, a set-ID file, a FIFO, both kinds of device, and a socket.
const MODES: [u64; 6] = [
    0o100_644, 0o106_777, 0o010_600, 0o020_666, 0o060_666, 0o140_000,
];
/// Each access mode, then `O_RDWR` with `O_TRUNC`, with `O_CREAT` and `O_EXCL`, and with `O_APPEND`,
/// and `O_TRUNC` alone.
const OPEN_FLAGS: [u64; 8] = [2, 0, 1, 3, 0o1002, 0o302, 0o2002, 0o1000];

/// A string with its zero. Now and then it is as long as a name can be, or longer.
fn string(input: &mut Input) -> Vec<u8> {
    let mut bytes = if input.one_in(64) {
        vec![b'x'; input.pick(&[255, 256, 5000])]
    } else {
        input.pick(&NAMES).into()
    };
    bytes.push(0);
    bytes
}

#[derive(Clone, Copy)]
struct OpenFile {
    node: u64,
    handle: u64,
}

struct Guest {
    driver: Driver<Share>,
    nodes: Vec<u64>,
    files: Vec<OpenFile>,
}

impl Guest {
    fn argument(&self, input: &mut Input, letter: char, handle: u64) -> Vec<u8> {
        let (size, value) = match letter {
            '$' => return string(input),
            'x' => return [input.pick(&XATTR_NAMES).as_bytes(), &[0]].concat(),
            '=' => return XATTR_VALUE.map(u32::to_le_bytes).concat(),
            'z' => (4, size_of_val(&XATTR_VALUE) as u64),
            'u' => (4, input.pick(&USERS)),
            'w' => (4, input.below(5)),
            'c' => (4, input.pick(&IOCTLS)),
            'n' => (8, input.pick(&self.nodes)),
            'h' => (8, handle),
            'o' => (8, input.below(8)),
            's' => (4, input.pick(&[4096, 1, 40, 0])),
            'm' => (4, input.pick(&MODES)),
            'f' => (4, input.pick(&OPEN_FLAGS)),
            'v' => (4, input.below(0x200)),
            '7' => (4, 7),
            _ => (4, 0),
        };
        input.fields(&[(size, value)])
    }

    /// Saves and restores the device, with changes to its nodes and handles.
    fn restore(&self, input: &mut Input) {
        let bus = &self.driver.bus;
        bus.pause();
        let mut state = serde_json::to_value(bus.save()).unwrap();
        for _ in 0..input.below(3) {
            change(input, &mut state["devices"][0]["model"], &[]);
        }
        let outcome = bus.restore(&serde_json::from_value(state).unwrap());
        assert!(matches!(outcome, Ok(()) | Err(Error::Malformed { .. })));
        bus.resume();
    }

    /// Makes one request, which may leave the device in need of a reset.
    fn request(&mut self, input: &mut Input) {
        let (opcode, arguments) = input.pick(&REQUESTS);
        let file = input.pick(&self.files);
        let is_on_open_file = arguments.contains('h') && !input.one_in(4);
        let node = if is_on_open_file {
            file.node
        } else {
            input.pick(&self.nodes)
        };
        // `fuse_in_header`: the length, the opcode, the request's number, the node, and the caller.
        let header = [
            (4, 0),
            (4, opcode as u64),
            (8, 1),
            (8, node),
            (4, input.pick(&USERS)),
            (4, input.pick(&USERS)),
            (8, 0),
        ];
        let mut request = input.fields(&header);
        for letter in arguments.chars() {
            request.extend(self.argument(input, letter, file.handle));
        }
        input.damage(&mut request);
        let room = input.mostly(8192) as u32 % 0x4000;
        self.driver
            .submit(REQUEST_QUEUE, &[Part::Out(&request), Part::In(room)]);
        if let Some(answer) = self.driver.used_unless_broken(REQUEST_QUEUE) {
            let body = answer.written().get(HEADER_SIZE..).unwrap_or_default();
            assert!(!body.starts_with(SECRET), "the secret is out");
            self.learn(opcode, node, body);
        }
    }

    /// Notes the node and the handle that an answer gives.
    fn learn(&mut self, opcode: Opcode, node: u64, body: &[u8]) {
        use Opcode::*;
        let first = value_of(body);
        let gives_entry = matches!(
            opcode,
            Lookup | Symlink | Mknod | Mkdir | Link | Create | Tmpfile
        );
        if gives_entry && body.len() >= ENTRY_SIZE && first != 0 {
            self.nodes.push(first);
        }
        match opcode {
            Open | Opendir if body.len() == OPEN_SIZE => self.files.push(OpenFile {
                node,
                handle: first,
            }),
            Create | Tmpfile if body.len() == ENTRY_SIZE + OPEN_SIZE => self.files.push(OpenFile {
                node: first,
                handle: value_of(&body[ENTRY_SIZE..]),
            }),
            _ => {}
        }
    }
}

/// A file, with what any change to it would change.
#[derive(Debug, PartialEq, Eq)]
struct Sighting {
    path: PathBuf,
    mode: u32,
    size: u64,
    mtime: i64,
    ctime_nsec: i64,
}

/// All that is at and below `path`, none of which may be a device, have a set-ID bit, or have an
/// extended attribute that means something to the host.
fn survey(path: &Path) -> Vec<Sighting> {
    /// Deeper files are left out, since their paths may be too long to use.
    const LONGEST_PATH: usize = 2000;
    let metadata = path.symlink_metadata().unwrap();
    let kind = metadata.file_type();
    let is_set_id = metadata.mode() & (libc::S_ISUID | libc::S_ISGID) != 0;
    let is_device = kind.is_char_device() || kind.is_block_device();
    assert!(!is_set_id && !is_device, "{path:?}: {metadata:?}");
    let mut names = vec![0; 64 << 10];
    let length = rustix::fs::llistxattr(path, &mut names).unwrap();
    for name in names[..length].split_inclusive(|&byte| byte == 0) {
        let is_harmless = name.starts_with(b"user.") || name == b"security.selinux\0";
        assert!(is_harmless, "{path:?} has {}", name.escape_ascii());
    }
    let mut sightings = vec![Sighting {
        path: path.into(),
        mode: metadata.mode(),
        size: metadata.len(),
        mtime: metadata.mtime(),
        ctime_nsec: metadata.ctime_nsec(),
    }];
    if kind.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let below = entry.unwrap().path();
            if below.as_os_str().len() < LONGEST_PATH {
                sightings.extend(survey(&below));
            }
        }
    }
    sightings
}

fn make_files() {
    fs::create_dir_all("/share/dir").unwrap();
    fs::write("/share/file", "shared").unwrap();
    fs::create_dir("/outside").unwrap();
    fs::write("/outside/secret", SECRET).unwrap();
    symlink("../outside", "/share/up").unwrap();
    symlink("/outside/secret", "/share/link").unwrap();
}

fn body(input: &mut Input) -> bool {
    let share = Path::new("/share");
    let outside = Path::new("/outside");
    let writable = !input.one_in(4);
    make_files();
    let share_before = survey(share);
    let outside_before = survey(outside);

    let options = ShareOptions {
        writable,
        ..ShareOptions::default()
    };
    let is_lone_file = input.one_in(8);
    let shared = if is_lone_file {
        "/share/file"
    } else {
        "/share"
    };
    let model = Share::new(Directory::open(shared.as_ref()).unwrap(), options).unwrap();
    // A call that the role lacks is a finding, but Landlock would hide a way out that our code has.
    let confinement = if input.one_in(2) {
        Confinement::built_in()
    } else {
        Confinement::off()
    };
    let mut guest = Guest {
        driver: Driver::start_under(confinement, model, Transport::Mmio),
        nodes: vec![ROOT],
        files: vec![OpenFile {
            node: ROOT,
            handle: 0,
        }],
    };
    for _ in 0..input.below(64) {
        match input.below(32) {
            30 => guest.restore(input),
            // Another writer turns a directory that the guest may know into a link that leads out.
            31 if writable && !is_lone_file => {
                _ = fs::rename("/share/dir", "/share/moved");
                _ = symlink(outside, "/share/dir");
            }
            _ => guest.request(input),
        }
        if !guest.driver.device.is_active() {
            break;
        }
    }
    let opened = guest.files.len() > 1;
    drop(guest);

    let share_after = survey(share);
    if is_lone_file {
        let mut changed = share_after
            .iter()
            .filter(|seen| !share_before.contains(seen));
        assert!(changed.all(|seen| seen.path == Path::new(shared)));
    }
    assert_eq!(survey(outside), outside_before);
    assert!(
        writable || share_after == share_before,
        "a read-only share has changed: {share_after:?}"
    );
    opened
}

/// Returns whether a file was opened.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &["/proc"]);
    JAIL.run(data)
}
