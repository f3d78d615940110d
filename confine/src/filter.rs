//! Compiles the calls of a role, with those that every thread has, into a seccomp filter. Any other
//! call ends the process.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch, sock_filter,
};

/// Memory, locks, time, signals, and I/O on descriptors that are open.
const EVERYONE: &[c_long] = &[
    // Open descriptors.
    SYS_read,
    SYS_write,
    SYS_readv,
    SYS_writev,
    SYS_pread64,
    SYS_pwrite64,
    SYS_preadv,
    SYS_pwritev,
    SYS_preadv2,
    SYS_pwritev2,
    SYS_lseek,
    SYS_close,
    SYS_fstat,
    SYS_fsync,
    SYS_fdatasync,
    SYS_fallocate,
    SYS_sendto,
    SYS_recvfrom,
    SYS_sendmsg,
    SYS_recvmsg,
    SYS_shutdown,
    // Waiting.
    SYS_futex,
    SYS_poll,
    SYS_ppoll,
    SYS_epoll_wait,
    SYS_epoll_pwait,
    SYS_epoll_ctl,
    SYS_sched_yield,
    SYS_restart_syscall,
    // Memory.
    SYS_brk,
    SYS_munmap,
    SYS_mremap,
    SYS_madvise,
    SYS_msync,
    // Time and randomness.
    SYS_clock_gettime,
    SYS_gettimeofday,
    SYS_clock_nanosleep,
    SYS_getrandom,
    // Signals.
    SYS_rt_sigaction,
    SYS_rt_sigprocmask,
    SYS_rt_sigreturn,
    SYS_sigaltstack,
    // A thread's start and end.
    SYS_sched_getaffinity,
    SYS_getpid,
    SYS_gettid,
    SYS_exit,
    SYS_exit_group,
    SYS_rseq,
    SYS_set_robust_list,
    // Of two threads that end the process at once, `std` has the second wait here.
    SYS_pause,
];

/// What the C library, `std` or a destructor may try and can do without. Unless the role has them,
/// they fail.
const REFUSED: &[c_long] = &[
    SYS_clone3,
    // Looking at files: for a time zone, a backtrace, or the allocator's settings.
    SYS_open,
    SYS_openat,
    SYS_statx,
    SYS_newfstatat,
    SYS_access,
    SYS_faccessat,
    SYS_faccessat2,
    SYS_readlink,
    SYS_readlinkat,
    SYS_getcwd,
    SYS_getdents64,
    SYS_unlink,
    // The faster ways to copy, which `std` tries before it reads and writes.
    SYS_copy_file_range,
    SYS_sendfile,
    SYS_splice,
    // Asking about the host.
    SYS_sysinfo,
    SYS_prlimit64,
];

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

/// The second byte of an ioctl's number names its driver.
const IOCTL_TYPE: u64 = 0xff00;

/// A test of the low 32 bits of one of a call's arguments.
#[derive(Clone, Copy, Debug)]
struct Condition {
    argument: u8,
    mask: u64,
    value: u64,
}

/// Leave to make a system call.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    number: c_long,
    condition: Option<Condition>,
}

impl Call {
    /// The call with any arguments.
    pub fn any(number: c_long) -> Self {
        Self {
            number,
            condition: None,
        }
    }

    /// The call, if `argument` has `value` in the bits of `mask`.
    fn masked(number: c_long, argument: u8, mask: u64, value: u64) -> Self {
        let condition = Condition {
            argument,
            mask,
            value,
        };
        Self {
            number,
            condition: Some(condition),
        }
    }

    /// The call, if `argument` is `value`.
    pub fn with(number: c_long, argument: u8, value: impl TryInto<u64>) -> Self {
        // No argument matches what a negative value becomes.
        let value = value.try_into().unwrap_or(u64::MAX);
        Self::masked(number, argument, u32::MAX.into(), value)
    }

    pub fn ioctl(request: Ioctl) -> Self {
        Self::with(SYS_ioctl, 1, request)
    }

    /// All the ioctls of one driver.
    pub fn ioctls_of(driver: u64) -> Self {
        Self::masked(SYS_ioctl, 1, IOCTL_TYPE, driver)
    }
}

fn common_calls() -> Vec<Call> {
    let mut calls: Vec<Call> = EVERYONE.iter().copied().map(Call::any).collect();
    // No thread can make memory executable. The translator's code is mapped before its vCPU starts.
    calls.push(Call::masked(SYS_mmap, 2, PROT_EXEC as u64, 0));
    calls.push(Call::masked(SYS_mprotect, 2, PROT_EXEC as u64, 0));
    calls.push(Call::with(SYS_tgkill, 0, std::process::id()));
    for command in [F_GETFD, F_GETFL, F_SETFL, F_DUPFD_CLOEXEC] {
        calls.push(Call::with(SYS_fcntl, 1, command));
    }
    calls.extend(IOCTLS.map(Call::ioctl));
    // Whichever thread first needs a timer starts the timers' thread, which restricts itself
    // further.
    let thread = CLONE_THREAD as u64;
    calls.push(Call::masked(SYS_clone, 0, thread, thread));
    calls.push(Call::any(SYS_seccomp));
    for option in [PR_SET_NAME, PR_SET_NO_NEW_PRIVS, PR_SET_TIMERSLACK] {
        calls.push(Call::with(SYS_prctl, 0, option));
    }
    calls
}

/// The calls as `seccompiler` takes them: one that has no rules may have any arguments.
type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

fn rules(calls: &[Call]) -> Result<Rules, BackendError> {
    let mut rules = Rules::new();
    for call in calls {
        if let Some(Condition {
            argument,
            mask,
            value,
        }) = call.condition
        {
            let test = SeccompCmpOp::MaskedEq(mask);
            let condition = SeccompCondition::new(argument, SeccompCmpArgLen::Dword, test, value)?;
            let rule = SeccompRule::new(vec![condition])?;
            rules.entry(call.number).or_default().push(rule);
        }
    }
    for call in calls {
        if call.condition.is_none() {
            rules.insert(call.number, Vec::new());
        }
    }
    Ok(rules)
}

/// Makes the [`REFUSED`] calls fail that `rules` does not allow. The library's filters have one
/// action for all their rules, so this goes before its program.
fn refusals(rules: &Rules) -> BpfProgram {
    /// `BPF_LD | BPF_W | BPF_ABS`. The call's number is the first word of `seccomp_data`.
    const LOAD_NUMBER: sock_filter = sock_filter {
        code: 0x20,
        jt: 0,
        jf: 0,
        k: 0,
    };
    /// `BPF_JMP | BPF_JEQ | BPF_K`.
    const JUMP_IF_EQUAL: u16 = 0x15;
    /// `BPF_RET | BPF_K`.
    const FAIL: sock_filter = sock_filter {
        code: 0x06,
        jt: 0,
        jf: 0,
        k: SECCOMP_RET_ERRNO | ENOSYS as u32,
    };

    let mut program = vec![LOAD_NUMBER];
    for &number in REFUSED {
        if rules.contains_key(&number) {
            continue;
        }
        let skip_next_unless_equal = sock_filter {
            code: JUMP_IF_EQUAL,
            jt: 0,
            jf: 1,
            k: number.try_into().unwrap_or(u32::MAX),
        };
        program.extend([skip_next_unless_equal, FAIL]);
    }
    program
}

/// The filter of a thread that has these calls beyond the common ones.
pub fn compile(own_calls: &[Call]) -> Result<BpfProgram, BackendError> {
    // A call's rules are tried in order, and KVM_RUN is the one to find soon.
    let mut calls = own_calls.to_vec();
    calls.extend(common_calls());
    let rules = rules(&calls)?;
    let mut program = refusals(&rules);
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Trap,
        SeccompAction::Allow,
        TargetArch::x86_64,
    )?;
    program.extend(BpfProgram::try_from(filter)?);
    Ok(program)
}
