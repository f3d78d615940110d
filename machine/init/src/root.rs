//! The root disk: mounts it, and hands over to its init.

use core::ffi::CStr;

use crate::locate::Tag;
use crate::runtime::StringList;
use crate::settings::{Key, Settings};
use crate::sys::{self, ENODEV, MS_MOVE, MS_RDONLY, Strings, say};
use crate::{console, services, system};

pub const MOUNT_POINT: &CStr = c"/mnt";
/// Keeps the drivers of the wrong filesystems from logging.
const MS_SILENT: usize = 0x8000;
/// Where the kernel itself looks for an init, but for `/bin/sh`: our own shell is of more use.
const INITS: [&CStr; 3] = [c"/sbin/init", c"/etc/init", c"/bin/init"];
/// Where to look when the root is not a device that holds a filesystem.
const PARTITIONS: [&CStr; 8] = [
    c"/dev/vda1",
    c"/dev/vda2",
    c"/dev/vda3",
    c"/dev/vda4",
    c"/dev/vda5",
    c"/dev/vda6",
    c"/dev/vda7",
    c"/dev/vda8",
];

/// A filesystem on [`MOUNT_POINT`].
struct Mounted<'a> {
    device: &'a CStr,
    init: Option<&'a CStr>,
}

/// Mounts the root disk and starts its init. Returns, after saying why, if that cannot be done.
pub fn start(root: &CStr, settings: Settings, arguments: StringList, environment: &Strings) {
    let mut buffer = [0; _];
    let mounted = match Tag::of(root) {
        // Any other partition than the one with the tag would be the wrong system.
        Some(tag) => tag
            .find(&mut buffer)
            .and_then(|device| mount_root(device, settings)),
        None => mount_root(root, settings).or_else(|| mount_any_partition(settings)),
    };
    let Some(Mounted { device, init }) = mounted else {
        explain_missing(root);
        return;
    };
    let Some(init) = init else {
        say(&[device, c" has no init; it is mounted on ", MOUNT_POINT]);
        return;
    };
    _ = hand_over(init, settings, arguments, environment);
    say(&[c"cannot start ", init, c" from ", device]);
    sys::exit(1)
}

fn explain_missing(root: &CStr) {
    if sys::check_exists(c"/dev/vda").is_ok() {
        say(&[c"found no filesystem to start on ", root]);
    } else {
        let advice = c"; name its modules with --modules DIR";
        say(&[c"the kernel has no driver for ", root, advice]);
    }
}

/// Returns only on failure.
fn hand_over(
    init: &CStr,
    settings: Settings,
    arguments: StringList,
    environment: &Strings,
) -> sys::Result<usize> {
    _ = console::release_input();
    // Nothing can reach this filesystem afterwards, so its one large file would waste memory.
    _ = sys::unlink(c"/bin/busybox");
    _ = sys::unmount(c"/proc");
    _ = sys::mount(c"/dev", c"/mnt/dev", c"", MS_MOVE, c"");
    system::switch_root(MOUNT_POINT)?;
    // It has said what failed, and the system may be of use without.
    _ = services::start(settings);

    let mut all_arguments = Strings::default();
    all_arguments.push(init);
    for argument in arguments {
        all_arguments.push(argument);
    }
    sys::execve(init, &all_arguments, environment)
}

fn mount_root<'a>(device: &'a CStr, settings: Settings<'a>) -> Option<Mounted<'a>> {
    mount(device, settings).ok()?;
    let init = find_init(settings);
    Some(Mounted { device, init })
}

/// Mounts the first partition that has an init.
fn mount_any_partition(settings: Settings<'_>) -> Option<Mounted<'_>> {
    for device in PARTITIONS {
        let Some(mounted) = mount_root(device, settings) else {
            continue;
        };
        if mounted.init.is_some() {
            return Some(mounted);
        }
        _ = sys::unmount(MOUNT_POINT);
    }
    None
}

fn mount(device: &CStr, settings: Settings) -> sys::Result<usize> {
    let mut flags = MS_SILENT;
    if settings.has(Key::ReadOnly) {
        flags |= MS_RDONLY;
    }
    let options = settings.get(Key::RootOptions).unwrap_or(c"");
    if let Some(kind) = settings.get(Key::RootType) {
        return sys::mount(device, MOUNT_POINT, kind, flags, options);
    }

    let mut buffer = [0; 2048];
    let list = sys::read_file(c"/proc/filesystems", &mut buffer)?;
    for line in list.split(|&byte| byte == b'\n') {
        // The line of a filesystem that lives on a device starts with a tab.
        let Some(name) = line.strip_prefix(b"\t") else {
            continue;
        };
        let mut name_buffer = [0; 64];
        let kind = sys::join(&mut name_buffer, &[name]).unwrap_or(c"");
        let outcome = sys::mount(device, MOUNT_POINT, kind, flags, options);
        if outcome.is_ok() {
            return outcome;
        }
    }
    Err(ENODEV)
}

/// A child process looks from inside the disk, where its absolute links lead to the right place.
/// Its exit status is the index of what it has found.
fn find_init(settings: Settings<'_>) -> Option<&CStr> {
    let named = settings.get(Key::Init);
    let candidates = match &named {
        Some(init) => core::slice::from_ref(init),
        None => &INITS,
    };
    let is_executable = |path: &&CStr| sys::check_executable(path).is_ok();
    let search = || {
        sys::chroot(MOUNT_POINT).ok()?;
        candidates.iter().position(is_executable)
    };
    sys::spawn(|| search().unwrap_or(candidates.len())).ok()?;
    let mut status = 0;
    sys::wait(&mut status).ok()?;
    let index = status >> 8;
    candidates.get(index as usize).copied()
}
