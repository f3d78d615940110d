//! `vmm jail`: starts a monitor in a root, namespaces, cgroups and limits of its own, without
//! privileges.
#![allow(
    unsafe_code,
    reason = "std has no interface to namespaces, or to a fork that goes on"
)]

mod cgroup;
mod root;

use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitCode};
use std::time::Duration;

use clap::Args;
use rustix::process::{Resource, Rlimit, setrlimit, setsid};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use vmm_host::{Failure, FileError, HostError, cpu_time, monotonic_time};

use self::cgroup::Version;
use self::root::{Owner, Root};
use super::id;

const DEFAULT_OPEN_FILES: u64 = 2048;

#[derive(Args)]
pub struct JailArguments {
    /// The jail's name: up to 64 letters, digits and hyphens
    #[arg(long, value_parser = id::parse)]
    id: String,
    /// The monitor, which is copied into the jail with its libraries
    #[arg(long, value_name = "FILE")]
    exec_file: PathBuf,
    /// The user to run it as
    #[arg(long)]
    uid: u32,
    /// The group to run it as
    #[arg(long)]
    gid: u32,
    /// The jail's root is DIR/<the monitor's name>/<id>/root
    #[arg(long, value_name = "DIR", default_value = "/srv/jailer")]
    chroot_base_dir: PathBuf,
    /// A network namespace to join
    #[arg(long, value_name = "PATH")]
    netns: Option<PathBuf>,
    /// Returns at once, and leaves the monitor in a session of its own, with /dev/null as its
    /// streams
    #[arg(long)]
    daemonize: bool,
    /// Returns at once, and leaves the monitor as the first process of a new PID namespace
    #[arg(long)]
    new_pid_ns: bool,
    /// A setting of the jail's cgroup, such as cpu.weight=50; may be repeated
    #[arg(long, value_name = "FILE=VALUE")]
    cgroup: Vec<cgroup::Setting>,
    /// The kind of cgroups: 1 or 2
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=2))]
    cgroup_version: u8,
    /// The cgroup to make the jail's in [default: the monitor's name]
    #[arg(long, value_name = "PATH", value_parser = cgroup::parse_parent)]
    parent_cgroup: Option<PathBuf>,
    /// fsize=BYTES or no-file=COUNT; may be repeated [default: no-file=2048]
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_limit)]
    resource_limit: Vec<Limit>,
    /// The monitor's arguments, with paths as the jail sees them
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

#[derive(Clone, Copy)]
struct Limit {
    resource: Resource,
    value: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("write fsize=BYTES or no-file=COUNT")]
struct InvalidLimit;

fn parse_limit(text: &str) -> Result<Limit, InvalidLimit> {
    let (name, value) = text.split_once('=').ok_or(InvalidLimit)?;
    let resource = match name {
        "fsize" => Resource::Fsize,
        "no-file" => Resource::Nofile,
        _ => return Err(InvalidLimit),
    };
    let value = value.parse().map_err(|_| InvalidLimit)?;
    Ok(Limit { resource, value })
}

#[derive(Debug, thiserror::Error)]
#[error("the jailer needs root; without it, `vmm` still confines itself")]
struct NotRoot;

/// When the jailer began, which the monitor's metrics count from.
struct Start {
    time: Duration,
    cpu_time: Duration,
}

impl JailArguments {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let start = Start {
            time: monotonic_time(),
            cpu_time: cpu_time(),
        };
        if !rustix::process::geteuid().is_root() {
            return Err(Failure::unavailable(NotRoot));
        }
        let program = canonical("monitor", &self.exec_file)?;
        let name = Path::new(program.file_name().unwrap_or_default());
        let base = canonical("base of jails", &self.chroot_base_dir)?;
        let network = self.open_network_namespace()?;
        let null = self.open_null()?;

        let root = Root::make(&base, &name.join(&self.id).join("root"))?;
        let owner = Owner {
            uid: self.uid,
            gid: self.gid,
        };
        root.furnish(&program, owner)?;
        let pid_file = root.create(&name.with_added_extension("pid"), 0o644)?;
        self.join_cgroups(name)?;
        if let Some(network) = network {
            move_into_link_name_space(network.as_fd(), Some(LinkNameSpaceType::Network))
                .map_err(HostError::of("join the network namespace"))?;
        }
        hide_descriptors().map_err(HostError::of("list this process's descriptors"))?;
        unshare(libc::CLONE_NEWNS)
            .and_then(|()| root.enter())
            .map_err(HostError::of("enter the jail's root"))?;

        let mut monitor = self.monitor_command(name, &start);
        if let Some(null) = &null {
            redirect_streams(&mut monitor, null).map_err(HostError::of("open /dev/null"))?;
        }
        self.limit(&mut monitor)?;
        let cannot_start = |error| FileError::new("monitor", &program, error);
        if !self.detaches() {
            record_pid(&pid_file, process::id())?;
            return Err(cannot_start(monitor.exec()).into());
        }
        if self.new_pid_ns {
            unshare(libc::CLONE_NEWPID).map_err(HostError::of("make a PID namespace"))?;
        }
        let pid = monitor.spawn().map_err(cannot_start)?.id();
        record_pid(&pid_file, pid)?;
        Ok(ExitCode::SUCCESS)
    }

    /// Whether the monitor is a new process, and does not replace this one.
    fn detaches(&self) -> bool {
        self.daemonize || self.new_pid_ns
    }

    fn open_network_namespace(&self) -> Result<Option<File>, FileError> {
        let Some(path) = &self.netns else {
            return Ok(None);
        };
        let file = File::open(path);
        let file = file.map_err(|error| FileError::new("network namespace", path, error))?;
        Ok(Some(file))
    }

    /// A daemon's streams. The jail has no such device, so it is opened before.
    fn open_null(&self) -> Result<Option<File>, HostError> {
        if !self.daemonize {
            return Ok(None);
        }
        let file = File::options().read(true).write(true).open("/dev/null");
        Ok(Some(file.map_err(HostError::of("open /dev/null"))?))
    }

    fn join_cgroups(&self, monitor_name: &Path) -> Result<(), Failure> {
        let version = match self.cgroup_version {
            1 => Version::V1,
            _ => Version::V2,
        };
        let parent = self.parent_cgroup.as_deref().unwrap_or(monitor_name);
        cgroup::join(version, parent, &self.id, &self.cgroup)
    }

    fn monitor_command(&self, name: &Path, start: &Start) -> Command {
        let mut monitor = Command::new(Path::new("/").join(name));
        monitor.uid(self.uid).gid(self.gid).env_clear();
        // The engine is the only choice that a launcher cannot make by Firecracker's flags.
        if let Some(engine) = env::var_os("VMM_ACCEL") {
            monitor.env("VMM_ACCEL", engine);
        }

        // A new process's CPU time starts from zero, and ours is then its parent's.
        let mut cpu_start = start.cpu_time;
        let mut parent_cpu_time = Duration::ZERO;
        if self.detaches() {
            cpu_start = Duration::ZERO;
            parent_cpu_time = cpu_time();
        }
        monitor.args(["--id", &self.id]);
        for (flag, time) in [
            ("--start-time-us", start.time),
            ("--start-time-cpu-us", cpu_start),
            ("--parent-cpu-time-us", parent_cpu_time),
        ] {
            monitor.arg(flag).arg(time.as_micros().to_string());
        }
        monitor.args(&self.arguments);
        monitor
    }

    /// The last limit that the flags give for a resource.
    fn limit_of(&self, resource: Resource) -> Option<u64> {
        let mut limits = self.resource_limit.iter();
        let last = limits.rfind(|limit| limit.resource == resource)?;
        Some(last.value)
    }

    /// Sets the limits, and gives a daemon its session.
    fn limit(&self, monitor: &mut Command) -> Result<(), HostError> {
        let open_files = self.limit_of(Resource::Nofile);
        set_limit(Resource::Nofile, open_files.unwrap_or(DEFAULT_OPEN_FILES))
            .map_err(HostError::of("set the limit on open files"))?;

        // The PID file must still be written, so this limit is the monitor's alone.
        let file_size = self.limit_of(Resource::Fsize);
        let is_daemon = self.daemonize;
        let last_steps = move || {
            if let Some(size) = file_size {
                set_limit(Resource::Fsize, size)?;
            }
            if is_daemon {
                setsid()?;
            }
            Ok(())
        };
        // SAFETY: the steps make system calls and nothing else.
        unsafe { monitor.pre_exec(last_steps) };
        Ok(())
    }
}

fn canonical(role: &'static str, path: &Path) -> Result<PathBuf, FileError> {
    path.canonicalize()
        .map_err(|error| FileError::new(role, path, error))
}

fn set_limit(resource: Resource, value: u64) -> io::Result<()> {
    let limit = Rlimit {
        current: Some(value),
        maximum: Some(value),
    };
    Ok(setrlimit(resource, limit)?)
}

fn redirect_streams(monitor: &mut Command, file: &File) -> io::Result<()> {
    monitor.stdin(file.try_clone()?);
    monitor.stdout(file.try_clone()?);
    monitor.stderr(file.try_clone()?);
    Ok(())
}

fn record_pid(mut file: &File, pid: u32) -> Result<(), HostError> {
    file.write_all(pid.to_string().as_bytes())
        .map_err(HostError::of("write the PID file"))
}

fn unshare(namespaces: libc::c_int) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and leaves the table of descriptors as it is.
    match unsafe { libc::unshare(namespaces) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Keeps every descriptor but the standard ones from the monitor.
fn hide_descriptors() -> io::Result<()> {
    for entry in fs::read_dir("/proc/self/fd")?.flatten() {
        let fd = entry.file_name().to_string_lossy().parse::<i32>();
        if let Ok(fd) = fd
            && fd > libc::STDERR_FILENO
        {
            // SAFETY: the call takes no pointer, and closes nothing before the exec.
            unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    }
    Ok(())
}
