//! What each FUSE request does to the host's files.
//!
//! The guest checks permissions, and the host's kernel checks those of the monitor's user. No change of owner, no
//! set-ID bit and no device node reaches the host.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::fs::{
    self, AtFlags, FallocateFlags, FileType, Mode, OFlags, RawDir, RenameFlags, SeekFrom, Stat,
    Timespec, Timestamps,
};
use rustix::io::{Errno, Result};

use super::protocol::*;
use super::tree::Tree;
use super::{Directory, Owner, ShareOptions};
use crate::{Buffers, Fault};
use vmm_chipset::bus::value_of;
use vmm_chipset::low_u32;

/// Enough for a name and a link's target, or for a page of nodes to forget.
const MAX_ARGUMENTS: usize = 8192;
const CHANGING: [u32; 12] = [
    SETATTR, SYMLINK, MKNOD, MKDIR, UNLINK, RMDIR, RENAME, LINK, WRITE, CREATE, FALLOCATE, RENAME2,
];

fn permissions(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o1777)
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::INVAL)
}

pub struct Server {
    pub tree: Tree,
    writable: bool,
    host_user: u32,
    guest_owner: Owner,
}

impl Server {
    pub fn new(directory: &Directory, options: &ShareOptions) -> Result<Self> {
        let host_user = rustix::process::geteuid().as_raw();
        Ok(Self {
            tree: Tree::new(directory.descriptor())?,
            writable: options.writable,
            host_user,
            guest_owner: options.owner,
        })
    }

    /// Serves one request, and returns the size of its answer.
    pub fn answer(
        &mut self,
        request: &mut Buffers,
        reply: &mut Buffers,
    ) -> std::result::Result<usize, Fault> {
        let header = request.read::<IN_HEADER_SIZE>()?;
        let (opcode, unique, node) = (
            low_u32(value_of(&header[4..])),
            value_of(&header[8..]),
            value_of(&header[16..]),
        );
        let mut arguments = vec![
            0;
            request.len().min(if opcode == WRITE {
                TRANSFER_SIZE
            } else {
                MAX_ARGUMENTS
            })
        ];
        request.read_into(&mut arguments)?;
        let arguments = &mut Arguments(&arguments);
        let (mut reply_header, room) = (reply.take(OUT_HEADER_SIZE), reply.len());
        let outcome = match opcode {
            _ if !self.writable && CHANGING.contains(&opcode) => Err(Errno::ROFS),
            READ => self.read(node, arguments, reply).map(|()| Vec::new()),
            WRITE => self.write(node, arguments, request),
            _ => self.execute(opcode, node, arguments),
        };
        // The requests to forget have no answer.
        if reply_header.is_empty() {
            return Ok(0);
        }
        let (size, error) = match outcome {
            Ok(bytes) => reply
                .write(&bytes)
                .map(|()| (OUT_HEADER_SIZE + room - reply.len(), 0))?,
            Err(error) => (OUT_HEADER_SIZE, -error.raw_os_error()),
        };
        reply_header.write(&fields(
            &[u64::from(error.cast_unsigned()) << 32 | size as u64, unique],
            &[],
        ))?;
        Ok(size)
    }

    fn as_guest_sees(&self, mut stat: Stat) -> Stat {
        if stat.st_uid == self.host_user {
            (stat.st_uid, stat.st_gid) = (self.guest_owner.uid, self.guest_owner.gid);
        }
        stat
    }

    fn attributes(&self, file: &OwnedFd) -> Result<Vec<u8>> {
        Ok(attributes_out(&self.as_guest_sees(fs::fstat(file)?)))
    }

    /// Lets `make` create a name in a directory, and answers with the name's node.
    fn entry(
        &mut self,
        parent: u64,
        name: &[u8],
        make: impl FnOnce(&OwnedFd) -> Result<()>,
    ) -> Result<(u64, Vec<u8>)> {
        let directory = self.tree.locate(parent)?;
        make(&directory)?;
        let (node, stat) = self.tree.look_up(parent, &directory, name)?;
        Ok((node, entry_out(node, &self.as_guest_sees(stat))))
    }

    fn execute(&mut self, opcode: u32, node: u64, arguments: &mut Arguments) -> Result<Vec<u8>> {
        match opcode {
            INIT => return init_out(arguments),
            LOOKUP => {
                return match self.entry(node, arguments.name()?, |_| Ok(())) {
                    Err(Errno::NOENT) => Ok(no_entry_out()),
                    outcome => outcome.map(|(_, entry)| entry),
                };
            }
            GETATTR => return self.attributes(&*self.tree.locate(node)?),
            SETATTR => return self.set_attributes(node, arguments),
            READLINK => {
                return Ok(fs::readlinkat(self.tree.locate(node)?, "", Vec::new())?.into_bytes());
            }
            STATFS => return Ok(statfs_out(&fs::fstatvfs(self.tree.locate(ROOT)?)?)),
            SYMLINK | MKNOD | MKDIR | LINK => {
                return self.make(opcode, node, arguments).map(|(_, entry)| entry);
            }
            CREATE => return self.create(node, arguments),
            OPEN | OPENDIR => {
                let flags = self.access_mode(arguments.u32()?)?;
                let file = self.tree.open_contents(node, flags)?;
                return self.tree.add_handle(node, flags, file).map(open_out);
            }
            READDIR => return self.read_directory(node, arguments),
            DESTROY => self.tree.clear(),
            FORGET => self.tree.forget(node, arguments.u64()?),
            BATCH_FORGET => {
                for _ in 0..low_u32(arguments.u64()?) {
                    self.tree.forget(arguments.u64()?, arguments.u64()?);
                }
            }
            UNLINK | RMDIR => {
                let (directory, name) = (self.tree.locate(node)?, arguments.name()?);
                let flags = if opcode == RMDIR {
                    AtFlags::REMOVEDIR
                } else {
                    AtFlags::empty()
                };
                self.tree
                    .removing(&directory, name, || fs::unlinkat(&directory, name, flags))?;
            }
            RENAME | RENAME2 => self.rename(opcode, node, arguments)?,
            RELEASE | RELEASEDIR => self.tree.release(node, arguments.u64()?),
            FSYNC | FSYNCDIR => fs::fsync(self.tree.handle(node, arguments.u64()?)?)?,
            FALLOCATE => {
                let (file, offset, size) = (
                    self.tree.handle(node, arguments.u64()?)?,
                    arguments.u64()?,
                    arguments.u64()?,
                );
                fs::fallocate(
                    file,
                    FallocateFlags::from_bits(arguments.u32()?).ok_or(Errno::NOTSUP)?,
                    offset,
                    size,
                )?;
            }
            // The guest then does without, or keeps locks to itself.
            _ => return Err(Errno::NOSYS),
        }
        Ok(Vec::new())
    }

    /// Only the access mode of the guest's open flags counts: it truncates and appends by other requests.
    fn access_mode(&self, flags: u32) -> Result<OFlags> {
        let mode = OFlags::from_bits_truncate(flags) & OFlags::RWMODE;
        if self.writable || mode == OFlags::RDONLY {
            Ok(mode)
        } else {
            Err(Errno::ROFS)
        }
    }

    fn make(
        &mut self,
        opcode: u32,
        parent: u64,
        arguments: &mut Arguments,
    ) -> Result<(u64, Vec<u8>)> {
        match opcode {
            SYMLINK => {
                let (name, target) = (arguments.name()?, arguments.string()?);
                self.entry(parent, name, |directory| {
                    fs::symlinkat(target, directory, name)
                })
            }
            MKDIR => {
                let (mode, name) = (permissions(low_u32(arguments.u64()?)), arguments.name()?);
                self.entry(parent, name, |directory| fs::mkdirat(directory, name, mode))
            }
            MKNOD => {
                let (mode, _, name) = (arguments.u32()?, arguments.skip(12)?, arguments.name()?);
                let kind = FileType::from_raw_mode(mode);
                if !matches!(
                    kind,
                    FileType::RegularFile | FileType::Fifo | FileType::Socket
                ) {
                    return Err(Errno::PERM);
                }
                self.entry(parent, name, |directory| {
                    fs::mknodat(directory, name, kind, permissions(mode), 0)
                })
            }
            _ => {
                let (source, name) = (arguments.u64()?, arguments.name()?);
                self.tree.verify(source)?;
                let (old_parent, old_name) = self.tree.location(source)?;
                let (old_directory, old_name) = (self.tree.locate(old_parent)?, old_name.to_vec());
                self.entry(parent, name, |directory| {
                    fs::linkat(old_directory, old_name, directory, name, AtFlags::empty())
                })
            }
        }
    }

    fn create(&mut self, parent: u64, arguments: &mut Arguments) -> Result<Vec<u8>> {
        let (flags, mode, _, name) = (
            arguments.u32()?,
            arguments.u32()?,
            arguments.u64()?,
            arguments.name()?,
        );
        let access = self.access_mode(flags)?;
        // With O_EXCL, nothing that is there already is followed or opened.
        let exclusive = access | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = match fs::openat(
            self.tree.locate(parent)?,
            name,
            exclusive,
            permissions(mode),
        ) {
            // The host made it after the guest found it missing. ESTALE has the guest look again, and open it.
            Err(Errno::EXIST) if flags & OFlags::EXCL.bits() == 0 => Err(Errno::STALE),
            outcome => outcome,
        }?;
        let (node, entry) = self.entry(parent, name, |_| Ok(()))?;
        let handle = self
            .tree
            .add_handle(node, access, file)
            .inspect_err(|_| self.tree.forget(node, 1))?;
        Ok([entry, open_out(handle)].concat())
    }

    fn rename(&mut self, opcode: u32, old_parent: u64, arguments: &mut Arguments) -> Result<()> {
        let new_parent = arguments.u64()?;
        let flags = RenameFlags::from_bits_retain(if opcode == RENAME2 {
            low_u32(arguments.u64()?)
        } else {
            0
        });
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL);
        }
        let (old_name, new_name) = (arguments.name()?, arguments.name()?);
        let (old, new) = (self.tree.locate(old_parent)?, self.tree.locate(new_parent)?);
        self.tree.removing(&new, new_name, || {
            fs::renameat_with(&old, old_name, &new, new_name, flags)
        })?;
        self.tree.moved(old_parent, &old, old_name);
        self.tree.moved(new_parent, &new, new_name);
        Ok(())
    }

    fn set_attributes(&mut self, node: u64, arguments: &mut Arguments) -> Result<Vec<u8>> {
        let (valid, handle, size) = (
            low_u32(arguments.u64()?),
            arguments.u64()?,
            arguments.u64()?,
        );
        let (_, atime, mtime, _) = (
            arguments.u64()?,
            arguments.u64()?,
            arguments.u64()?,
            arguments.u64()?,
        );
        let (atime_ns, mtime_ns, _, mode) = (
            arguments.u32()?,
            arguments.u32()?,
            arguments.u32()?,
            arguments.u32()?,
        );
        let file = self.tree.locate(node)?;
        if valid & SET_MODE != 0 {
            if FileType::from_raw_mode(fs::fstat(&file)?.st_mode).is_symlink() {
                return Err(Errno::NOTSUP);
            }
            // `fchmod` refuses a descriptor that is only a path, and this name follows it to the same file.
            fs::chmod(
                format!("/proc/self/fd/{}", file.as_raw_fd()),
                permissions(mode),
            )?;
        }
        match (valid & SET_SIZE != 0, valid & SET_HANDLE != 0) {
            (true, true) => fs::ftruncate(self.tree.handle(node, handle)?, size)?,
            (true, false) => fs::ftruncate(self.tree.open_contents(node, OFlags::WRONLY)?, size)?,
            (false, _) => {}
        }
        let time = |set, now, seconds: u64, nanoseconds: u32| match (valid & set, valid & now) {
            (0, _) => Timespec {
                tv_sec: 0,
                tv_nsec: fs::UTIME_OMIT,
            },
            (_, 0) => Timespec {
                tv_sec: seconds.cast_signed(),
                tv_nsec: nanoseconds.into(),
            },
            _ => Timespec {
                tv_sec: 0,
                tv_nsec: fs::UTIME_NOW,
            },
        };
        if valid & (SET_ATIME | SET_MTIME) != 0 {
            let last_access = time(SET_ATIME, SET_ATIME_NOW, atime, atime_ns);
            let last_modification = time(SET_MTIME, SET_MTIME_NOW, mtime, mtime_ns);
            fs::utimensat(
                &file,
                "",
                &Timestamps {
                    last_access,
                    last_modification,
                },
                AtFlags::EMPTY_PATH,
            )?;
        }
        self.attributes(&file)
    }

    /// The file, offset and size of a READ, a WRITE or a READDIR.
    fn transfer(
        &mut self,
        node: u64,
        arguments: &mut Arguments,
    ) -> Result<(std::sync::Arc<OwnedFd>, u64, usize)> {
        Ok((
            self.tree.handle(node, arguments.u64()?)?,
            arguments.u64()?,
            arguments.u32()? as usize,
        ))
    }

    fn read(&mut self, node: u64, arguments: &mut Arguments, reply: &mut Buffers) -> Result<()> {
        let (file, mut offset, size) = self.transfer(node, arguments)?;
        let mut room = reply.clone().take(size);
        while !room.is_empty() {
            match room.fill_from(file.as_fd(), Some(offset)).map_err(errno)? {
                0 => break,
                count => offset += reply.take(count).len() as u64,
            }
        }
        Ok(())
    }

    fn write(
        &mut self,
        node: u64,
        arguments: &mut Arguments,
        data: &mut Buffers,
    ) -> Result<Vec<u8>> {
        let (file, offset, size) = self.transfer(node, arguments)?;
        let written = data
            .take(size)
            .drain_to(file.as_fd(), Some(offset))
            .map_err(errno)?;
        Ok(fields(&[written as u64], &[]))
    }

    fn read_directory(&mut self, node: u64, arguments: &mut Arguments) -> Result<Vec<u8>> {
        let (directory, offset, size) = self.transfer(node, arguments)?;
        fs::seek(&directory, SeekFrom::Start(offset))?;
        // An entry grows by at most a third on its way to the guest, so all that one call reads will fit. The next
        // request then starts where the host's descriptor stands, which matters where offsets shift as names go.
        let (mut buffer, mut listing) = (
            vec![MaybeUninit::uninit(); size.min(1 << 16) / 4 * 3],
            Vec::new(),
        );
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let name = entry.file_name().to_bytes();
            let kind = if entry.file_type() == FileType::Unknown {
                0
            } else {
                entry.file_type().as_raw_mode() >> 12
            };
            let fixed = fields(
                &[entry.ino(), entry.next_entry_cookie()],
                &[low_u32(name.len() as u64), kind],
            );
            listing.extend(fixed.iter().chain(name));
            listing.resize(listing.len().next_multiple_of(8), 0);
            if entries.is_buffer_empty() {
                break;
            }
        }
        Ok(listing)
    }
}
