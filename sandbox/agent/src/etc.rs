//! The files in `/etc` that describe the machine, and not the image.
//!
//! Each replaces whatever the root has under its name, which may be a link that leads nowhere. They
//! go to the layer in memory, so the command can change them like any other file.

use core::ffi::CStr;

use vmm_init::settings::{Key, Settings};

use crate::sys::{self, Fd};
use crate::wire::HOST_NAME;

const HOSTS: &CStr = c"/etc/hosts";
const MOUNT_TABLE: &CStr = c"/etc/mtab";
/// The names that every Linux system knows.
const STANDARD_HOSTS: &[u8] = b"127.0.0.1\tlocalhost\n\
    ::1\tlocalhost ip6-localhost ip6-loopback\n\
    fe00::\tip6-localnet\n\
    ff00::\tip6-mcastprefix\n\
    ff02::1\tip6-allnodes\n\
    ff02::2\tip6-allrouters\n";
/// The most of the root's own list of hosts that is kept.
const MAX_OWN_HOSTS: usize = 16 << 20;

/// Puts them in the current root. A command can run without, so a failure is not reported.
pub fn furnish(boot_settings: Settings) {
    if sys::check_exists(c"/etc/.").is_err() {
        _ = sys::unlink(c"/etc");
        _ = sys::mkdir(c"/etc");
    }
    let address = boot_settings.get(Key::Address);
    _ = write_hosts(address.unwrap_or(c"127.0.0.1"));
    _ = replace(c"/etc/hostname", &[HOST_NAME.as_bytes(), b"\n"]);
    // Setting the network up fills it in.
    if address.is_some() {
        _ = replace(c"/etc/resolv.conf", &[]);
    }
    _ = sys::unlink(MOUNT_TABLE);
    _ = sys::symlink(c"/proc/mounts", MOUNT_TABLE);
}

fn replace(path: &CStr, parts: &[&[u8]]) -> sys::Result {
    _ = sys::unlink(path);
    sys::write_new_file(path, parts)
}

/// The root's own lines follow ours, so they add names, and override none.
fn write_hosts(address: &CStr) -> sys::Result {
    let own = sys::open_without_waiting(HOSTS);
    _ = sys::unlink(HOSTS);
    let hosts = sys::create(HOSTS)?;
    let name = HOST_NAME.as_bytes();
    for part in [STANDARD_HOSTS, address.to_bytes(), b"\t", name, b"\n"] {
        sys::write_all(hosts, part)?;
    }
    if let Ok(own) = own {
        _ = append(hosts, own);
        _ = sys::close(own);
    }
    sys::close(hosts)?;
    Ok(())
}

/// A pipe or a device such as `/dev/zero` has no size, and so adds nothing.
fn append(to: Fd, from: Fd) -> sys::Result<usize> {
    let size = sys::seek_to_end(from)?;
    sys::send_file(to, from, &mut 0, size.min(MAX_OWN_HOSTS))
}
