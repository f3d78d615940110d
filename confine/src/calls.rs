//! The system calls of each role. Any other call ends the process.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch, sock_filter,
};

use crate::Role;

/// Memory, locks, time, signals, and I/O on descriptors that are open.
#[rustfmt::skip]
const EVERYONE: &[c_long] = &[
    SYS_futex, SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_pread64, SYS_pwrite64, SYS_preadv, SYS_pwritev,
    SYS_preadv2, SYS_pwritev2, SYS_lseek, SYS_close, SYS_fstat, SYS_fsync, SYS_fdatasync, SYS_fallocate, SYS_msync,
    SYS_sendto, SYS_recvfrom, SYS_sendmsg, SYS_recvmsg, SYS_shutdown, SYS_poll, SYS_ppoll, SYS_epoll_wait,
    SYS_epoll_pwait, SYS_epoll_ctl, SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise, SYS_getrandom, SYS_clock_gettime,
    SYS_gettimeofday, SYS_clock_nanosleep, SYS_sched_yield, SYS_sched_getaffinity, SYS_restart_syscall,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sigaltstack, SYS_getpid, SYS_gettid, SYS_exit,
    SYS_exit_group, SYS_rseq, SYS_set_robust_list,
];

/// What the C library or a destructor may try and can do without. Unless the role has them, they fail.
const REFUSED: &[c_long] = &[
    SYS_clone3,
    SYS_open,
    SYS_openat,
    SYS_statx,
    SYS_newfstatat,
    SYS_readlink,
    SYS_getcwd,
    SYS_unlink,
];

#[rustfmt::skip]
const SHARE: &[c_long] = &[
    SYS_open, SYS_openat, SYS_openat2, SYS_newfstatat, SYS_statx, SYS_fstatfs, SYS_getdents64, SYS_readlinkat,
];
#[rustfmt::skip]
const WRITABLE_SHARE: &[c_long] = &[
    SYS_mkdirat, SYS_mknodat, SYS_symlinkat, SYS_linkat, SYS_unlinkat, SYS_renameat, SYS_renameat2, SYS_ftruncate,
    SYS_chmod, SYS_fchmod, SYS_fchmodat, SYS_utimensat,
];
const MONITOR: &[c_long] = &[
    SYS_statx,
    SYS_newfstatat,
    SYS_unlink,
    SYS_accept4,
    SYS_setsockopt,
    SYS_getpgrp,
];
/// Drives that are replaced, and snapshots.
#[rustfmt::skip]
const API: &[c_long] = &[
    SYS_open, SYS_openat, SYS_readlink, SYS_getcwd, SYS_rename, SYS_ftruncate, SYS_fchmod, SYS_flock,
    SYS_copy_file_range,
];

/// The second byte of an ioctl's number names its driver.
const IOCTL_TYPE: u64 = 0xff00;
const KVM_IOCTLS: u64 = 0xae00;
const BLOCK_IOCTLS: u64 = 0x1200;
const WHOLE: u64 = u32::MAX as u64;
/// Any thread may have to restore the terminal.
const IOCTLS: [Ioctl; 8] = [
    FIONBIO,
    FIONREAD,
    TCGETS,
    TCSETS,
    TCGETS2,
    TCSETS2,
    TIOCGWINSZ,
    TUNSETOFFLOAD,
];

#[derive(Default)]
struct Rules(BTreeMap<c_long, Vec<SeccompRule>>);

impl Rules {
    fn allow(&mut self, calls: &[c_long]) {
        self.0.extend(calls.iter().map(|&call| (call, Vec::new())));
    }

    /// Allows a call whose `argument` has `value` in the bits of `mask`.
    fn allow_if(
        &mut self,
        call: c_long,
        argument: u8,
        mask: u64,
        value: impl TryInto<u64>,
    ) -> Result<(), BackendError> {
        let value = value.try_into().unwrap_or(u64::MAX);
        let condition = SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            SeccompCmpOp::MaskedEq(mask),
            value,
        )?;
        self.0
            .entry(call)
            .or_default()
            .push(SeccompRule::new(vec![condition])?);
        Ok(())
    }

    fn of(role: Role<'_>) -> Result<Self, BackendError> {
        let mut rules = Self::default();
        rules.allow(EVERYONE);
        // No thread can make memory executable. The translator's code is mapped before its vCPU starts.
        rules.allow_if(SYS_mmap, 2, PROT_EXEC as u64, 0)?;
        rules.allow_if(SYS_mprotect, 2, PROT_EXEC as u64, 0)?;
        rules.allow_if(SYS_tgkill, 0, WHOLE, std::process::id())?;
        for command in [F_GETFD, F_GETFL, F_SETFL, F_DUPFD_CLOEXEC] {
            rules.allow_if(SYS_fcntl, 1, WHOLE, command)?;
        }
        IOCTLS
            .into_iter()
            .try_for_each(|request| rules.allow_if(SYS_ioctl, 1, WHOLE, request))?;
        // Interrupts are raised from every thread.
        rules.allow_if(SYS_ioctl, 1, IOCTL_TYPE, KVM_IOCTLS)?;
        // Whichever thread first needs a timer starts the timers' thread, which restricts itself further.
        rules.allow_if(SYS_clone, 0, CLONE_THREAD as u64, CLONE_THREAD)?;
        rules.allow(&[SYS_seccomp]);
        for option in [PR_SET_NAME, PR_SET_NO_NEW_PRIVS, PR_SET_TIMERSLACK] {
            rules.allow_if(SYS_prctl, 0, WHOLE, option)?;
        }
        match role {
            Role::Vcpu | Role::Worker => {}
            Role::Vsock => {
                rules.allow(&[SYS_accept4, SYS_connect, SYS_setsockopt]);
                rules.allow_if(SYS_socket, 0, WHOLE, AF_UNIX)?;
                rules.allow_if(SYS_socketpair, 0, WHOLE, AF_UNIX)?;
            }
            Role::Network => {
                rules.allow(&[
                    SYS_accept4,
                    SYS_connect,
                    SYS_bind,
                    SYS_setsockopt,
                    SYS_getsockopt,
                ]);
                rules.allow(&[SYS_getsockname, SYS_getpeername]);
                rules.allow_if(SYS_socket, 0, WHOLE, AF_INET)?;
                // The host's name server may have an IPv6 address.
                rules.allow_if(SYS_socket, 0, WHOLE, AF_INET6)?;
            }
            Role::Share { writable, .. } => {
                rules.allow(SHARE);
                rules.allow(if writable { WRITABLE_SHARE } else { &[] });
            }
            Role::Monitor { .. } | Role::Debugger => rules.allow(MONITOR),
            Role::Api => {
                rules.allow(&[MONITOR, API].concat());
                rules.allow_if(SYS_ioctl, 1, IOCTL_TYPE, BLOCK_IOCTLS)?;
                rules.allow_if(SYS_ioctl, 1, WHOLE, FICLONE)?;
            }
        }
        Ok(rules)
    }
}

pub fn filter(role: Role<'_>) -> Result<BpfProgram, BackendError> {
    const LOAD_NUMBER: sock_filter = sock_filter {
        code: 0x20,
        jt: 0,
        jf: 0,
        k: 0,
    };
    const FAIL: sock_filter = sock_filter {
        code: 0x06,
        jt: 0,
        jf: 0,
        k: SECCOMP_RET_ERRNO | ENOSYS as u32,
    };
    let skip_unless = |call: c_long| sock_filter {
        code: 0x15,
        jt: 0,
        jf: 1,
        k: call.try_into().unwrap_or(u32::MAX),
    };
    let rules = Rules::of(role)?.0;
    // The library's filters have one action for all their rules, so the calls that fail get a preamble.
    let refusals = REFUSED
        .iter()
        .filter(|call| !rules.contains_key(call))
        .flat_map(|&call| [skip_unless(call), FAIL]);
    let mut program: BpfProgram = [LOAD_NUMBER].into_iter().chain(refusals).collect();
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Trap,
        SeccompAction::Allow,
        TargetArch::x86_64,
    )?;
    program.extend(BpfProgram::try_from(filter)?);
    Ok(program)
}
