//! Tells a file from an earlier one that had its inode number.
//!
//! The handle that a filesystem gives a file for NFS is made to do that. A time of birth would not
//! do: it is coarse, and an overlay changes it when the file is first written.
#![allow(unsafe_code, reason = "rustix lacks name_to_handle_at")]

use std::collections::HashMap;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs;

use crate::share::host_file::Status;
use crate::share::saved::FileId;

const MAX_HANDLE_SIZE: u32 = 128;
/// Since Linux 6.5, this asks for a handle that need only identify, which an overlay has too.
const AT_HANDLE_FID: libc::c_int = 0x200;

/// `struct file_handle`.
#[repr(C)]
struct FileHandle {
    handle_bytes: u32,
    handle_type: i32,
    f_handle: [u8; MAX_HANDLE_SIZE as usize],
}

/// FNV-1a. Snapshots hold the result, so it must never change.
fn digest(bytes: &[u8]) -> u64 {
    const OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
    const PRIME: u64 = 0x100_0000_01b3;
    bytes.iter().fold(OFFSET_BASIS, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(PRIME)
    })
}

fn digest_of_handle(file: &OwnedFd, flags: libc::c_int) -> Option<u64> {
    let mut handle = FileHandle {
        handle_bytes: MAX_HANDLE_SIZE,
        handle_type: 0,
        f_handle: [0; _],
    };
    let mut mount_id: libc::c_int = 0;
    // SAFETY: the path is a C string, the handle has as much room as it says, and the call keeps
    // none of the pointers.
    let result = unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            file.as_raw_fd(),
            c"".as_ptr(),
            &raw mut handle,
            &raw mut mount_id,
            flags | libc::AT_EMPTY_PATH,
        )
    };
    if result != 0 {
        return None;
    }
    let bytes = handle.f_handle.get(..handle.handle_bytes as usize)?;
    Some(digest(bytes))
}

/// FUSE makes its handles of numbers that last only while a file is cached.
fn has_lasting_handles(file: &OwnedFd) -> bool {
    fs::fstatfs(file).is_ok_and(|file_system| file_system.f_type != libc::FUSE_SUPER_MAGIC)
}

#[derive(Default)]
pub struct Generations {
    /// Whether each of the host's devices has handles that last.
    devices: HashMap<u64, bool>,
}

impl Generations {
    pub fn identify(&mut self, file: &OwnedFd, status: &Status) -> FileId {
        let device = self.devices.entry(status.device());
        let mut generation = None;
        if *device.or_insert_with(|| has_lasting_handles(file)) {
            generation =
                digest_of_handle(file, 0).or_else(|| digest_of_handle(file, AT_HANDLE_FID));
        }
        FileId {
            identity: status.identity(),
            generation,
        }
    }
}

impl FileId {
    /// Whether nothing tells the two apart.
    pub fn may_be(&self, other: &Self) -> bool {
        let generations = self.generation.zip(other.generation);
        self.identity == other.identity && generations.is_none_or(|(one, two)| one == two)
    }
}
