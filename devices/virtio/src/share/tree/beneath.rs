//! Walks paths beneath a directory, with the kernel refusing every symbolic link.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::fs::{self, FileType, Mode, OFlags, RawDir, ResolveFlags};
use rustix::io::{Errno, Result};

const PATH_MAX: usize = 4096;
// What bounds the time and the memory of a search.
const MOST_ENTRIES: usize = 1 << 15;
const MOST_WAITING_DIRECTORIES: usize = 1 << 12;
const LONGEST_FOUND_PATH: usize = 1024;

fn open_short(directory: &OwnedFd, path: &[u8], flags: OFlags) -> Result<OwnedFd> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    fs::openat2(directory, path, flags, Mode::empty(), resolve)
}

/// Opens a relative path, which may be longer than one call takes.
pub fn open(directory: &OwnedFd, mut path: &[u8], flags: OFlags) -> Result<OwnedFd> {
    let mut reached = None;
    while path.len() >= PATH_MAX {
        let slash = path[..PATH_MAX].iter().rposition(|&byte| byte == b'/');
        let slash = slash.ok_or(Errno::NAMETOOLONG)?;
        let start = reached.as_ref().unwrap_or(directory);
        reached = Some(open_short(start, &path[..slash], OFlags::PATH)?);
        path = &path[slash + 1..];
    }
    open_short(reached.as_ref().unwrap_or(directory), path, flags)
}

/// Looks for an entry with this inode number, nearest first, and returns its path.
pub fn search(
    top: &OwnedFd,
    inode: u64,
    mut is_it: impl FnMut(OwnedFd) -> bool,
) -> Option<Vec<u8>> {
    let mut waiting = VecDeque::from([b".".to_vec()]);
    let mut budget = MOST_ENTRIES;
    let mut buffer = vec![MaybeUninit::uninit(); 32 << 10];
    while let Some(path) = waiting.pop_front() {
        let Ok(directory) = open_short(top, &path, OFlags::RDONLY | OFlags::DIRECTORY) else {
            continue;
        };
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(Ok(entry)) = entries.next() {
            budget = budget.checked_sub(1)?;
            let name = entry.file_name().to_bytes();
            if matches!(name, b"." | b"..") || path.len() + name.len() >= LONGEST_FOUND_PATH {
                continue;
            }
            let below = || [&path, b"/".as_slice(), name].concat();
            if entry.ino() == inode
                && let Ok(file) = open_short(&directory, name, OFlags::PATH)
                && is_it(file)
            {
                return Some(below());
            }
            let may_be_directory =
                matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
            if may_be_directory && waiting.len() < MOST_WAITING_DIRECTORIES {
                waiting.push_back(below());
            }
        }
    }
    None
}
