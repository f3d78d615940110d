//! What can be done with a file of the host through any descriptor, even one that is only a path.

use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Result;

use super::saved::Identity;

pub const SET_ID_BITS: Mode = Mode::SUID.union(Mode::SGID);

/// A file's attributes, as the host has them.
#[derive(Clone, Copy)]
pub struct Status(pub Statx);

impl Status {
    pub fn of(file: &OwnedFd) -> Result<Self> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        fs::statx(file, c"", AtFlags::EMPTY_PATH, wanted).map(Self)
    }

    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.0.stx_mode.into())
    }

    pub fn mode(&self) -> Mode {
        Mode::from_raw_mode(self.0.stx_mode.into())
    }

    pub fn device(&self) -> u64 {
        fs::makedev(self.0.stx_dev_major, self.0.stx_dev_minor)
    }

    pub fn has_a_name(&self) -> bool {
        self.0.stx_nlink != 0
    }

    pub fn identity(&self) -> Identity {
        Identity {
            device: self.device(),
            inode: self.0.stx_ino,
            file_type: self.file_type().as_raw_mode(),
        }
    }
}

/// A name for the calls that take no descriptor, or none that is only a path. It leads to the
/// descriptor's own file, and no further if that is a symbolic link.
pub fn name_of(file: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// What has this name in a directory, as a descriptor that is only a path. No link is followed.
pub fn find(directory: &OwnedFd, name: &[u8]) -> Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat(directory, name, flags, Mode::empty())
}

pub fn reopen(file: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
    fs::open(name_of(file), flags | OFlags::CLOEXEC, Mode::empty())
}

pub fn set_mode(file: &OwnedFd, mode: Mode) -> Result<()> {
    fs::chmod(name_of(file), mode)
}

/// Comes before a change to a file's contents. The host's kernel would leave the bits alone if the
/// monitor is privileged, and the guest would have written a set-ID program.
pub fn drop_set_id_bits(file: &OwnedFd) -> Result<()> {
    let status = Status::of(file)?;
    let mode = status.mode();
    if !status.file_type().is_file() || !mode.intersects(SET_ID_BITS) {
        return Ok(());
    }
    match set_mode(file, mode - SET_ID_BITS) {
        // Then the monitor has no privileges, and the kernel drops them.
        Err(rustix::io::Errno::PERM) => Ok(()),
        outcome => outcome,
    }
}
