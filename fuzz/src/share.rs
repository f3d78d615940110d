//! FUSE requests to a shared directory. Nothing outside it may be read or changed, nor anything in
//! a read-only one.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use vmm_chipset::bus::value_of;
use vmm_virtio::{share::Share, share::ShareOptions};

use crate::input::Input;
use crate::jail::Jail;
use crate::json::change;
use vmm_rigs::devices::driver::{Driver, Part};
use vmm_rigs::devices::rig::eventually;

const SECRET: &[u8] = b"Only the host may know this.";
#[rustfmt::skip]
const NAMES: [&str; 16] = [
    "dir", "file", "a", "b", "up", "link", "dir", "file", "a", "secret", "..", ".", "", "../outside", "/outside",
    "../outside/secret",
];

/// Each opcode with its arguments: a node, a handle, an offset, a size, a mode, flags, a word of
/// zero, or a string.
#[rustfmt::skip]
const REQUESTS: [(u64, &str); 33] = [
    (1, "$"), (1, "$"), (1, "$"), (2, "o"), (3, "0000"), (4, "v0hoooooff0m0000"), (5, ""), (6, "$$"), (8, "m000$"),
    (9, "m0$"), (10, "$"), (11, "$"), (12, "n$$"), (13, "n$"), (14, "f0"), (14, "f0"), (15, "hos00000"),
    (16, "hos00000$"), (17, ""), (18, "h0000"), (20, "h00"), (26, "7sff"), (27, "00"), (28, "hos00000"), (29, "h0000"),
    (30, "h00"), (35, "fm00$"), (35, "fm00$"), (38, ""), (42, "f0nono"), (43, "hoof0"), (45, "nf0$$"), (46, "hof0"),
];

struct Guest {
    driver: Driver<Share>,
    nodes: Vec<u64>,
    /// Each after its node.
    handles: Vec<(u64, u64)>,
}

impl Guest {
    fn argument(&self, input: &mut Input, letter: char, handle: u64) -> Vec<u8> {
        let field = match letter {
            '$' if input.one_in(64) => {
                return [vec![b'x'; input.pick(&[255, 256, 5000])], vec![0]].concat();
            }
            '$' => return [input.pick(&NAMES).as_bytes(), &[0]].concat(),
            'n' => (8, input.pick(&self.nodes)),
            'h' => (8, handle),
            'o' => (8, input.below(8)),
            's' => (4, input.pick(&[4096, 1, 40])),
            'm' => (
                4,
                input.pick(&[
                    0o100_644, 0o106_777, 0o010_600, 0o020_666, 0o060_666, 0o140_000,
                ]),
            ),
            'f' => (4, input.pick(&[2, 0, 1, 3, 0o1002, 0o302])),
            'v' => (4, input.below(0x200)),
            '7' => (4, 7),
            _ => (4, 0),
        };
        input.fields(&[field])
    }

    /// Saves and restores the device, with changes to its nodes and handles.
    fn restore(&self, input: &mut Input) {
        let bus = &self.driver.bus;
        bus.pause();
        let mut state = serde_json::to_value(bus.save()).unwrap();
        (0..input.below(3))
            .for_each(|_| change(input, &mut state["devices"][0]["model"]["share"], &[]));
        let outcome = bus.restore(&serde_json::from_value(state).unwrap());
        assert!(matches!(
            outcome,
            Ok(()) | Err(vmm_virtio::Error::Malformed { .. })
        ));
        bus.resume();
    }

    /// Returns false if the device needs a reset.
    fn request(&mut self, input: &mut Input) -> bool {
        let ((opcode, arguments), (opened, handle)) =
            (input.pick(&REQUESTS), input.pick(&self.handles));
        let node = if arguments.contains('h') && !input.one_in(4) {
            opened
        } else {
            input.pick(&self.nodes)
        };
        let mut request = input.fields(&[(4, 0), (4, opcode), (8, 1), (8, node), (8, 0), (8, 0)]);
        arguments
            .chars()
            .for_each(|letter| request.extend(self.argument(input, letter, handle)));
        input.damage(&mut request);
        let driver = &mut self.driver;
        driver.submit(
            1,
            &[
                Part::Out(&request),
                Part::In(input.mostly(8192) as u32 % 0x4000),
            ],
        );
        let answer = eventually(|| {
            driver
                .try_used(1)
                .map(Some)
                .or((!driver.device.is_active()).then_some(None))
        });
        let Some((size, answer)) = answer else {
            return false;
        };
        let body = answer[..size].get(16..).unwrap_or_default();
        assert!(!body.starts_with(SECRET), "the secret is out");
        let is_entry =
            [1, 6, 8, 9, 13, 35].contains(&opcode) && body.len() >= 128 && value_of(body) != 0;
        self.nodes.extend(is_entry.then(|| value_of(body)));
        match (opcode, body.len()) {
            (14 | 27, 16) => self.handles.push((node, value_of(body))),
            (35, 144) => self.handles.push((value_of(body), value_of(&body[128..]))),
            _ => {}
        }
        true
    }
}

/// All that is at and below `path`, with what any change to it would change.
fn survey(path: &Path) -> Vec<(PathBuf, u32, u64, i64, i64)> {
    let it = path.symlink_metadata().unwrap();
    let is_set_id = it.mode() & 0o6000 != 0;
    assert!(
        !is_set_id && !it.file_type().is_char_device() && !it.file_type().is_block_device(),
        "{path:?}: {it:?}"
    );
    let below = it
        .is_dir()
        .then(|| fs::read_dir(path).unwrap())
        .into_iter()
        .flatten();
    let below = below
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.as_os_str().len() < 2000);
    let own = (
        path.into(),
        it.mode(),
        it.len(),
        it.mtime(),
        it.ctime_nsec(),
    );
    below.flat_map(|path| survey(&path)).chain([own]).collect()
}

fn body(input: &mut Input) -> bool {
    let (share, outside, writable) = (Path::new("/share"), Path::new("/outside"), !input.one_in(4));
    fs::create_dir_all("/share/dir")
        .and(fs::create_dir(outside))
        .unwrap();
    fs::write("/share/file", "shared")
        .and(fs::write("/outside/secret", SECRET))
        .unwrap();
    symlink("../outside", "/share/up")
        .and(symlink("/outside/secret", "/share/link"))
        .unwrap();
    let before = [share, outside].map(survey);
    let model = Share::new(
        vmm_virtio::share::Directory::open(share).unwrap(),
        ShareOptions {
            writable,
            ..Default::default()
        },
    )
    .unwrap();
    let mut guest = Guest {
        driver: Driver::start(model, false),
        nodes: vec![1],
        handles: vec![(1, 0)],
    };
    for _ in 0..input.below(64) {
        match input.below(32) {
            30 => guest.restore(input),
            // Another writer turns a directory that the guest may know into a link that leads out.
            31 if writable => {
                _ = fs::rename("/share/dir", "/share/moved").and(symlink(outside, "/share/dir"))
            }
            _ if guest.request(input) => {}
            _ => break,
        }
    }
    let opened = guest.handles.len() > 1;
    drop(guest);
    let after = [share, outside].map(survey);
    assert_eq!(before[1], after[1]);
    assert!(
        writable || before[0] == after[0],
        "a read-only share has changed: {after:?}"
    );
    opened
}

/// Returns whether a file was opened.
pub fn run(data: &[u8]) -> bool {
    static JAIL: Jail = Jail::new(body, &["/proc"]);
    JAIL.run(data)
}
