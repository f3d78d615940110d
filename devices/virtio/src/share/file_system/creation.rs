//! The requests that make files.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, FileType, Mode, OFlags};
use rustix::io::{Errno, Result};

use super::{FileSystem, permissions};
use crate::share::host_file::{self, Status};
use crate::share::options::Owner;
use crate::share::protocol::*;
use crate::share::tree::Location;

const ROOT_USER: u32 = 0;

/// A file that is about to be made.
struct Plan<'a> {
    location: Location<'a>,
    directory: Arc<OwnedFd>,
    owner: Owner,
    mode: Mode,
    /// The bits of the mode that it must have, whatever the monitor's own umask.
    required_bits: Mode,
}

fn has_default_acl(directory: &OwnedFd) -> bool {
    fs::getxattr_query(host_file::name_of(directory), "system.posix_acl_default").is_ok()
}

impl FileSystem {
    fn plan<'a>(&mut self, location: Location<'a>, mode: u32, umask: u32) -> Result<Plan<'a>> {
        let directory = self.tree.locate(location.parent)?;
        let mut plan = Plan {
            location,
            owner: self.owner_of_new_file(location.parent, &directory)?,
            mode: permissions(mode),
            required_bits: Mode::empty(),
            directory,
        };
        // A default ACL takes the place of every umask.
        if !has_default_acl(&plan.directory) {
            plan.mode = permissions(mode & !umask);
            plan.required_bits = plan.mode;
        }
        Ok(plan)
    }

    fn owner_of_new_file(&self, parent: u64, directory: &OwnedFd) -> Result<Owner> {
        let mut owner = self.caller;
        // Root sets the place up for the share's owner, who must be able to work there.
        if owner.uid == ROOT_USER && self.owners.of_share().uid != ROOT_USER {
            owner = self.owners.of_share();
        }
        let status = Status::of(directory)?;
        if status.mode().contains(Mode::SGID) {
            owner.gid = self.owners.of(&self.owned(parent, directory, &status)).gid;
        }
        Ok(owner)
    }

    /// Gives a new file its mode and its owner, and the guest a reference to it. It stands even if
    /// the host's filesystem has no modes or owners.
    fn finish(&mut self, plan: &Plan, file: &OwnedFd) -> Result<EntryOut> {
        let mut status = Status::of(file)?;
        let node = self.tree.add_reference(plan.location, file, &status)?;
        if !status.mode().contains(plan.required_bits) {
            _ = host_file::set_mode(file, status.mode() | plan.required_bits);
            status = Status::of(file).unwrap_or(status);
        }
        let owned = self.owned(node, file, &status);
        if self.owners.of(&owned) != plan.owner {
            _ = self.owners.set(&owned, plan.owner);
            status = Status::of(file).unwrap_or(status);
        }
        self.entry_of(node, file, &status)
    }

    /// The same for a call that returns no descriptor.
    fn finish_by_name(&mut self, plan: &Plan, file_type: FileType) -> Result<EntryOut> {
        let file = host_file::find(&plan.directory, plan.location.name)?;
        if Status::of(&file)?.file_type() != file_type {
            // Another writer has taken the name since.
            return Err(Errno::EXIST);
        }
        self.finish(plan, &file)
    }

    pub fn make_symlink(&mut self, location: Location, target: &[u8]) -> Result<EntryOut> {
        let plan = self.plan(location, 0, 0)?;
        fs::symlinkat(target, &plan.directory, location.name)?;
        self.finish_by_name(&plan, FileType::Symlink)
    }

    pub fn make_directory(&mut self, location: Location, request: &MkdirIn) -> Result<EntryOut> {
        let plan = self.plan(location, request.mode.get(), request.umask.get())?;
        fs::mkdirat(&plan.directory, location.name, plan.mode)?;
        self.finish_by_name(&plan, FileType::Directory)
    }

    pub fn make_node(&mut self, location: Location, request: &MknodIn) -> Result<EntryOut> {
        let file_type = FileType::from_raw_mode(request.mode.get());
        if !matches!(
            file_type,
            FileType::RegularFile | FileType::Fifo | FileType::Socket
        ) {
            return Err(Errno::PERM);
        }
        let plan = self.plan(location, request.mode.get(), request.umask.get())?;
        fs::mknodat(&plan.directory, location.name, file_type, plan.mode, 0)?;
        self.finish_by_name(&plan, file_type)
    }

    pub fn create(
        &mut self,
        location: Location,
        request: &CreateIn,
    ) -> Result<(EntryOut, OpenOut)> {
        let guests_flags = OFlags::from_bits_truncate(request.flags.get());
        let access = self.access_mode(guests_flags)?;
        self.tree.check_room_for_handle()?;
        let plan = self.plan(location, request.mode.get(), request.umask.get())?;
        // With O_EXCL, nothing that is there already is followed or opened.
        let flags = access | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = match fs::openat(&plan.directory, location.name, flags, plan.mode) {
            // The host made it after the guest found it missing. ESTALE has the guest look again,
            // and open it.
            Err(Errno::EXIST) if !guests_flags.contains(OFlags::EXCL) => {
                // No node has this number.
                self.tree.retries.refuse(0);
                return Err(Errno::STALE);
            }
            outcome => Arc::new(outcome?),
        };
        let entry = self.finish(&plan, &file)?;
        let opened = self.hand_out(entry.nodeid.get(), file, guests_flags, 0);
        Ok((entry, opened))
    }

    /// Serves `O_TMPFILE`.
    pub fn create_nameless(
        &mut self,
        parent: u64,
        request: &CreateIn,
    ) -> Result<(EntryOut, OpenOut)> {
        let guests_flags = OFlags::from_bits_truncate(request.flags.get());
        let access = self.access_mode(guests_flags)?;
        self.tree.check_room_for_handle()?;
        let nowhere = Location { parent, name: b"" };
        let plan = self.plan(nowhere, request.mode.get(), request.umask.get())?;
        let flags = access | (guests_flags & OFlags::EXCL) | OFlags::TMPFILE | OFlags::CLOEXEC;
        let file = Arc::new(fs::openat(&plan.directory, c".", flags, plan.mode)?);
        let entry = self.finish(&plan, &file)?;
        // A descriptor that is open for writing would keep the host from running the file later.
        if let Ok(path) = host_file::reopen(&file, OFlags::PATH) {
            self.tree.keep_if_nameless(path);
        }
        let opened = self.hand_out(entry.nodeid.get(), file, guests_flags, 0);
        Ok((entry, opened))
    }
}
