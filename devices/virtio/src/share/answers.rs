//! The host's facts, as FUSE's answers.

use rustix::fs::{FileType, RawDirEntry, Stat, StatVfs};
use rustix::io::{Errno, Result};
use vmm_chipset::low_u32;
use zerocopy::IntoBytes;

use super::protocol::*;

/// How long the guest may trust a name or attributes, which is how long a change on the host may go
/// unseen.
const VALID_SECONDS: u64 = 1;

pub fn init(request: &InitIn) -> Result<InitOut> {
    const WANTED: u32 = ASYNC_READ | BIG_WRITES | AUTO_INVAL_DATA | PARALLEL_DIROPS | MAX_PAGES;
    const PAGES_IN_A_REQUEST: u16 = 256;
    const PAGE_SIZE: u32 = 4096;
    const TIME_UNIT_IN_NANOSECONDS: u32 = 1;
    if request.major.get() != MAJOR_VERSION || request.minor.get() < MINOR_VERSION {
        return Err(Errno::PROTO);
    }
    Ok(InitOut {
        major: MAJOR_VERSION.into(),
        minor: MINOR_VERSION.into(),
        max_readahead: request.max_readahead,
        flags: (request.flags.get() & WANTED).into(),
        max_write: (u32::from(PAGES_IN_A_REQUEST) * PAGE_SIZE).into(),
        time_gran: TIME_UNIT_IN_NANOSECONDS.into(),
        max_pages: PAGES_IN_A_REQUEST.into(),
        ..InitOut::default()
    })
}

fn attr(stat: &Stat) -> Attr {
    Attr {
        ino: stat.st_ino.into(),
        size: stat.st_size.cast_unsigned().into(),
        blocks: stat.st_blocks.cast_unsigned().into(),
        atime: stat.st_atime.cast_unsigned().into(),
        mtime: stat.st_mtime.cast_unsigned().into(),
        ctime: stat.st_ctime.cast_unsigned().into(),
        atimensec: low_u32(stat.st_atime_nsec).into(),
        mtimensec: low_u32(stat.st_mtime_nsec).into(),
        ctimensec: low_u32(stat.st_ctime_nsec).into(),
        mode: stat.st_mode.into(),
        nlink: low_u32(stat.st_nlink).into(),
        uid: stat.st_uid.into(),
        gid: stat.st_gid.into(),
        rdev: low_u32(stat.st_rdev).into(),
        blksize: low_u32(stat.st_blksize.cast_unsigned()).into(),
        ..Attr::default()
    }
}

pub fn attributes(stat: &Stat) -> AttrOut {
    AttrOut {
        attr_valid: VALID_SECONDS.into(),
        attr: attr(stat),
        ..AttrOut::default()
    }
}

pub fn entry(node: u64, stat: &Stat) -> EntryOut {
    EntryOut {
        nodeid: node.into(),
        entry_valid: VALID_SECONDS.into(),
        attr_valid: VALID_SECONDS.into(),
        attr: attr(stat),
        ..EntryOut::default()
    }
}

/// Says that a name does not exist, in the form that the guest may cache.
pub fn no_entry() -> EntryOut {
    EntryOut {
        entry_valid: VALID_SECONDS.into(),
        ..EntryOut::default()
    }
}

/// The guest keeps a file's cached pages until it sees its size or time change.
pub fn opened(handle: u64) -> OpenOut {
    OpenOut {
        fh: handle.into(),
        open_flags: FOPEN_KEEP_CACHE.into(),
        ..OpenOut::default()
    }
}

pub fn written(size: usize) -> WriteOut {
    WriteOut {
        size: low_u32(size as u64).into(),
        ..WriteOut::default()
    }
}

pub fn file_system(stat: &StatVfs) -> Kstatfs {
    Kstatfs {
        blocks: stat.f_blocks.into(),
        bfree: stat.f_bfree.into(),
        bavail: stat.f_bavail.into(),
        files: stat.f_files.into(),
        ffree: stat.f_ffree.into(),
        bsize: low_u32(stat.f_bsize).into(),
        namelen: low_u32(stat.f_namemax).into(),
        frsize: low_u32(stat.f_frsize).into(),
        ..Kstatfs::default()
    }
}

/// Adds an entry to the answer to READDIR.
pub fn list(listing: &mut Vec<u8>, entry: &RawDirEntry) {
    /// A `DT_` number is the type's bits of a mode, moved down this far.
    const TYPE_SHIFT: u32 = 12;
    let name = entry.file_name().to_bytes();
    let file_type = match entry.file_type() {
        FileType::Unknown => libc::DT_UNKNOWN.into(),
        known => known.as_raw_mode() >> TYPE_SHIFT,
    };
    let dirent = Dirent {
        ino: entry.ino().into(),
        off: entry.next_entry_cookie().into(),
        namelen: low_u32(name.len() as u64).into(),
        r#type: file_type.into(),
    };
    listing.extend_from_slice(dirent.as_bytes());
    listing.extend_from_slice(name);
    listing.resize(listing.len().next_multiple_of(DIRENT_ALIGNMENT), 0);
}
