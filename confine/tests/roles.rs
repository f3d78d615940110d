//! What a thread in each role can and cannot do. A forbidden call ends its process, so each try gets one.

use std::fs::{self, File};
use std::io::Write;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;

use vmm_confine::{Policy, Role, VIOLATION_STATUS};

const TEST: &str = "a_role_has_what_its_job_needs_and_no_more";

/// Makes one try in the working directory, and exits with 0 if it worked and 3 if it was refused.
fn attempt(role: &str, action: &str) -> ! {
    let share = File::open("share").unwrap();
    let (_, mut broken) = std::io::pipe().unwrap();
    extern "C" fn fatal(_: i32, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
        std::process::abort();
    }
    vmm_sys_util::signal::register_signal_handler(libc::SIGPIPE, fatal).unwrap();
    vmm_confine::set_policy(Policy::Default);
    vmm_confine::report_violations(|| {});
    vmm_confine::enter(match role {
        "vcpu" => Role::Vcpu,
        "vsock" => Role::Vsock,
        "network" => Role::Network,
        "api" => Role::Api,
        "monitor" => Role::Monitor {
            socket_directory: None,
        },
        _ => Role::Share {
            directory: share.as_fd(),
            writable: role == "writable",
        },
    });
    let result = match action.split_once(' ').unwrap_or((action, "")) {
        ("read", path) => fs::read(path).map(drop),
        ("write", path) => fs::write(path, "changed"),
        ("remove", path) => fs::remove_file(path),
        ("unix", _) => UnixDatagram::unbound().map(drop),
        ("inet", _) => UdpSocket::bind("127.0.0.1:0").map(drop),
        ("broken", _) => broken.write_all(b"nobody reads this"),
        ("thread", _) => std::thread::Builder::new()
            .spawn(|| {})
            .map(|thread| thread.join().unwrap()),
        _ => Err(Command::new("/bin/true").exec()),
    };
    std::process::exit(if result.is_ok() { 0 } else { 3 })
}

#[test]
fn a_role_has_what_its_job_needs_and_no_more() {
    const WORKS: i32 = 0;
    const REFUSED: i32 = 3;
    if let (Ok(role), Ok(action)) = (std::env::var("ROLE"), std::env::var("ACTION")) {
        attempt(&role, &action);
    }
    let by_seccomp = [
        ("vcpu", "thread", WORKS),
        ("vcpu", "read outside", REFUSED),
        ("vcpu", "unix", VIOLATION_STATUS),
        ("vcpu", "exec", VIOLATION_STATUS),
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
    let by_landlock = [
        ("read-only", "read outside", REFUSED),
        ("read-only", "write share/inside", REFUSED),
        ("writable", "write share/../outside", REFUSED),
        ("monitor", "remove outside", REFUSED),
    ];
    use landlock::{AccessFs, CompatLevel, Compatible, Ruleset, RulesetAttr};
    let has_landlock = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::Refer)
        .is_ok();
    if !has_landlock {
        _ = std::io::stderr().write_all(b"SKIPPED Landlock's rules: this kernel lacks it\n");
    }
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir(directory.path().join("share")).unwrap();
    ["outside", "share/inside"]
        .iter()
        .for_each(|name| fs::write(directory.path().join(name), "text").unwrap());
    for (role, action, status) in by_seccomp
        .into_iter()
        .chain(by_landlock.into_iter().filter(|_| has_landlock))
    {
        let mut test = Command::new(std::env::current_exe().unwrap());
        let output = test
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
        assert_eq!(
            String::from_utf8_lossy(&output.stderr).contains("stopped by seccomp"),
            status == VIOLATION_STATUS
        );
    }
}
