//! The requests for a file's owner, mode, size and times.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, OFlags, Timespec, Timestamps};
use rustix::io::{Errno, Result};

use super::{FileSystem, permissions};
use crate::share::host_file::{self, SET_ID_BITS, Status};
use crate::share::protocol::*;
use crate::share::tree::HandleId;

impl SetattrIn {
    fn has(&self, field: u32) -> bool {
        self.valid.get() & field != 0
    }

    /// One of the two times, by its flag and the flag that sets it to the present.
    fn time(&self, field: u32, now: u32, seconds: u64, nanoseconds: u32) -> Timespec {
        let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
        if !self.has(field) {
            special(fs::UTIME_OMIT)
        } else if self.has(now) {
            special(fs::UTIME_NOW)
        } else {
            Timespec {
                tv_sec: seconds.cast_signed(),
                tv_nsec: nanoseconds.into(),
            }
        }
    }

    fn times(&self) -> Timestamps {
        Timestamps {
            last_access: self.time(
                FATTR_ATIME,
                FATTR_ATIME_NOW,
                self.atime.get(),
                self.atimensec.get(),
            ),
            last_modification: self.time(
                FATTR_MTIME,
                FATTR_MTIME_NOW,
                self.mtime.get(),
                self.mtimensec.get(),
            ),
        }
    }
}

/// Who may use a device is not for the guest to say.
fn refuse_device(status: &Status) -> Result<()> {
    match status.file_type() {
        FileType::BlockDevice | FileType::CharacterDevice => Err(Errno::PERM),
        _ => Ok(()),
    }
}

impl FileSystem {
    pub fn attributes(&mut self, node: u64) -> Result<fs::Statx> {
        let file = self.tree.locate_to_read(node)?;
        self.tell(node, &file, &Status::of(&file)?)
    }

    pub fn set_attributes(&mut self, node: u64, request: &SetattrIn) -> Result<fs::Statx> {
        let file = self.tree.locate_to_change(node)?;
        // Of these steps only this one can fail with ESTALE, which has the guest repeat them all.
        if request.has(FATTR_SIZE) {
            self.set_size(node, request)?;
        }
        if request.has(FATTR_UID | FATTR_GID) {
            self.set_owner(node, &file, request)?;
        }
        if request.has(FATTR_MODE) {
            self.set_mode(node, &file, request.mode.get())?;
        }
        if request.has(FATTR_ATIME | FATTR_MTIME) {
            fs::utimensat(&file, "", &request.times(), AtFlags::EMPTY_PATH)?;
        }
        self.tell(node, &file, &Status::of(&file)?)
    }

    fn set_size(&mut self, node: u64, request: &SetattrIn) -> Result<()> {
        let file = if request.has(FATTR_FH) {
            let number = request.fh.get();
            self.tree.handle(HandleId { node, number })?
        } else {
            Arc::new(self.tree.open_contents(node, OFlags::WRONLY)?)
        };
        self.prepare_to_write(node, &file)?;
        fs::ftruncate(file, request.size.get())
    }

    fn set_owner(&mut self, node: u64, file: &OwnedFd, request: &SetattrIn) -> Result<()> {
        let status = Status::of(file)?;
        refuse_device(&status)?;
        let owned = self.owned(node, file, &status);
        let mut owner = self.owners.of(&owned);
        if request.has(FATTR_UID) {
            owner.uid = request.uid.get();
        }
        if request.has(FATTR_GID) {
            owner.gid = request.gid.get();
        }
        self.owners.set(&owned, owner)
    }

    fn set_mode(&mut self, node: u64, file: &OwnedFd, wanted: u32) -> Result<()> {
        let status = Status::of(file)?;
        refuse_device(&status)?;
        let mut mode = permissions(wanted);
        match status.file_type() {
            FileType::Symlink => return Err(Errno::NOTSUP),
            // The host's own bit, which makes new files join the directory's group, may stay.
            FileType::Directory => {
                mode |= fs::Mode::from_raw_mode(wanted) & status.mode() & SET_ID_BITS;
            }
            _ => {}
        }
        let owned = self.owned(node, file, &status);
        self.owners.prepare_for_mode(&owned, mode);
        host_file::set_mode(file, mode)
    }

    pub fn read_link(&mut self, node: u64) -> Result<Vec<u8>> {
        let target = fs::readlinkat(self.tree.locate_to_read(node)?, "", Vec::new())?;
        Ok(target.into_bytes())
    }
}
