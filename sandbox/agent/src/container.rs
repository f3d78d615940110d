//! The limits, settings and devices that programs find in a container, where a bare kernel has
//! others. None depends on the root or the command, so a saved machine has them already.

use core::ffi::CStr;

use crate::sys::{self, Limit, MS_REMOUNT, RLIMIT_NOFILE, RLIMIT_NPROC};

/// The most that Linux allows by default (`fs.nr_open`).
const OPEN_FILES: u64 = 1 << 20;

const KERNEL_SETTINGS: [(&CStr, &CStr); 3] = [
    (c"/proc/sys/net/ipv4/ip_unprivileged_port_start", c"0"),
    (c"/proc/sys/net/ipv4/ping_group_range", c"0 2147483647"),
    // The default follows the size of memory, and is far below the limit of one process.
    (c"/proc/sys/fs/file-max", c"9223372036854775807"),
];

/// Devices that distributions open to every user.
const PUBLIC_DEVICES: [&CStr; 2] = [c"/dev/fuse", c"/dev/net/tun"];

/// A kernel may lack any of these, and still run most commands.
pub fn furnish() {
    _ = sys::set_limit(RLIMIT_NOFILE, &Limit::both(OPEN_FILES));
    _ = sys::set_limit(RLIMIT_NPROC, &Limit::NONE);
    for (path, value) in KERNEL_SETTINGS {
        _ = set(path, value);
    }
    for path in PUBLIC_DEVICES {
        _ = sys::change_mode(path, 0o666);
    }
    // Terminals belong to the group `tty`.
    let options = c"gid=5,mode=620,ptmxmode=666";
    _ = sys::mount(c"", c"/dev/pts", c"", MS_REMOUNT, options);
    _ = sys::mkdir(c"/dev/mqueue");
    _ = sys::mount(c"mqueue", c"/dev/mqueue", c"mqueue", 0, c"");
}

fn set(path: &CStr, value: &CStr) -> sys::Result {
    let file = sys::open_for_both(path)?;
    let outcome = sys::write_all(file, value.to_bytes());
    _ = sys::close(file);
    outcome
}
