//! Tells the host's shares who uses them, and when that is over.
#![allow(unsafe_code, reason = "there is no C library to make system calls")]

use core::ffi::CStr;

use vmm_init::{calls, shares};

use crate::sys::{self, Fd, O_CLOEXEC, at, at_mut};
use crate::user::User;
use crate::wire::{Key, Settings};

// The `ioctl`s of `devices/virtio/src/share/file_system/control.rs`.
const HAND_OVER: usize = 0x4008_76e0;
const LEAVE: usize = 0x76e1;

const O_NONBLOCK: usize = 0o4000;
const AT_EMPTY_PATH: usize = 0x1000;
const AT_STATX_FORCE_SYNC: usize = 0x2000;
const STATX_BASIC_STATS: usize = 0x7ff;
const STATX_SIZE_IN_WORDS: usize = 32;

#[repr(C)]
pub struct NewOwner {
    uid: u32,
    gid: u32,
}

calls! {
    open_without_waiting(path: &CStr) = OPEN [at(path), O_NONBLOCK | O_CLOEXEC];
    set_new_owner(share: Fd, owner: &NewOwner) = IOCTL [share, HAND_OVER, at(owner)];
    announce_leaving(share: Fd) = IOCTL [share, LEAVE];
    sync_file_system(file: Fd) = SYNCFS [file];
    refresh_attributes(file: Fd, answer: &mut [u64; STATX_SIZE_IN_WORDS]) = STATX [
        file, at(c""), AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, at_mut(answer)
    ];
}

/// Makes the shares' files the command's user's. Only the root's `/etc/passwd` has its numbers, and
/// that may be a share itself.
pub fn hand_to_user(boot_settings: Settings, request: Settings) {
    let name = request.get(Key::User);
    let Some(user) = name.and_then(|name| User::find(name.to_bytes())) else {
        return;
    };
    let owner = NewOwner {
        uid: user.uid,
        gid: user.gid,
    };
    for share in shares::all(boot_settings) {
        if let Ok(root) = open_without_waiting(share.mount_point) {
            _ = set_new_owner(root, &owner);
            _ = refresh_attributes(root, &mut [0; STATX_SIZE_IN_WORDS]);
            _ = sys::close(root);
        }
    }
}

/// Waits until the host has all that was written. What went to a mapping of a file may still be on
/// its way when the process has ended.
pub fn flush(boot_settings: Settings) {
    for share in shares::all(boot_settings) {
        if !share.is_read_only
            && let Ok(root) = open_without_waiting(share.mount_point)
        {
            _ = announce_leaving(root);
            _ = sync_file_system(root);
        }
    }
}
