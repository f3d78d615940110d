//! The root disk: mounts it, and hands over to its init.

use core::ffi::CStr;

use crate::locate::Tag;
use crate::settings::{Key, Settings};
use crate::sys::{self, MS_MOVE, MS_RDONLY, Strings, say};
use crate::{console, services};

pub const MOUNT_POINT: &CStr = c"/mnt";
/// Where the kernel itself looks for an init, but for `/bin/sh`: our own shell is of more use.
const INITS: [&CStr; 3] = [c"/sbin/init", c"/etc/init", c"/bin/init"];
/// Where to look when the root is not a device that holds a filesystem.
#[rustfmt::skip]
const PARTITIONS: [&CStr; 8] = [
    c"/dev/vda1", c"/dev/vda2", c"/dev/vda3", c"/dev/vda4", c"/dev/vda5", c"/dev/vda6", c"/dev/vda7", c"/dev/vda8",
];

/// Mounts the root disk and starts its init. Returns, after saying why, if that cannot be done.
pub fn start<'a>(
    root: &CStr,
    settings: Settings<'a>,
    arguments: impl Iterator<Item = &'a CStr>,
    environment: &Strings,
) {
    let (tag, mut path) = (Tag::of(root), [0; _]);
    let named = tag.map_or(Some(root), |tag| tag.find(&mut path));
    // Any other partition than the one with the tag would be the wrong system.
    let mut guesses = PARTITIONS.into_iter().filter(|_| tag.is_none());
    let (device, init) = if let Some(device) = named.filter(|device| mount(device, settings)) {
        (device, find_init(settings))
    } else if let Some(found) = guesses.find_map(|device| try_partition(device, settings)) {
        found
    } else if sys::check_exists(c"/dev/vda").is_ok() {
        return say(&[c"found no filesystem to start on ", root]);
    } else {
        return say(&[
            c"the kernel has no driver for ",
            root,
            c"; name its modules with --modules DIR",
        ]);
    };
    let Some(init) = init else {
        return say(&[device, c" has no init; it is mounted on ", MOUNT_POINT]);
    };
    let _ = console::release_input();
    // Nothing can reach this filesystem afterwards, so its one large file would waste memory.
    let _ = sys::unlink(c"/bin/busybox");
    let _ = sys::unmount(c"/proc");
    let _ = sys::mount(c"/dev", c"/mnt/dev", c"", MS_MOVE, c"");
    let _ = sys::chdir(MOUNT_POINT)
        .and_then(|_| sys::mount(c".", c"/", c"", MS_MOVE, c""))
        .and_then(|_| sys::chroot(c"."))
        .inspect(|_| _ = services::start(settings))
        .and_then(|_| {
            sys::execve(
                init,
                &[init].into_iter().chain(arguments).collect(),
                environment,
            )
        });
    say(&[c"cannot start ", init, c" from ", device]);
    sys::exit(1)
}

fn try_partition<'a>(
    device: &'static CStr,
    settings: Settings<'a>,
) -> Option<(&'static CStr, Option<&'a CStr>)> {
    let init = mount(device, settings).then(|| find_init(settings))?;
    if init.is_none() {
        sys::unmount(MOUNT_POINT).ok()?;
    }
    init.map(|init| (device, Some(init)))
}

fn mount(device: &CStr, settings: Settings) -> bool {
    /// Keeps the drivers of the wrong filesystems from logging.
    const MS_SILENT: usize = 0x8000;
    let flags = MS_SILENT
        | if settings.get(Key::ReadOnly).is_some() {
            MS_RDONLY
        } else {
            0
        };
    let options = settings.get(Key::RootOptions).unwrap_or(c"");
    let mount = |kind: &CStr| sys::mount(device, MOUNT_POINT, kind, flags, options).is_ok();
    if let Some(kind) = settings.get(Key::RootType) {
        return mount(kind);
    }
    let mut buffer = [0; 2048];
    let Ok(list) = sys::read_file(c"/proc/filesystems", &mut buffer) else {
        return false;
    };
    list.iter_mut()
        .filter(|byte| **byte == b'\n')
        .for_each(|byte| *byte = 0);
    // The line of a filesystem that lives on a device starts with a tab.
    let lines = list.split_inclusive(|&byte| byte == 0);
    lines
        .filter_map(|line| CStr::from_bytes_with_nul(line.strip_prefix(b"\t")?).ok())
        .any(mount)
}

/// Looks from inside the disk, where its absolute links lead to the right place.
fn find_init(settings: Settings<'_>) -> Option<&CStr> {
    let named = settings.get(Key::Init);
    let candidates = || {
        named
            .into_iter()
            .chain(INITS.into_iter().filter(move |_| named.is_none()))
    };
    let search = || {
        sys::chroot(MOUNT_POINT)
            .ok()
            .and(candidates().position(|path| sys::check_executable(path).is_ok()))
    };
    let mut status = 0;
    sys::spawn(|| search().unwrap_or(INITS.len()))
        .and_then(|_| sys::wait(&mut status))
        .ok()?;
    candidates().nth((status >> 8) as usize)
}
