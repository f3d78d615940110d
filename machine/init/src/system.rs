//! The first and the last steps of any first process.

use core::ffi::CStr;

use crate::services;
use crate::settings::{self, Key, Settings};
use crate::sys::{self, EEXIST, STDERR, say};

/// The guest's name.
pub const HOST_NAME: &str = "vmm";

/// Room for the settings.
pub type SettingsBuffer = [u8; settings::MAX_SIZE];

/// The commands of `reboot(2)`.
#[derive(Clone, Copy)]
#[repr(usize)]
pub enum Ending {
    /// Powers the machine off.
    PowerOff = 0x4321_fedc,
    /// Resets it.
    Restart = 0x0123_4567,
}

/// Reads the settings, mounts `/dev` and `/proc`, and loads the modules.
///
/// Any process but the first was started as `poweroff`, `halt` or `reboot`, and does that instead.
pub fn start<'a>(name: &CStr, buffer: &'a mut SettingsBuffer) -> Settings<'a> {
    if sys::getpid() != Ok(1) {
        if name.to_bytes().ends_with(b"reboot") {
            shut_down(Ending::Restart);
        }
        shut_down(Ending::PowerOff);
    }
    let settings = Settings(sys::read_file(settings::PATH, buffer).unwrap_or_default());
    mount(c"devtmpfs", c"/dev");
    mount(c"proc", c"/proc");
    for path in settings.all(Key::Module) {
        match load_module(path) {
            Ok(()) | Err(EEXIST) => {}
            Err(_) => say(&[c"the kernel refused ", path, c"; dmesg may say why"]),
        }
        _ = sys::unlink(path);
    }
    settings
}

fn load_module(path: &CStr) -> sys::Result {
    let file = sys::open(path)?;
    let loaded = sys::load_module(file);
    _ = sys::close(file);
    loaded.map(drop)
}

/// A kernel may lack any of these filesystems, and the guest still be of use.
fn mount(kind: &CStr, target: &CStr) {
    _ = sys::mkdir(target);
    _ = sys::mount(kind, target, kind, 0, c"");
}

/// Provides what programs take for granted.
pub fn furnish() {
    mount(c"sysfs", c"/sys");
    mount(c"devpts", c"/dev/pts");
    mount(c"tmpfs", c"/dev/shm");
    mount(c"tmpfs", c"/tmp");
    _ = sys::symlink(c"/proc/self/fd", c"/dev/fd");
    _ = sys::symlink(c"fd/0", c"/dev/stdin");
    _ = sys::symlink(c"fd/1", c"/dev/stdout");
    _ = sys::symlink(c"fd/2", c"/dev/stderr");
    _ = sys::set_hostname(HOST_NAME.as_bytes());
    _ = services::raise(b"lo");
}

/// Makes the filesystem at `mount_point` the root, in place of the initramfs.
pub fn switch_root(mount_point: &CStr) -> sys::Result {
    sys::chdir(mount_point)?;
    sys::mount(c".", c"/", c"", sys::MS_MOVE, c"")?;
    sys::chroot(c".")?;
    Ok(())
}

/// Ends the machine, after the disks and the console have all that was written.
pub fn shut_down(ending: Ending) -> ! {
    _ = sys::sync();
    _ = sys::drain(STDERR);
    _ = sys::reboot(ending as usize);
    sys::exit(1)
}
