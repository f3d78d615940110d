//! Whom a file belongs to in the guest.
//!
//! The monitor's user and group stand for the share's owner, and all other numbers are the same on
//! both sides. Where the host does not let the monitor give a file away, the file stays the
//! monitor's, and an extended attribute records its owner in the guest. What cannot carry one, such
//! as a symbolic link, has its owner remembered here.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, Gid, Mode, Uid, XattrFlags};
use rustix::io::{Errno, Result};
use rustix::process::{getegid, geteuid};

use super::host_file::{self, Status};
use super::options::Owner;
use super::saved::{self, FileId};
use super::xattr_names;

const MAX_REMEMBERED: usize = 1 << 16;
/// To `chown`, this number means no change.
const NO_ID: u32 = u32::MAX;

/// A file, with all that tells its owner.
pub struct Owned<'a> {
    pub file: &'a OwnedFd,
    pub status: &'a Status,
    pub id: FileId,
}

fn read_record(file: &OwnedFd) -> Option<Owner> {
    let mut buffer = [0; "4294967295:4294967295".len()];
    let length = fs::getxattr(host_file::name_of(file), xattr_names::OWNER, &mut buffer).ok()?;
    let (uid, gid) = str::from_utf8(&buffer[..length]).ok()?.split_once(':')?;
    Some(Owner {
        uid: uid.parse().ok()?,
        gid: gid.parse().ok()?,
    })
}

/// Writes a file's record, or removes it.
fn write_record(owned: &Owned, owner: Option<Owner>) -> Result<()> {
    let path = host_file::name_of(owned.file);
    let write = || match owner {
        Some(Owner { uid, gid }) => {
            let record = format!("{uid}:{gid}");
            fs::setxattr(
                &path,
                xattr_names::OWNER,
                record.as_bytes(),
                XattrFlags::empty(),
            )
        }
        None => fs::removexattr(&path, xattr_names::OWNER),
    };
    match write() {
        Err(Errno::ACCESS) => {}
        outcome => return outcome,
    }
    // It takes the permission to write, which `chown` does not.
    let mode = owned.status.mode();
    host_file::set_mode(owned.file, mode | Mode::WUSR)?;
    let outcome = write();
    host_file::set_mode(owned.file, mode)?;
    outcome
}

pub struct Owners {
    monitor: Owner,
    /// The share's owner, unless the guest has handed it to another.
    configured: Owner,
    handed_to: Option<Owner>,
    remembered: BTreeMap<FileId, Owner>,
}

impl Owners {
    pub fn new(configured: Owner) -> Self {
        Self {
            monitor: Owner {
                uid: geteuid().as_raw(),
                gid: getegid().as_raw(),
            },
            configured,
            handed_to: None,
            remembered: BTreeMap::new(),
        }
    }

    /// Whom the monitor's own files belong to.
    pub fn of_share(&self) -> Owner {
        self.handed_to.unwrap_or(self.configured)
    }

    pub fn hand_share_to(&mut self, owner: Owner) {
        self.handed_to = Some(owner);
    }

    fn in_guest(&self, on_host: Owner) -> Owner {
        replace(on_host, self.monitor, self.of_share())
    }

    fn on_host(&self, in_guest: Owner) -> Owner {
        replace(in_guest, self.of_share(), self.monitor)
    }

    fn is_the_monitors(&self, status: &Status) -> bool {
        status.0.stx_uid == self.monitor.uid
    }

    fn recorded(&self, owned: &Owned) -> Option<Owner> {
        if !self.is_the_monitors(owned.status) {
            return None;
        }
        let remembered = self.remembered.get(&owned.id).copied();
        remembered.or_else(|| read_record(owned.file))
    }

    pub fn of(&self, owned: &Owned) -> Owner {
        let on_host = Owner {
            uid: owned.status.0.stx_uid,
            gid: owned.status.0.stx_gid,
        };
        self.recorded(owned).unwrap_or(self.in_guest(on_host))
    }

    pub fn set(&mut self, owned: &Owned, owner: Owner) -> Result<()> {
        let on_host = self.on_host(owner);
        if on_host.uid == NO_ID || on_host.gid == NO_ID {
            return Err(Errno::INVAL);
        }
        // The monitor's own numbers are taken, unless they are the share's owner's too.
        let needs_record = self.in_guest(on_host) != owner;
        let target = if needs_record { self.monitor } else { on_host };
        let uid = Some(Uid::from_raw(target.uid));
        let gid = Some(Gid::from_raw(target.gid));
        match fs::chownat(owned.file, c"", uid, gid, AtFlags::EMPTY_PATH) {
            Ok(()) if !needs_record => {
                self.erase_record(owned);
                Ok(())
            }
            Ok(()) => self.record(owned, owner),
            // A user namespace gives EINVAL for a number that it lacks.
            Err(Errno::PERM | Errno::INVAL) if self.is_the_monitors(owned.status) => {
                self.record(owned, owner)
            }
            Err(error) => Err(error),
        }
    }

    fn record(&mut self, owned: &Owned, owner: Owner) -> Result<()> {
        let is_written = write_record(owned, Some(owner)).is_ok();
        if is_written && owned.status.mode().contains(Mode::RUSR) {
            self.remembered.remove(&owned.id);
            return Ok(());
        }
        self.remember(owned.id, owner)
    }

    fn erase_record(&mut self, owned: &Owned) {
        if self.recorded(owned).is_some() {
            self.remembered.remove(&owned.id);
            _ = write_record(owned, None);
        }
    }

    fn remember(&mut self, id: FileId, owner: Owner) -> Result<()> {
        if self.remembered.len() >= MAX_REMEMBERED && !self.remembered.contains_key(&id) {
            return Err(Errno::NOSPC);
        }
        self.remembered.insert(id, owner);
        Ok(())
    }

    /// Comes before a change of mode, after which the monitor may be unable to read the record.
    pub fn prepare_for_mode(&mut self, owned: &Owned, mode: Mode) {
        if !mode.contains(Mode::RUSR)
            && let Some(owner) = self.recorded(owned)
        {
            _ = self.remember(owned.id, owner);
        }
    }

    /// A file has lost its last name.
    pub fn note_removal(&mut self, id: FileId) {
        self.remembered.remove(&id);
    }

    pub fn save(&self) -> saved::Owners {
        let remembered = self.remembered.iter();
        saved::Owners {
            handed_to: self.handed_to.map(|owner| (owner.uid, owner.gid)),
            remembered: remembered
                .map(|(&id, owner)| (id, owner.uid, owner.gid))
                .collect(),
        }
    }

    pub fn restore(&mut self, state: saved::Owners) {
        self.handed_to = state.handed_to.map(|(uid, gid)| Owner { uid, gid });
        let remembered = state.remembered.into_iter();
        self.remembered = remembered
            .map(|(id, uid, gid)| (id, Owner { uid, gid }))
            .collect();
    }
}

/// `owner`, with `new`'s user if it has `old`'s, and likewise for the group.
fn replace(mut owner: Owner, old: Owner, new: Owner) -> Owner {
    if owner.uid == old.uid {
        owner.uid = new.uid;
    }
    if owner.gid == old.gid {
        owner.gid = new.gid;
    }
    owner
}
