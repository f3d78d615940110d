//! `vmm jail`: starts a monitor in a root, namespaces, cgroups and limits of its own, without privileges.
#![allow(
    unsafe_code,
    reason = "std has no interface to namespaces, or to a fork that goes on"
)]

mod cgroup;
mod root;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use clap::Args;
use rustix::process::{Resource, Rlimit};
use rustix::thread::LinkNameSpaceType;
use rustix::time::{ClockId, clock_gettime};

use crate::Error;

const DEFAULT_OPEN_FILES: u64 = 2048;

#[derive(Args)]
pub struct JailArguments {
    /// The jail's name: up to 64 letters, digits and hyphens
    #[arg(long, value_parser = crate::id::parse)]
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
    /// Returns at once, and leaves the monitor in a session of its own, with /dev/null as its streams
    #[arg(long)]
    daemonize: bool,
    /// Returns at once, and leaves the monitor as the first process of a new PID namespace
    #[arg(long)]
    new_pid_ns: bool,
    /// A setting of the jail's cgroup, such as cpu.weight=50; may be repeated
    #[arg(long, value_name = "FILE=VALUE")]
    cgroup: Vec<cgroup::Setting>,
    /// The kind of cgroups: 1 or 2
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    cgroup_version: u8,
    /// The cgroup to make the jail's in [default: the monitor's name]
    #[arg(long, value_name = "PATH", value_parser = cgroup::parse_parent)]
    parent_cgroup: Option<PathBuf>,
    /// fsize=BYTES or no-file=COUNT; may be repeated [default: no-file=2048]
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_limit)]
    resource_limit: Vec<(Resource, u64)>,
    /// The monitor's arguments, with paths as the jail sees them
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

fn parse_limit(text: &str) -> Result<(Resource, u64), &'static str> {
    match text
        .split_once('=')
        .and_then(|(name, value)| Some((name, value.parse().ok()?)))
    {
        Some(("fsize", value)) => Ok((Resource::Fsize, value)),
        Some(("no-file", value)) => Ok((Resource::Nofile, value)),
        _ => Err("write fsize=BYTES or no-file=COUNT"),
    }
}

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

fn unshare(namespaces: libc::c_int) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and leaves the table of descriptors as it is.
    check(unsafe { libc::unshare(namespaces) })
}

/// Keeps every descriptor but the standard ones from the monitor.
fn hide_descriptors() -> io::Result<()> {
    let names = fs::read_dir("/proc/self/fd")?
        .flatten()
        .map(|entry| entry.file_name());
    for fd in names
        .filter_map(|name| name.to_str()?.parse::<i32>().ok())
        .filter(|&fd| fd > 2)
    {
        // SAFETY: the call takes no pointer, and closes nothing before the exec.
        unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
    Ok(())
}

fn microseconds(clock: ClockId) -> String {
    std::time::Duration::try_from(clock_gettime(clock))
        .unwrap_or_default()
        .as_micros()
        .to_string()
}

impl JailArguments {
    pub fn run(self) -> Result<ExitCode, Error> {
        let (start, cpu_start) = (
            microseconds(ClockId::Monotonic),
            microseconds(ClockId::ProcessCPUTime),
        );
        if !rustix::process::geteuid().is_root() {
            return Err(Error::Unavailable(
                "the jailer needs root; without it, `vmm` still confines itself".into(),
            ));
        }
        let program = self
            .exec_file
            .canonicalize()
            .map_err(|error| Error::file("monitor", &self.exec_file, error))?;
        let name = Path::new(program.file_name().unwrap_or_default());
        let base = self
            .chroot_base_dir
            .canonicalize()
            .map_err(|error| Error::file("base of jails", &self.chroot_base_dir, error))?;
        let network = self.netns.as_deref().map(|path| {
            File::open(path).map_err(|error| Error::file("network namespace", path, error))
        });
        let (network, null) = (
            network.transpose()?,
            File::options().read(true).write(true).open("/dev/null"),
        );

        let root = root::Root::make(&base, &name.join(&self.id).join("root"))?;
        root.furnish(&program, (self.uid, self.gid))?;
        let pid_file = root.create(&name.with_added_extension("pid"), 0o644)?;
        cgroup::join(
            self.cgroup_version,
            self.parent_cgroup.as_deref(),
            name,
            &self.id,
            &self.cgroup,
        )?;
        if let Some(network) = network {
            let joined = rustix::thread::move_into_link_name_space(
                network.as_fd(),
                Some(LinkNameSpaceType::Network),
            );
            joined.map_err(Error::host("join the network namespace"))?;
        }
        hide_descriptors().map_err(Error::host("list this process's descriptors"))?;
        unshare(libc::CLONE_NEWNS)
            .and_then(|()| root.enter())
            .map_err(Error::host("enter the jail's root"))?;

        let mut monitor = Command::new(Path::new("/").join(name));
        // The engine is the only choice that a launcher cannot make by Firecracker's flags.
        monitor
            .env_clear()
            .envs(std::env::var_os("VMM_ACCEL").map(|engine| ("VMM_ACCEL", engine)));
        monitor
            .uid(self.uid)
            .gid(self.gid)
            .args(["--id", &self.id, "--start-time-us", &start]);
        let detaches = self.daemonize || self.new_pid_ns;
        let used = microseconds(ClockId::ProcessCPUTime);
        let (cpu_start, parents) = if detaches {
            ("0", &*used)
        } else {
            (&*cpu_start, "0")
        };
        monitor
            .args([
                "--start-time-cpu-us",
                cpu_start,
                "--parent-cpu-time-us",
                parents,
            ])
            .args(&self.arguments);
        if self.daemonize {
            let null = null.map_err(Error::host("open /dev/null"))?;
            let stream = || {
                null.try_clone()
                    .map(Stdio::from)
                    .map_err(Error::host("open /dev/null"))
            };
            monitor.stdin(stream()?).stdout(stream()?).stderr(stream()?);
        }
        let (limits, new_session) = (
            [
                &[(Resource::Nofile, DEFAULT_OPEN_FILES)],
                &self.resource_limit[..],
            ]
            .concat(),
            self.daemonize,
        );
        let last_of = |resource| limits.iter().rfind(|limit| limit.0 == resource).copied();
        let record = |pid: u32| {
            io::Write::write_all(&mut &pid_file, pid.to_string().as_bytes())
                .map_err(Error::host("write the PID file"))
        };
        let set = |(resource, value)| {
            rustix::process::setrlimit(
                resource,
                Rlimit {
                    current: Some(value),
                    maximum: Some(value),
                },
            )
        };
        let file_size = last_of(Resource::Fsize);
        last_of(Resource::Nofile)
            .map(set)
            .transpose()
            .map_err(Error::host("set the limit on open files"))?;
        let last_steps = move || {
            // The PID file must still be written, so this limit is the monitor's alone.
            file_size.map(set).transpose()?;
            Ok(new_session
                .then(rustix::process::setsid)
                .transpose()
                .map(drop)?)
        };
        // SAFETY: the steps make system calls and nothing else.
        unsafe { monitor.pre_exec(last_steps) };

        if !detaches {
            record(std::process::id())?;
            return Err(Error::file("monitor", &program, monitor.exec()));
        }
        self.new_pid_ns
            .then(|| unshare(libc::CLONE_NEWPID))
            .transpose()
            .map_err(Error::host("make a PID namespace"))?;
        record(
            monitor
                .spawn()
                .map_err(|error| Error::file("monitor", &program, error))?
                .id(),
        )?;
        Ok(ExitCode::SUCCESS)
    }
}
