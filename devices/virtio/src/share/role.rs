//! What a share's thread may ask of the host.

use std::os::fd::BorrowedFd;

use libc::*;
use vmm_confine::Role;

const READING: &[c_long] = &[
    SYS_open,
    SYS_openat,
    SYS_openat2,
    SYS_newfstatat,
    SYS_statx,
    SYS_fstatfs,
    SYS_getdents64,
    SYS_readlinkat,
    SYS_name_to_handle_at,
    SYS_getxattr,
    SYS_listxattr,
];

const CHANGING: &[c_long] = &[
    SYS_mkdirat,
    SYS_mknodat,
    SYS_symlinkat,
    SYS_linkat,
    SYS_unlinkat,
    SYS_renameat,
    SYS_renameat2,
    SYS_ftruncate,
    SYS_chmod,
    SYS_fchmod,
    SYS_fchmodat,
    SYS_fchownat,
    SYS_utimensat,
    SYS_setxattr,
    SYS_removexattr,
    SYS_copy_file_range,
    SYS_syncfs,
];

pub fn read_only(directory: BorrowedFd) -> Role {
    Role::worker().allow(READING).read_only_beneath(directory)
}

pub fn writable(directory: BorrowedFd) -> Role {
    Role::worker()
        .allow(READING)
        .allow(CHANGING)
        .read_write_beneath(directory)
}
