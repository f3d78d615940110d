//! The requests that open files, and read and change what they hold.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{self, FallocateFlags, OFlags, SeekFrom};
use rustix::io::{Errno, Result};
use zerocopy::little_endian::U64;

use super::FileSystem;
use crate::Buffers;
use crate::share::host_file::{self, Status};
use crate::share::protocol::*;
use crate::share::tree::HandleId;
use crate::share::{answers, xattr_names};

/// The most that one request copies, since a pause waits for it.
const LONGEST_COPY: usize = 64 << 20;

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::INVAL)
}

fn handle_id(node: u64, number: U64) -> HandleId {
    let number = number.get();
    HandleId { node, number }
}

impl FileSystem {
    /// Of the guest's open flags, only these go to the host.
    pub(super) fn access_mode(&self, flags: OFlags) -> Result<OFlags> {
        let mode = flags & OFlags::RWMODE;
        if !self.writable && mode != OFlags::RDONLY {
            return Err(Errno::ROFS);
        }
        Ok(mode)
    }

    /// Comes before every change to a file's contents.
    pub(super) fn prepare_to_write(&mut self, node: u64, file: &OwnedFd) -> Result<()> {
        self.note_change();
        self.tree.cache(node).note_write();
        host_file::drop_set_id_bits(file)
    }

    pub fn open(&mut self, node: u64, request: &OpenIn) -> Result<OpenOut> {
        let flags = OFlags::from_bits_truncate(request.flags.get());
        let access = self.access_mode(flags)?;
        self.tree.check_room_for_handle()?;
        let file = self.tree.open_contents(node, access)?;
        let mut open_flags = 0;
        if flags.contains(OFlags::TRUNC) && self.writable {
            self.truncate_at_open(node, &file, access)?;
        } else {
            let status = Status::of(&file)?;
            self.refuse_old_attributes(node, &status)?;
            if self.tree.cache(node).keeps_pages_at_open(&status) {
                open_flags |= FOPEN_KEEP_CACHE;
            }
        }
        Ok(self.hand_out(node, Arc::new(file), flags, open_flags))
    }

    /// Makes the guest look a file up again if the host has changed it. It would read only as far
    /// as the old size.
    fn refuse_old_attributes(&mut self, node: u64, status: &Status) -> Result<()> {
        let is_old =
            status.file_type().is_file() && self.tree.cache(node).has_old_attributes(status);
        if is_old && !self.tree.retries.was_refused() {
            self.tree.retries.refuse(node);
            return Err(Errno::STALE);
        }
        Ok(())
    }

    /// It is a step of its own, since the file has to be recognized first.
    fn truncate_at_open(&mut self, node: u64, file: &OwnedFd, access: OFlags) -> Result<()> {
        let mut writable = None;
        if access == OFlags::RDONLY {
            writable = Some(self.tree.open_contents(node, OFlags::WRONLY)?);
        }
        let file = writable.as_ref().unwrap_or(file);
        self.prepare_to_write(node, file)?;
        fs::ftruncate(file, 0)?;
        self.tree.cache(node).note_emptied();
        Ok(())
    }

    /// Gives the guest a handle on a file that it has opened with these `flags`.
    pub(super) fn hand_out(
        &mut self,
        node: u64,
        file: Arc<OwnedFd>,
        flags: OFlags,
        mut open_flags: u32,
    ) -> OpenOut {
        let access = flags & OFlags::RWMODE;
        if access == OFlags::RDONLY {
            open_flags |= FOPEN_NOFLUSH;
        } else if flags.contains(OFlags::APPEND) && self.appends_directly {
            // The guest's cache would split a write at the end of a page, and the host's next one
            // could come between the parts.
            open_flags |= FOPEN_DIRECT_IO;
            // Past its cache, the guest leaves this to us.
            _ = fs::removexattr(host_file::name_of(&file), xattr_names::CAPABILITY);
        }
        self.tree.retries.settle();
        let handle = self.tree.add_handle(node, access, file);
        answers::opened(handle, open_flags)
    }

    pub fn release(&mut self, node: u64, request: &ReleaseIn) {
        self.tree.release(handle_id(node, request.fh));
    }

    /// Reads straight into `reply`, and consumes what it fills.
    pub fn read(&mut self, node: u64, request: &ReadIn, reply: &mut Buffers) -> Result<()> {
        let file = self.tree.handle(handle_id(node, request.fh))?;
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

    pub fn write(&mut self, node: u64, request: &WriteIn, data: &mut Buffers) -> Result<WriteOut> {
        let file = self.tree.handle(handle_id(node, request.fh))?;
        self.prepare_to_write(node, &file)?;
        let mut data = data.take(request.size.get() as usize);
        // The offset of an append is where the guest last saw the file end.
        let flags = OFlags::from_bits_truncate(request.flags.get());
        let is_from_cache = request.write_flags.get() & WRITE_CACHE != 0;
        let offset = request.offset.get();
        let outcome = if flags.contains(OFlags::APPEND) && !is_from_cache {
            data.append_to(file.as_fd())
        } else {
            data.drain_to(file.as_fd(), Some(offset))
        };
        let count = outcome.map_err(errno)?;
        self.tree.cache(node).note_filled(offset, count as u64);
        Ok(answers::written(count))
    }

    pub fn allocate(&mut self, node: u64, request: &FallocateIn) -> Result<()> {
        let file = self.tree.handle(handle_id(node, request.fh))?;
        let mode = FallocateFlags::from_bits(request.mode.get()).ok_or(Errno::NOTSUP)?;
        self.prepare_to_write(node, &file)?;
        let offset = request.offset.get();
        let length = request.length.get();
        fs::fallocate(file, mode, offset, length)?;
        if !mode.contains(FallocateFlags::KEEP_SIZE) {
            self.tree.cache(node).note_filled(offset, length);
        }
        Ok(())
    }

    pub fn copy(&mut self, node: u64, request: &CopyFileRangeIn) -> Result<WriteOut> {
        let target_node = request.nodeid_out.get();
        let source = self.tree.handle(handle_id(node, request.fh_in))?;
        let target = self.tree.handle(handle_id(target_node, request.fh_out))?;
        self.prepare_to_write(target_node, &target)?;
        let mut from = request.off_in.get();
        let mut to = request.off_out.get();
        let length = usize::try_from(request.len.get()).unwrap_or(LONGEST_COPY);
        let length = length.min(LONGEST_COPY);
        let count = fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), length)?;
        let cache = self.tree.cache(target_node);
        cache.note_filled(request.off_out.get(), count as u64);
        Ok(answers::written(count))
    }

    /// Finds the next data or the next hole.
    pub fn seek(&mut self, node: u64, request: &LseekIn) -> Result<LseekOut> {
        let id = handle_id(node, request.fh);
        let file = self.tree.handle(id)?;
        let offset = request.offset.get();
        // What is a hole here may hold data in the guest's cache, which a copy must not skip.
        let may_hide_data = self.tree.may_be_mapped_elsewhere(id);
        let size = Status::of(&file)?.0.stx_size;
        let found = match request.whence.get().cast_signed() {
            libc::SEEK_DATA | libc::SEEK_HOLE if offset >= size => return Err(Errno::NXIO),
            libc::SEEK_DATA if may_hide_data => offset,
            libc::SEEK_HOLE if may_hide_data => size,
            libc::SEEK_DATA => fs::seek(file, SeekFrom::Data(offset))?,
            libc::SEEK_HOLE => fs::seek(file, SeekFrom::Hole(offset))?,
            _ => return Err(Errno::INVAL),
        };
        Ok(LseekOut {
            offset: found.into(),
        })
    }

    pub fn sync(&mut self, node: u64, request: &FsyncIn) -> Result<()> {
        let file = self.tree.handle(handle_id(node, request.fh))?;
        if request.fsync_flags.get() & FSYNC_FDATASYNC != 0 {
            fs::fdatasync(file)
        } else {
            fs::fsync(file)
        }
    }
}
