//! What a thread in each role can and cannot do, with the roles that the devices really ask for. A
//! forbidden call ends its process, so each try gets one.

use std::fs;
use std::io::{self, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use landlock::{AccessFs, CompatLevel, Compatible, Ruleset, RulesetAttr};
use vmm_confine::{Confinement, Role, VIOLATION_STATUS};
use vmm_testkit::skip;
use vmm_usernet::UserNet;
use vmm_virtio::Model;
use vmm_virtio::share::{Directory, Share, ShareOptions};
use vmm_virtio::vsock::Vsock;

const TEST: &str = "a_role_has_what_its_job_needs_and_no_more";

// The exit statuses of a try that seccomp does not stop.
const WORKS: i32 = 0;
const REFUSED: i32 = 3;

/// A role, an action, and the exit status.
type Case = (&'static str, &'static str, i32);

const BY_SECCOMP: &[Case] = &[
    ("vcpu", "thread", WORKS),
    ("vcpu", "read outside", REFUSED),
    ("vcpu", "unix", VIOLATION_STATUS),
    ("vcpu", "exec", VIOLATION_STATUS),
    ("vcpu", "ioctl KVM_RUN", REFUSED),
    ("vcpu", "ioctl KVM_SET_USER_MEMORY_REGION", VIOLATION_STATUS),
    ("vcpu", "ioctl KVM_GET_DIRTY_LOG", VIOLATION_STATUS),
    ("device", "ioctl KVM_SIGNAL_MSI", REFUSED),
    ("device", "ioctl KVM_SET_XSAVE", VIOLATION_STATUS),
    ("device", "ioctl KVM_RUN", VIOLATION_STATUS),
    ("network", "ioctl KVM_SIGNAL_MSI", VIOLATION_STATUS),
    ("api", "ioctl KVM_GET_DIRTY_LOG", REFUSED),
    ("api", "ioctl KVM_SET_XSAVE", VIOLATION_STATUS),
    ("api", "ioctl KVM_SET_USER_MEMORY_REGION", VIOLATION_STATUS),
    ("monitor", "ioctl KVM_GET_DIRTY_LOG", VIOLATION_STATUS),
    ("vsock", "unix", WORKS),
    ("vsock", "broken pipe", REFUSED),
    ("vsock", "inet", VIOLATION_STATUS),
    ("network", "inet", WORKS),
    ("network", "unix", VIOLATION_STATUS),
    ("api", "read outside", WORKS),
    ("api", "exec", VIOLATION_STATUS),
    ("monitor", "read outside", REFUSED),
    ("read-only", "read share/inside", WORKS),
    ("writable", "write share/inside", WORKS),
];

const BY_LANDLOCK: &[Case] = &[
    ("read-only", "read outside", REFUSED),
    ("read-only", "write share/inside", REFUSED),
    ("writable", "write share/../outside", REFUSED),
    ("monitor", "remove outside", REFUSED),
];

extern "C" fn abort(_: i32, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
    std::process::abort();
}

fn start_thread() -> io::Result<()> {
    let thread = std::thread::Builder::new().spawn(|| {})?;
    thread.join().unwrap();
    Ok(())
}

/// Makes one of KVM's ioctls on no descriptor, so one that passes the filter fails.
#[allow(unsafe_code, reason = "no safe interface takes any ioctl")]
fn try_ioctl(name: &str) -> io::Result<()> {
    // From `linux/kvm.h`.
    let request: libc::Ioctl = match name {
        "KVM_RUN" => 0xae80,
        "KVM_GET_DIRTY_LOG" => 0x4010_ae42,
        "KVM_SET_USER_MEMORY_REGION" => 0x4020_ae46,
        "KVM_SIGNAL_MSI" => 0x4020_aea5,
        "KVM_SET_XSAVE" => 0x5000_aea5,
        other => panic!("{other} is no ioctl"),
    };
    // SAFETY: there is no such descriptor, so the call touches no memory.
    match unsafe { libc::ioctl(-1, request, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Makes one try in the working directory, and exits.
fn attempt(role: &str, action: &str) -> ! {
    let options = ShareOptions {
        writable: role == "writable",
        ..ShareOptions::default()
    };
    let directory = Directory::open(Path::new("share")).unwrap();
    let share = Share::new(directory, options).unwrap();
    let vsock = Vsock::new(3, None).unwrap();
    let (reader, mut broken) = io::pipe().unwrap();
    drop(reader);
    vmm_sys_util::signal::register_signal_handler(libc::SIGPIPE, abort).unwrap();
    vmm_confine::report_violations(|| {});

    let role = match role {
        "vcpu" => Role::vcpu(),
        "device" => Role::worker().interrupting(),
        "vsock" => vsock.role(),
        "network" => UserNet::role(),
        "api" => Role::api(),
        "monitor" => Role::monitor(None),
        "read-only" | "writable" => share.role(),
        other => panic!("{other} is no role"),
    };
    Confinement::built_in().enter(&role);

    let (verb, path) = action.split_once(' ').unwrap_or((action, ""));
    let result = match verb {
        "read" => fs::read(path).map(drop),
        "write" => fs::write(path, "changed"),
        "remove" => fs::remove_file(path),
        "unix" => UnixDatagram::unbound().map(drop),
        "inet" => UdpSocket::bind("127.0.0.1:0").map(drop),
        "broken" => broken.write_all(b"nobody reads this"),
        "ioctl" => try_ioctl(path),
        "thread" => start_thread(),
        "exec" => Err(Command::new("/bin/true").exec()),
        other => panic!("{other} is no action"),
    };
    std::process::exit(if result.is_ok() { WORKS } else { REFUSED })
}

fn has_landlock() -> bool {
    Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::Refer)
        .is_ok()
}

#[test]
fn a_role_has_what_its_job_needs_and_no_more() {
    if let Ok(role) = std::env::var("ROLE")
        && let Ok(action) = std::env::var("ACTION")
    {
        attempt(&role, &action);
    }
    let mut cases = BY_SECCOMP.to_vec();
    if has_landlock() {
        cases.extend(BY_LANDLOCK);
    } else {
        skip::missing("Landlock in the kernel, for the rules on files");
    }
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir(directory.path().join("share")).unwrap();
    for name in ["outside", "share/inside"] {
        fs::write(directory.path().join(name), "text").unwrap();
    }
    for (role, action, status) in cases {
        let output = Command::new(std::env::current_exe().unwrap())
            .arg(TEST)
            .env("ROLE", role)
            .env("ACTION", action)
            .current_dir(&directory)
            .output()
            .unwrap();
        assert_eq!(
            output.status.code(),
            Some(status),
            "{role}, {action}: {output:?}"
        );
        let is_reported = String::from_utf8_lossy(&output.stderr).contains("stopped by seccomp");
        assert_eq!(is_reported, status == VIOLATION_STATUS);
    }
}
