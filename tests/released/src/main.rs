//! A program that uses every public item of the first release's `vmm` crate.
//!
//! NEVER EDIT THIS FILE. It stands for the programs that others have written against that release.
//! If it stops building, or a check in it fails, the library has broken its promise: mend the
//! library. What a later release adds gets a program of its own.
#![allow(dead_code, reason = "most of it has only to build")]

use std::ffi::OsStr;
use std::fmt::{Debug, Display};
use std::io;
use std::os::unix::net::UnixStream;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use vmm::config::{Accel, DeviceConfig, Serial, VmConfig};
use vmm::sandbox::{Child, Command, ExitStatus, Output, Root, Signaller};
use vmm::{Error, Machine, Outcome};

/// Builds only if the type has these traits.
macro_rules! has {
    ($type:ty: $($traits:tt)+) => {
        const _: () = {
            const fn check<T: 'static + $($traits)+>() {}
            check::<$type>();
        };
    };
}

has!(Accel: Clone + Copy + Debug + Default + Eq + FromStr<Err = String>);
has!(Command: Clone + Debug);
has!(DeviceConfig: Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned);
has!(Error: Debug + Display + std::error::Error);
has!(ExitStatus: Clone + Copy + Debug + Eq);
has!(Outcome: Clone + Debug + Eq);
has!(Output: Clone + Debug + Eq);
has!(Root: Clone + Debug + Eq);
has!(Serial: Clone + Debug + Default + Eq);
has!(Signaller: Clone);
has!(VmConfig: Clone + Debug + PartialEq);

// The auto traits, as far as that release has them.
has!(Accel: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(Child: Send + Sync + Unpin);
has!(Command: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(DeviceConfig: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(Error: Send + Sync + Unpin);
has!(ExitStatus: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(Machine: Unpin);
has!(Outcome: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(Output: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(Root: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(Serial: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(Signaller: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
has!(VmConfig: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);

const _: fn() = vmm::run_unconfined;

const _: fn(&VmConfig) -> Result<Machine, Error> = Machine::new;
const _: fn(&mut Machine) -> Result<(), Error> = Machine::resume;
const _: fn(&mut Machine) -> Result<(), Error> = Machine::pause;
const _: fn(&Machine) -> bool = Machine::is_paused;
const _: fn(&mut Machine, Option<Duration>) -> Option<Outcome> = Machine::poll;
const _: fn(&Machine, Duration) -> bool = Machine::drain_console;
const _: fn(&Outcome) -> u8 = Outcome::status;

const _: fn(&mut VmConfig, u64) -> &mut VmConfig = VmConfig::memory;
const _: fn(&mut VmConfig, u8) -> &mut VmConfig = VmConfig::cpus;
const _: fn(&mut VmConfig, Accel) -> &mut VmConfig = VmConfig::accel;
const _: fn(&mut VmConfig, Serial) -> &mut VmConfig = VmConfig::serial;
const _: fn(&mut VmConfig, DeviceConfig) -> &mut VmConfig = VmConfig::devices;

const _: fn(Root) -> Command = Command::new;
const _: fn(&mut Command, Duration) -> &mut Command = Command::timeout;
const _: fn(&mut Command, u64) -> &mut Command = Command::memory;
const _: fn(&mut Command, u8) -> &mut Command = Command::cpus;
const _: fn(&mut Command, Accel) -> &mut Command = Command::accel;
const _: fn(&mut Command, DeviceConfig) -> &mut Command = Command::access;
const _: fn(&Command) -> Result<Child, Error> = Command::spawn;
const _: fn(&Command, &[u8]) -> Result<Output, Error> = Command::output;
const _: fn(&Child) -> Signaller = Child::signaller;
const _: fn(&mut Child) -> Result<ExitStatus, Error> = Child::wait;
const _: fn(&Signaller, u8) = Signaller::signal;
const _: fn(ExitStatus) -> u8 = ExitStatus::code;

// Dropping either ends a machine.
const _: () = assert!(std::mem::needs_drop::<Machine>());
const _: () = assert!(std::mem::needs_drop::<Child>());

// The generic methods must take whatever meets their bounds.
fn describe_a_machine<P: Into<PathBuf>, S: Into<String>>(path: fn() -> P, text: fn() -> S) {
    let mut config: VmConfig = VmConfig::with_kernel(path());
    let _: &mut VmConfig = config.initrd(path());
    let _: &mut VmConfig = config.cmdline(text());
    let _: &mut VmConfig = config.modules(path());

    let mut devices = DeviceConfig::default();
    let () = devices.add_disk(path(), true);
    let () = devices.add_tap(text());
    let () = devices.set_vsock(path());
    let _: Result<(), Error> = devices.add_share(path(), "/share", true);
    let entries: &[&str] = &[];
    let _: Result<(), Error> = devices.set_user_net(entries, entries);
}

fn describe_a_command(
    command: &mut Command,
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
    name: impl AsRef<OsStr>,
    value: impl AsRef<OsStr>,
    directory: impl Into<PathBuf>,
    user: impl Into<String>,
    kernel: impl Into<PathBuf>,
) {
    let _: &mut Command = command.args(arguments);
    let _: &mut Command = command.env(name, value);
    let _: &mut Command = command.current_dir(directory);
    let _: &mut Command = command.user(user);
    let _: &mut Command = command.kernel(kernel);
}

fn use_fields(child: &mut Child, output: Output) {
    let _: &mut UnixStream = &mut child.stdin;
    let _: &mut UnixStream = &mut child.stdout;
    let _: &mut UnixStream = &mut child.stderr;
    let _: ExitStatus = output.status;
    let _: Vec<u8> = output.stdout;
    let _: Vec<u8> = output.stderr;
}

const _: [Accel; 3] = [Accel::Auto, Accel::Kvm, Accel::Soft];
const _: [Serial; 2] = [Serial::Stdio, Serial::Discard];
const _: fn(PathBuf) -> Serial = Serial::File;
const _: [Outcome; 3] = [Outcome::PoweredOff, Outcome::Reset, Outcome::Quit];
const _: fn(u32) -> Outcome = Outcome::DebugExit;
const _: fn(String) -> Outcome = Outcome::Failed;
const _: fn(PathBuf) -> Root = Root::Path;
const _: fn(String) -> Root = Root::Image;
const _: [fn(u8) -> ExitStatus; 2] = [ExitStatus::Code, ExitStatus::Signal];
const _: ExitStatus = ExitStatus::TimedOut;
const _: [fn(String) -> Error; 2] = [Error::Config, Error::Unavailable];

fn take_an_error_apart(error: Error) {
    match error {
        Error::Config(message) | Error::Unavailable(message) => {
            let _: String = message;
        }
        Error::File {
            role,
            path,
            problem,
            ..
        } => {
            let _: &'static str = role;
            let _: PathBuf = path;
            let _: String = problem;
        }
        Error::Host { action, source, .. } => {
            let _: &'static str = action;
            let _: io::Error = source;
        }
        _ => {}
    }
}

fn check_defaults_and_statuses() {
    assert_eq!(Accel::default(), Accel::Auto);
    assert_eq!("auto".parse(), Ok(Accel::Auto));
    assert_eq!("kvm".parse(), Ok(Accel::Kvm));
    assert_eq!("soft".parse(), Ok(Accel::Soft));
    assert!("xen".parse::<Accel>().is_err());
    assert_eq!(Serial::default(), Serial::Stdio);

    assert_eq!(Outcome::PoweredOff.status(), 0);
    assert_eq!(Outcome::Reset.status(), 0);
    assert_eq!(Outcome::Quit.status(), 0);
    assert_eq!(Outcome::DebugExit(21).status(), 43);
    assert_eq!(Outcome::Failed(String::new()).status(), 1);
    assert_eq!(ExitStatus::Code(3).code(), 3);
    assert_eq!(ExitStatus::Signal(9).code(), 137);
    assert_eq!(ExitStatus::TimedOut.code(), 124);
}

/// A program may have stored a `DeviceConfig`.
fn check_the_serialized_form() {
    let mut devices = DeviceConfig::default();
    devices.add_disk("root.ext4", true);
    devices.add_tap("tap0");
    devices.set_vsock("socket");
    devices.add_share("src", "/src", true).unwrap();
    devices
        .set_user_net(&["10.1.0.0/16"], &["8080:80"])
        .unwrap();
    let stored = json!({
        "pci": false,
        "drives": [{
            "drive_id": "disk0",
            "partuuid": null,
            "is_root_device": true,
            "cache_type": "Writeback",
            "is_read_only": true,
            "path_on_host": "root.ext4",
            "rate_limiter": null,
            "io_engine": null,
            "socket": null,
        }],
        "nets": [{
            "iface_id": "eth0",
            "host_dev_name": "tap0",
            "guest_mac": "06:00:0f:a4:ca:25",
            "mtu": null,
            "rx_rate_limiter": null,
            "tx_rate_limiter": null,
        }],
        "user_net": {
            "allow": [{"network": "10.1.0.0", "prefix": 16, "port": null}],
            "publish": [{"host": "127.0.0.1:8080", "guest_port": 80, "protocol": "Tcp"}],
            "resolver": null,
        },
        "vsock": {"guest_cid": 3, "uds_path": "socket"},
        "entropy": null,
        "balloon": null,
        "pmem": [],
        "shares": [{"directory": "src", "mount_point": "/src", "writable": true, "owner": [0, 0]}],
        "hotplug": null,
    });
    assert_eq!(serde_json::to_value(&devices).unwrap(), stored);
    let read_back: DeviceConfig = serde_json::from_value(stored.clone()).unwrap();
    assert_eq!(serde_json::to_value(read_back).unwrap(), stored);

    let empty: DeviceConfig = serde_json::from_str("{}").unwrap();
    assert_eq!(empty, DeviceConfig::default());
}

fn main() {
    check_defaults_and_statuses();
    check_the_serialized_form();
}

#[test]
fn it_runs() {
    main();
}
