//! The requests that find, list, add, move and remove names.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, FileType, RawDir, RenameFlags, SeekFrom};
use rustix::io::{Errno, Result};
use zerocopy::IntoBytes;

use super::FileSystem;
use crate::share::protocol::*;
use crate::share::tree::{HandleId, Location};
use crate::share::{answers, host_file};

/// The most that one READDIR answers.
const LONGEST_LISTING: usize = 64 << 10;
/// The size of a `linux_dirent64` with the shortest name.
const SMALLEST_HOST_ENTRY: usize = 24;

/// What a listing gives for each name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    Names,
    /// Also what a LOOKUP of it would.
    Entries,
}

impl Listing {
    /// How much may be read from the host so that all of it fits in `room`. The entries with the
    /// shortest names grow the most on their way.
    fn host_size_for(self, room: usize) -> usize {
        let mut smallest = size_of::<Dirent>() + DIRENT_ALIGNMENT;
        if self == Self::Entries {
            smallest += size_of::<EntryOut>();
        }
        room / smallest * SMALLEST_HOST_ENTRY
    }
}

impl FileSystem {
    fn entry_in(&mut self, directory: &OwnedFd, location: Location) -> Result<EntryOut> {
        let file = host_file::find(directory, location.name)?;
        self.entry(location, &file)
    }

    pub fn look_up(&mut self, location: Location) -> Result<EntryOut> {
        let directory = self.tree.locate(location.parent)?;
        let file = match host_file::find(&directory, location.name) {
            Err(Errno::NOENT) => return Ok(answers::no_entry()),
            outcome => outcome?,
        };
        let entry = self.entry(location, &file)?;
        if FileType::from_raw_mode(entry.attr.mode.get()).is_file() {
            self.tree.retries.note_lookup(entry.nodeid.get(), file);
        }
        Ok(entry)
    }

    pub fn list(&mut self, node: u64, request: &ReadIn, kind: Listing) -> Result<Vec<u8>> {
        let number = request.fh.get();
        let directory = self.tree.handle(HandleId { node, number })?;
        // Nothing in an open directory may be reached once it has left the share.
        let gives_nodes = kind == Listing::Entries && self.tree.is_in_place(node);
        let device = self.tree.device(node);
        fs::seek(&directory, SeekFrom::Start(request.offset.get()))?;
        // All that one call reads will fit. The next request then starts where the host's
        // descriptor stands, which matters where offsets shift as names go.
        let room = (request.size.get() as usize).min(LONGEST_LISTING);
        let mut buffer = vec![MaybeUninit::uninit(); kind.host_size_for(room)];
        let mut entries = RawDir::new(&directory, &mut buffer);
        let mut listing = Vec::new();
        while let Some(entry) = entries.next() {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let inode = self.inode_numbers.for_guest(device, entry.ino())?;
            if kind == Listing::Entries {
                // With no node, the guest takes the name alone.
                let mut found = EntryOut::default();
                if gives_nodes && !matches!(name, b"." | b"..") {
                    let location = Location { parent: node, name };
                    found = self.entry_in(&directory, location).unwrap_or_default();
                }
                listing.extend_from_slice(found.as_bytes());
            }
            answers::list(&mut listing, &entry, inode);
            if entries.is_buffer_empty() {
                break;
            }
        }
        Ok(listing)
    }

    /// Gives node `source` another name, or its first.
    pub fn link(&mut self, location: Location, source: u64) -> Result<EntryOut> {
        let file = self.tree.locate(source)?;
        let directory = self.tree.locate(location.parent)?;
        let old_name = host_file::name_of(&file);
        let flags = AtFlags::SYMLINK_FOLLOW;
        fs::linkat(fs::CWD, old_name, &directory, location.name, flags)?;
        self.entry(location, &file)
    }

    pub fn remove(&mut self, location: Location, flags: AtFlags) -> Result<()> {
        let directory = self.tree.locate(location.parent)?;
        let victim = host_file::find(&directory, location.name);
        fs::unlinkat(&directory, location.name, flags)?;
        if let Ok(victim) = victim {
            self.tree.keep_if_nameless(victim);
        }
        Ok(())
    }

    pub fn rename(&mut self, old: Location, new: Location, flags: u32) -> Result<()> {
        let flags = RenameFlags::from_bits_retain(flags);
        // A whiteout is a device node.
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL);
        }
        let old_directory = self.tree.locate(old.parent)?;
        let new_directory = self.tree.locate(new.parent)?;
        let victim = host_file::find(&new_directory, new.name);
        fs::renameat_with(&old_directory, old.name, &new_directory, new.name, flags)?;
        if let Ok(victim) = victim {
            self.tree.keep_if_nameless(victim);
        }
        // After an exchange, both names lead to a file that has moved.
        self.tree.note_move(&old_directory, old);
        self.tree.note_move(&new_directory, new);
        Ok(())
    }
}
