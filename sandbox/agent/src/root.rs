//! The command's root: the disk, below a layer in memory that takes all writes.

use core::ffi::CStr;

use vmm_init::system;

use crate::sys::{self, MS_MOVE, MS_RDONLY};
use crate::wire::{Key, Settings};

const ROOT: &CStr = c"/mnt";
const LAYERS: &CStr = c"lowerdir=/lower,upperdir=/scratch/upper,workdir=/scratch/work";

/// Why there is no root.
#[derive(Clone, Copy)]
pub enum Failure {
    NoTmpfs,
    Disk,
    NoOverlay,
    Switch,
}

impl Failure {
    pub fn message(self) -> &'static CStr {
        match self {
            Self::NoTmpfs => c"the kernel has no tmpfs",
            Self::Disk => {
                c"cannot mount the root: it is not a whole filesystem, or the kernel lacks \
                virtio-blk, EROFS or that filesystem"
            }
            Self::NoOverlay => {
                c"the kernel has no overlay filesystem; if it is a module, use --modules DIR"
            }
            Self::Switch => c"cannot enter the root",
        }
    }
}

/// Makes the layer in memory, which is the same for every disk.
pub fn prepare() -> Result<(), Failure> {
    _ = sys::mkdir(c"/lower");
    _ = sys::mkdir(c"/scratch");
    make_scratch().map_err(|_| Failure::NoTmpfs)
}

fn make_scratch() -> sys::Result {
    sys::mount(c"tmpfs", c"/scratch", c"tmpfs", 0, c"size=90%")?;
    sys::mkdir(c"/scratch/upper")?;
    sys::mkdir(c"/scratch/work")?;
    Ok(())
}

/// Mounts the disk, and makes it the root of this process.
pub fn enter(request: Settings) -> Result<(), Failure> {
    let kind = request.get(Key::RootType).unwrap_or(c"");
    let options = request.get(Key::RootOptions).unwrap_or(c"");
    sys::mount(c"/dev/vda", c"/lower", kind, MS_RDONLY, options).map_err(|_| Failure::Disk)?;
    sys::mount(c"overlay", ROOT, c"overlay", 0, LAYERS).map_err(|_| Failure::NoOverlay)?;
    move_mount(c"/dev", c"/mnt/dev");
    move_mount(c"/proc", c"/mnt/proc");
    move_mount(c"/sys", c"/mnt/sys");
    system::switch_root(ROOT).map_err(|_| Failure::Switch)?;

    // A root that has one keeps its own.
    if sys::mkdir(c"/tmp").is_ok() {
        _ = sys::change_mode(c"/tmp", 0o1777);
    }
    for volume in request.all(Key::Volume) {
        sys::make_directories(volume);
    }
    Ok(())
}

fn move_mount(from: &CStr, to: &CStr) {
    // The root may have a file or a link in that place.
    _ = sys::unlink(to);
    _ = sys::mkdir(to);
    _ = sys::mount(from, to, c"", MS_MOVE, c"");
}
