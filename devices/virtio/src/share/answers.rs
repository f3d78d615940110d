//! The host's facts, as FUSE's answers.

use rustix::fs::{self, FileType, RawDirEntry, StatVfs, StatxFlags};
use rustix::io::{Errno, Result};
use vmm_chipset::low_u32;
use zerocopy::IntoBytes;

use super::protocol::*;

/// How long the guest may trust a name or attributes, which is how long a change on the host may go
/// unseen.
const VALID_SECONDS: u64 = 1;

/// `flags2` are the guest's further flags.
pub fn init(request: &InitIn, flags2: u32) -> Result<InitOut> {
    const WANTED: u32 = ASYNC_READ
        | ATOMIC_O_TRUNC
        | BIG_WRITES
        | DONT_MASK
        | AUTO_INVAL_DATA
        | DO_READDIRPLUS
        | READDIRPLUS_AUTO
        | PARALLEL_DIROPS
        | MAX_PAGES
        | CACHE_SYMLINKS
        | HANDLE_KILLPRIV_V2
        | INIT_EXT;
    const PAGES_IN_A_REQUEST: u16 = 256;
    const PAGE_SIZE: u32 = 4096;
    const TIME_UNIT_IN_NANOSECONDS: u32 = 1;
    if request.major.get() != MAJOR_VERSION || request.minor.get() < OLDEST_MINOR_VERSION {
        return Err(Errno::PROTO);
    }
    Ok(InitOut {
        major: MAJOR_VERSION.into(),
        minor: request.minor.get().min(MINOR_VERSION).into(),
        max_readahead: request.max_readahead,
        flags: (request.flags.get() & WANTED).into(),
        flags2: (flags2 & DIRECT_IO_ALLOW_MMAP).into(),
        max_write: (u32::from(PAGES_IN_A_REQUEST) * PAGE_SIZE).into(),
        time_gran: TIME_UNIT_IN_NANOSECONDS.into(),
        max_pages: PAGES_IN_A_REQUEST.into(),
        ..InitOut::default()
    })
}

fn attr(stat: &fs::Statx) -> Attr {
    let rdev = fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor);
    Attr {
        ino: stat.stx_ino.into(),
        size: stat.stx_size.into(),
        blocks: stat.stx_blocks.into(),
        atime: stat.stx_atime.tv_sec.cast_unsigned().into(),
        mtime: stat.stx_mtime.tv_sec.cast_unsigned().into(),
        ctime: stat.stx_ctime.tv_sec.cast_unsigned().into(),
        atimensec: stat.stx_atime.tv_nsec.into(),
        mtimensec: stat.stx_mtime.tv_nsec.into(),
        ctimensec: stat.stx_ctime.tv_nsec.into(),
        mode: u32::from(stat.stx_mode).into(),
        nlink: stat.stx_nlink.into(),
        uid: stat.stx_uid.into(),
        gid: stat.stx_gid.into(),
        rdev: low_u32(rdev).into(),
        blksize: stat.stx_blksize.into(),
        ..Attr::default()
    }
}

pub fn attributes(stat: &fs::Statx) -> AttrOut {
    AttrOut {
        attr_valid: VALID_SECONDS.into(),
        attr: attr(stat),
        ..AttrOut::default()
    }
}

fn time(time: fs::StatxTimestamp) -> SxTime {
    SxTime {
        tv_sec: time.tv_sec.cast_unsigned().into(),
        tv_nsec: time.tv_nsec.into(),
        ..SxTime::default()
    }
}

/// The attributes with the time of birth, if the host has one.
pub fn attributes_with_birth(stat: &fs::Statx) -> StatxOut {
    let mask = StatxFlags::BASIC_STATS.bits() | (stat.stx_mask & StatxFlags::BTIME.bits());
    let stat = Statx {
        mask: mask.into(),
        blksize: stat.stx_blksize.into(),
        nlink: stat.stx_nlink.into(),
        uid: stat.stx_uid.into(),
        gid: stat.stx_gid.into(),
        mode: stat.stx_mode.into(),
        ino: stat.stx_ino.into(),
        size: stat.stx_size.into(),
        blocks: stat.stx_blocks.into(),
        atime: time(stat.stx_atime),
        btime: time(stat.stx_btime),
        ctime: time(stat.stx_ctime),
        mtime: time(stat.stx_mtime),
        rdev_major: stat.stx_rdev_major.into(),
        rdev_minor: stat.stx_rdev_minor.into(),
        ..Statx::default()
    };
    StatxOut {
        attr_valid: VALID_SECONDS.into(),
        stat,
        ..StatxOut::default()
    }
}

pub fn entry(node: u64, stat: &fs::Statx) -> EntryOut {
    EntryOut {
        nodeid: node.into(),
        entry_valid: VALID_SECONDS.into(),
        attr_valid: VALID_SECONDS.into(),
        attr: attr(stat),
        ..EntryOut::default()
    }
}

/// An entry that the guest forgets as soon as it stops using it.
pub fn fleeting_entry(node: u64, stat: &fs::Statx) -> EntryOut {
    EntryOut {
        entry_valid: 0.into(),
        ..entry(node, stat)
    }
}

/// Says that a name does not exist, in the form that the guest may cache.
pub fn no_entry() -> EntryOut {
    EntryOut {
        entry_valid: VALID_SECONDS.into(),
        ..EntryOut::default()
    }
}

pub fn opened(handle: u64, open_flags: u32) -> OpenOut {
    OpenOut {
        fh: handle.into(),
        open_flags: open_flags.into(),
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

/// Answers a request for an extended attribute's value, or for the list of names.
pub fn value_or_its_size(request: &GetxattrIn, value: Vec<u8>) -> Result<Vec<u8>> {
    match request.size.get() as usize {
        0 => {
            let answer = GetxattrOut {
                size: low_u32(value.len() as u64).into(),
                ..GetxattrOut::default()
            };
            Ok(answer.as_bytes().to_vec())
        }
        room if room < value.len() => Err(Errno::RANGE),
        _ => Ok(value),
    }
}

/// Adds an entry to the answer to READDIR, with the inode number that the guest knows it by.
pub fn list(listing: &mut Vec<u8>, entry: &RawDirEntry, inode: u64) {
    /// A `DT_` number is the type's bits of a mode, moved down this far.
    const TYPE_SHIFT: u32 = 12;
    let name = entry.file_name().to_bytes();
    let file_type = match entry.file_type() {
        FileType::Unknown => libc::DT_UNKNOWN.into(),
        known => known.as_raw_mode() >> TYPE_SHIFT,
    };
    let dirent = Dirent {
        ino: inode.into(),
        off: entry.next_entry_cookie().into(),
        namelen: low_u32(name.len() as u64).into(),
        r#type: file_type.into(),
    };
    listing.extend_from_slice(dirent.as_bytes());
    listing.extend_from_slice(name);
    listing.resize(listing.len().next_multiple_of(DIRENT_ALIGNMENT), 0);
}
