//! What each FUSE request does to the host's files.
//!
//! The guest checks permissions, and the host's kernel checks those of the monitor's user. No
//! set-ID bit, no device node and no extended attribute that gives privileges reaches the host.

mod attributes;
mod contents;
mod control;
mod creation;
mod names;
mod xattrs;

use std::os::fd::OwnedFd;

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Result;
use zerocopy::little_endian::U32;

pub use self::names::Listing;
pub use self::xattrs::XATTR_SIZE_MAX;
use super::answers;
use super::arguments::Arguments;
use super::directory::Directory;
use super::host_file::Status;
use super::inode_numbers::InodeNumbers;
use super::options::{Owner, ShareOptions};
use super::owners::{Owned, Owners};
use super::protocol::*;
use super::saved;
use super::tree::{Location, Tree};

/// The bits of a mode that reach the host: the permissions and the sticky bit.
fn permissions(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o1777)
}

/// Whether the guest's `sync` commits the host's filesystem to its disk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum HostSync {
    /// The guest has changed nothing since the last.
    Needless,
    Due,
    /// The guest is ending, and only wants its writes to have arrived.
    Waived,
}

/// A shared directory, as the guest may use it.
pub struct FileSystem {
    tree: Tree,
    owners: Owners,
    inode_numbers: InodeNumbers,
    writable: bool,
    is_lone_file: bool,
    /// Whether the guest keeps its cache right when it writes past it, as Linux does since 6.6.
    appends_directly: bool,
    host_sync: HostSync,
    /// The user of the guest that has made the request at hand.
    caller: Owner,
}

impl FileSystem {
    pub fn new(directory: &Directory, options: &ShareOptions) -> Result<Self> {
        let tree = Tree::new(directory.descriptor())?;
        Ok(Self {
            inode_numbers: InodeNumbers::new(tree.device(ROOT)),
            tree,
            owners: Owners::new(options.owner),
            writable: options.writable,
            is_lone_file: directory.is_lone_file(),
            appends_directly: false,
            host_sync: HostSync::Needless,
            caller: Owner::default(),
        })
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn is_lone_file(&self) -> bool {
        self.is_lone_file
    }

    /// Notes who makes the request that follows.
    pub fn begin_request(&mut self, header: &InHeader) {
        self.tree.retries.begin_request(header.pid.get());
        self.caller = Owner {
            uid: header.uid.get(),
            gid: header.gid.get(),
        };
    }

    pub fn mount(&mut self, arguments: &mut Arguments) -> Result<InitOut> {
        let request: InitIn = arguments.read()?;
        let mut flags2 = 0;
        if request.flags.get() & INIT_EXT != 0 {
            flags2 = arguments.read::<U32>()?.get();
        }
        let answer = answers::init(&request, flags2)?;
        self.appends_directly = flags2 & DIRECT_IO_ALLOW_MMAP != 0;
        Ok(answer)
    }

    pub fn unmount(&mut self) {
        self.tree.clear();
    }

    pub fn describe(&mut self, node: u64) -> Result<Kstatfs> {
        let stat = fs::fstatvfs(self.tree.locate_to_read(node)?)?;
        Ok(answers::file_system(&stat))
    }

    /// Notes that the guest is about to change something.
    pub fn note_change(&mut self) {
        if self.host_sync == HostSync::Needless {
            self.host_sync = HostSync::Due;
        }
    }

    pub fn sync_all(&mut self) -> Result<()> {
        if self.host_sync == HostSync::Due {
            fs::syncfs(self.tree.open_contents(ROOT, OFlags::RDONLY)?)?;
            self.host_sync = HostSync::Needless;
        }
        Ok(())
    }

    pub fn forget(&mut self, node: u64, count: u64) {
        if let Some(removed) = self.tree.forget(node, count) {
            self.owners.note_removal(removed);
        }
    }

    fn owned<'a>(&self, node: u64, file: &'a OwnedFd, status: &'a Status) -> Owned<'a> {
        let id = self.tree.id(node);
        Owned { file, status, id }
    }

    /// A node's attributes as the guest is to see them, and is taken to have from now on.
    fn tell(&mut self, node: u64, file: &OwnedFd, status: &Status) -> Result<fs::Statx> {
        let owner = self.owners.of(&self.owned(node, file, status));
        let mut seen = status.0;
        seen.stx_uid = owner.uid;
        seen.stx_gid = owner.gid;
        seen.stx_ino = self
            .inode_numbers
            .for_guest(status.device(), seen.stx_ino)?;
        self.tree.cache(node).note_answer(status);
        Ok(seen)
    }

    /// Gives the guest a reference to a file.
    fn entry(&mut self, location: Location, file: &OwnedFd) -> Result<EntryOut> {
        let status = Status::of(file)?;
        let node = self.tree.add_reference(location, file, &status)?;
        self.entry_of(node, file, &status)
    }

    /// The answer that hands a new reference over.
    fn entry_of(&mut self, node: u64, file: &OwnedFd, status: &Status) -> Result<EntryOut> {
        match self.tell(node, file, status) {
            Ok(seen) if self.tree.is_crowded() => Ok(answers::fleeting_entry(node, &seen)),
            Ok(seen) => Ok(answers::entry(node, &seen)),
            Err(error) => {
                // The guest never hears of this reference, and so would never forget it.
                self.forget(node, 1);
                Err(error)
            }
        }
    }

    pub fn save(&self) -> saved::State {
        saved::State {
            limiters: [],
            share: self.tree.save(),
            owners: self.owners.save(),
            inode_ranges: self.inode_numbers.save(),
            appends_directly: self.appends_directly,
        }
    }

    pub fn restore(&mut self, state: saved::State) {
        self.tree.restore(state.share);
        self.owners.restore(state.owners);
        self.inode_numbers.restore(state.inode_ranges);
        self.appends_directly = state.appends_directly;
        if self.writable {
            // What it wrote before it was saved may not be on the disk yet.
            self.note_change();
        }
    }
}
