//! What each FUSE request does to the host's files.
//!
//! The guest checks permissions, and the host's kernel checks those of the monitor's user. No
//! change of owner, no set-ID bit and no device node reaches the host.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::fs::{
    self, AtFlags, FallocateFlags, FileType, Mode, OFlags, RawDir, RenameFlags, SeekFrom, Stat,
    Timespec, Timestamps,
};
use rustix::io::{Errno, Result};

use super::answers;
use super::directory::Directory;
use super::options::{Owner, ShareOptions};
use super::protocol::*;
use super::tree::Tree;
use crate::Buffers;

/// The most that one READDIR answers.
const LONGEST_LISTING: usize = 64 << 10;

/// The bits of a mode that reach the host: the permissions and the sticky bit.
fn permissions(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o1777)
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::INVAL)
}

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

fn set_mode(file: &OwnedFd, mode: u32) -> Result<()> {
    if FileType::from_raw_mode(fs::fstat(file)?.st_mode).is_symlink() {
        return Err(Errno::NOTSUP);
    }
    // `fchmod` refuses a descriptor that is only a path, and this name follows it to the same file.
    let name = format!("/proc/self/fd/{}", file.as_raw_fd());
    fs::chmod(name, permissions(mode))
}

/// A shared directory, as the guest may use it.
pub struct FileSystem {
    pub tree: Tree,
    writable: bool,
    host_user: u32,
    guest_owner: Owner,
}

impl FileSystem {
    pub fn new(directory: &Directory, options: &ShareOptions) -> Result<Self> {
        Ok(Self {
            tree: Tree::new(directory.descriptor())?,
            writable: options.writable,
            host_user: rustix::process::geteuid().as_raw(),
            guest_owner: options.owner,
        })
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn describe(&self) -> Result<Kstatfs> {
        let stat = fs::fstatvfs(self.tree.locate(ROOT)?)?;
        Ok(answers::file_system(&stat))
    }

    fn as_guest_sees(&self, mut stat: Stat) -> Stat {
        if stat.st_uid == self.host_user {
            stat.st_uid = self.guest_owner.uid;
            stat.st_gid = self.guest_owner.gid;
        }
        stat
    }

    fn attributes_of(&self, file: &OwnedFd) -> Result<AttrOut> {
        let stat = self.as_guest_sees(fs::fstat(file)?);
        Ok(answers::attributes(&stat))
    }

    pub fn attributes(&self, node: u64) -> Result<AttrOut> {
        let file = self.tree.locate(node)?;
        self.attributes_of(&file)
    }

    pub fn set_attributes(&mut self, node: u64, request: &SetattrIn) -> Result<AttrOut> {
        let file = self.tree.locate(node)?;
        if request.has(FATTR_MODE) {
            set_mode(&file, request.mode.get())?;
        }
        if request.has(FATTR_SIZE) {
            let size = request.size.get();
            if request.has(FATTR_FH) {
                fs::ftruncate(self.tree.handle(node, request.fh.get())?, size)?;
            } else {
                fs::ftruncate(self.tree.open_contents(node, OFlags::WRONLY)?, size)?;
            }
        }
        if request.has(FATTR_ATIME | FATTR_MTIME) {
            fs::utimensat(&file, "", &request.times(), AtFlags::EMPTY_PATH)?;
        }
        self.attributes_of(&file)
    }

    pub fn read_link(&self, node: u64) -> Result<Vec<u8>> {
        let target = fs::readlinkat(self.tree.locate(node)?, "", Vec::new())?;
        Ok(target.into_bytes())
    }

    /// Gives the guest a reference to what a name in `directory`, which is node `parent`, leads to.
    fn entry_in(&mut self, parent: u64, directory: &OwnedFd, name: &[u8]) -> Result<EntryOut> {
        let (node, stat) = self.tree.look_up(parent, directory, name)?;
        Ok(answers::entry(node, &self.as_guest_sees(stat)))
    }

    fn entry(&mut self, parent: u64, name: &[u8]) -> Result<EntryOut> {
        let directory = self.tree.locate(parent)?;
        self.entry_in(parent, &directory, name)
    }

    pub fn look_up(&mut self, parent: u64, name: &[u8]) -> Result<EntryOut> {
        match self.entry(parent, name) {
            Err(Errno::NOENT) => Ok(answers::no_entry()),
            outcome => outcome,
        }
    }

    pub fn make_symlink(&mut self, parent: u64, name: &[u8], target: &[u8]) -> Result<EntryOut> {
        let directory = self.tree.locate(parent)?;
        fs::symlinkat(target, &directory, name)?;
        self.entry_in(parent, &directory, name)
    }

    pub fn make_directory(&mut self, parent: u64, name: &[u8], mode: u32) -> Result<EntryOut> {
        let directory = self.tree.locate(parent)?;
        fs::mkdirat(&directory, name, permissions(mode))?;
        self.entry_in(parent, &directory, name)
    }

    pub fn make_node(&mut self, parent: u64, name: &[u8], mode: u32) -> Result<EntryOut> {
        let kind = FileType::from_raw_mode(mode);
        if !matches!(
            kind,
            FileType::RegularFile | FileType::Fifo | FileType::Socket
        ) {
            return Err(Errno::PERM);
        }
        let directory = self.tree.locate(parent)?;
        fs::mknodat(&directory, name, kind, permissions(mode), 0)?;
        self.entry_in(parent, &directory, name)
    }

    /// Gives node `source` another name.
    pub fn link(&mut self, parent: u64, name: &[u8], source: u64) -> Result<EntryOut> {
        self.tree.verify(source)?;
        let old = self.tree.location(source)?;
        let old_directory = self.tree.locate(old.parent)?;
        let directory = self.tree.locate(parent)?;
        fs::linkat(old_directory, old.name, &directory, name, AtFlags::empty())?;
        self.entry_in(parent, &directory, name)
    }

    pub fn create(
        &mut self,
        parent: u64,
        name: &[u8],
        request: &CreateIn,
    ) -> Result<(EntryOut, OpenOut)> {
        let access = self.access_mode(request.flags.get())?;
        let guest_asked_exclusive = request.flags.get() & OFlags::EXCL.bits() != 0;
        // With O_EXCL, nothing that is there already is followed or opened.
        let flags = access | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = permissions(request.mode.get());
        let created = fs::openat(self.tree.locate(parent)?, name, flags, mode);
        let file = match created {
            // The host made it after the guest found it missing. ESTALE has the guest look again,
            // and open it.
            Err(Errno::EXIST) if !guest_asked_exclusive => return Err(Errno::STALE),
            outcome => outcome?,
        };
        let entry = self.entry(parent, name)?;
        let node = entry.nodeid.get();
        match self.tree.add_handle(node, access, file) {
            Ok(handle) => Ok((entry, answers::opened(handle))),
            Err(error) => {
                // The guest never hears of this reference, and so would never forget it.
                self.tree.forget(node, 1);
                Err(error)
            }
        }
    }

    pub fn remove(&mut self, parent: u64, name: &[u8], flags: AtFlags) -> Result<()> {
        let directory = self.tree.locate(parent)?;
        let victim = Tree::hold(&directory, name);
        fs::unlinkat(&directory, name, flags)?;
        self.tree.note_removal(victim);
        Ok(())
    }

    pub fn rename(
        &mut self,
        old_parent: u64,
        old_name: &[u8],
        new_parent: u64,
        new_name: &[u8],
        flags: u32,
    ) -> Result<()> {
        let flags = RenameFlags::from_bits_retain(flags);
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL);
        }
        let old_directory = self.tree.locate(old_parent)?;
        let new_directory = self.tree.locate(new_parent)?;
        let victim = Tree::hold(&new_directory, new_name);
        fs::renameat_with(&old_directory, old_name, &new_directory, new_name, flags)?;
        self.tree.note_removal(victim);
        // After an exchange, both names lead to a file that has moved.
        self.tree.note_move(old_parent, &old_directory, old_name);
        self.tree.note_move(new_parent, &new_directory, new_name);
        Ok(())
    }

    /// Only the access mode of the guest's open flags counts: it truncates and appends by other
    /// requests.
    fn access_mode(&self, flags: u32) -> Result<OFlags> {
        let mode = OFlags::from_bits_truncate(flags) & OFlags::RWMODE;
        if !self.writable && mode != OFlags::RDONLY {
            return Err(Errno::ROFS);
        }
        Ok(mode)
    }

    pub fn open(&mut self, node: u64, request: &OpenIn) -> Result<OpenOut> {
        let access = self.access_mode(request.flags.get())?;
        let file = self.tree.open_contents(node, access)?;
        let handle = self.tree.add_handle(node, access, file)?;
        Ok(answers::opened(handle))
    }

    /// Reads straight into `reply`, and consumes what it fills.
    pub fn read(&mut self, node: u64, request: &TransferIn, reply: &mut Buffers) -> Result<()> {
        let file = self.tree.handle(node, request.fh.get())?;
        let mut offset = request.offset.get();
        let mut room = reply.clone().take(request.size.get() as usize);
        while !room.is_empty() {
            let count = room.fill_from(file.as_fd(), Some(offset)).map_err(errno)?;
            if count == 0 {
                break;
            }
            reply.skip(count);
            offset += count as u64;
        }
        Ok(())
    }

    pub fn write(
        &mut self,
        node: u64,
        request: &TransferIn,
        data: &mut Buffers,
    ) -> Result<WriteOut> {
        let file = self.tree.handle(node, request.fh.get())?;
        let mut data = data.take(request.size.get() as usize);
        let count = data
            .drain_to(file.as_fd(), Some(request.offset.get()))
            .map_err(errno)?;
        Ok(answers::written(count))
    }

    pub fn read_directory(&mut self, node: u64, request: &TransferIn) -> Result<Vec<u8>> {
        let directory = self.tree.handle(node, request.fh.get())?;
        fs::seek(&directory, SeekFrom::Start(request.offset.get()))?;
        // An entry grows by at most a third on its way to the guest, so all that one call reads
        // will fit. The next request then starts where the host's descriptor stands, which matters
        // where offsets shift as names go.
        let room = (request.size.get() as usize).min(LONGEST_LISTING);
        let mut buffer = vec![MaybeUninit::uninit(); room / 4 * 3];
        let mut entries = RawDir::new(&directory, &mut buffer);
        let mut listing = Vec::new();
        while let Some(entry) = entries.next() {
            answers::list(&mut listing, &entry?);
            if entries.is_buffer_empty() {
                break;
            }
        }
        Ok(listing)
    }

    pub fn allocate(&mut self, node: u64, request: &FallocateIn) -> Result<()> {
        let file = self.tree.handle(node, request.fh.get())?;
        let mode = FallocateFlags::from_bits(request.mode.get()).ok_or(Errno::NOTSUP)?;
        fs::fallocate(file, mode, request.offset.get(), request.length.get())
    }

    pub fn sync(&mut self, node: u64, request: &HandleIn) -> Result<()> {
        fs::fsync(self.tree.handle(node, request.fh.get())?)
    }
}
