//! `vmm run`: a sandboxed command that behaves as a local one.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use clap::Args;
use libc::{SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use vmm_confine::Role;
use vmm_guest::wire::{self, Event};

use super::confinement::ConfinementArguments;
use super::devices::AccessArguments;
use super::signals::Termination;
use crate::config::{Accel, CpuModel};
use crate::console::{self, terminal};
use crate::sandbox::{Command, ExitStatus, Root, Signaller};
use crate::{Error, size};

/// How long output that has arrived may take to be written after the machine has ended.
const LAST_OUTPUT: Duration = Duration::from_millis(200);

/// The command has ended, so a signal is meant for this process.
static ENDED: AtomicBool = AtomicBool::new(false);

#[derive(Args)]
#[command(group = clap::ArgGroup::new("root").required(true))]
pub struct RunArguments {
    /// The root: a directory, or a disk image that holds one filesystem
    #[arg(long, value_name = "DIR|DISK", group = "root")]
    rootfs: Option<PathBuf>,
    /// The root: an OCI image in a registry, or a layout or an archive as PATH[:TAG]
    #[arg(long, value_name = "REF", group = "root")]
    image: Option<String>,
    /// Asks the registry again what the tag stands for
    #[arg(long, requires = "image")]
    pull: bool,
    /// Replaces the image's entrypoint, or with "" drops it
    #[arg(long, value_name = "PROGRAM")]
    entrypoint: Option<OsString>,
    /// The most that the root may unpack to [default: 8G]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    max_image_size: Option<u64>,
    /// Sets a variable, or without a value passes one on; may be repeated
    #[arg(short, long, value_name = "NAME[=VALUE]")]
    env: Vec<OsString>,
    /// The working directory
    #[arg(short, long, value_name = "DIR")]
    workdir: Option<PathBuf>,
    /// The user, by name or number
    #[arg(short, long, value_name = "USER[:GROUP]")]
    user: Option<String>,
    /// Gives the command a terminal
    #[arg(short, long)]
    tty: bool,
    /// Ends the command after this long, such as 5s, 1.5m or 200ms, with status 124
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    timeout: Option<Duration>,
    /// The guest's memory, which also holds the files that the command writes
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = size::parse)]
    mem: u64,
    /// The number of vCPUs, from 1 to 32
    #[arg(long, value_name = "N", default_value_t = 1)]
    cpus: u8,
    /// The kernel [default: the small kernel, or else the host's]
    #[arg(long, value_name = "FILE", env = "VMM_KERNEL")]
    kernel: Option<PathBuf>,
    /// The kernel's modules, if they are not in a lib/modules beside it or on the host
    #[arg(long, value_name = "DIR")]
    modules: Option<PathBuf>,
    /// The engine: auto, kvm or soft
    #[arg(long, value_name = "ENGINE", env = "VMM_ACCEL", default_value = "auto")]
    accel: Accel,
    /// The processor that the guest sees: host, x86-64-v2 or x86-64-v3
    #[arg(long, value_name = "MODEL", default_value = "host")]
    cpu: CpuModel,
    #[command(flatten)]
    access: AccessArguments,
    #[command(flatten)]
    confinement: ConfinementArguments,
    /// The program and its arguments [default: the image's]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// A bare number is seconds.
fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = [
        ("ms", 0.001),
        ("", 1.0),
        ("s", 1.0),
        ("m", 60.0),
        ("min", 60.0),
        ("h", 3600.0),
        ("d", 86400.0),
    ];
    let scale = units
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit))
        .map(|(_, scale)| scale);
    let seconds = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(scale)
        .map(|(number, scale)| number * scale);
    let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.filter(|time| !time.is_zero())
        .ok_or("write a time above zero, such as 5s, 1.5m or 200ms")
}

/// The rows and columns of the user's terminal.
fn window() -> (u16, u16) {
    let sizes = [
        rustix::termios::tcgetwinsize(io::stdout()),
        rustix::termios::tcgetwinsize(io::stdin()),
    ];
    sizes
        .into_iter()
        .flatten()
        .map(|size| (size.ws_row, size.ws_col))
        .find(|size| size.0 != 0)
        .unwrap_or((24, 80))
}

/// Copies until either side ends.
fn pump(mut from: impl Read + AsRawFd, mut to: File) {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match from.read(&mut buffer) {
            Ok(count @ 1..) if console::write_all(&mut to, &buffer[..count]).is_ok() => {}
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                console::poll([(from.as_raw_fd(), libc::POLLIN)], -1);
            }
            _ => return,
        }
    }
}

/// Starts a thread that copies one of our streams to or from one of the command's, and then closes that one.
fn connect(
    ours: BorrowedFd<'_>,
    theirs: &UnixStream,
    done: Option<mpsc::Sender<()>>,
) -> io::Result<()> {
    let (ours, theirs) = (File::from(ours.try_clone_to_owned()?), theirs.try_clone()?);
    let copy = theirs.try_clone()?;
    let work = move || {
        match done {
            Some(_) => pump(copy, ours),
            None => pump(ours, std::os::fd::OwnedFd::from(copy).into()),
        }
        _ = theirs.shutdown(if done.is_some() {
            Shutdown::Both
        } else {
            Shutdown::Write
        });
    };
    std::thread::Builder::new()
        .name("stream".into())
        .spawn(work)
        .map(drop)
}

fn forward(signals: &Termination, command: &Signaller) {
    loop {
        console::poll([(signals.as_raw_fd(), libc::POLLIN)], -1);
        match signals.take() {
            Some(signal) if signal.number() == SIGWINCH => {
                let (rows, columns) = window();
                command.send(Event::Resize { rows, columns });
            }
            Some(signal) if ENDED.load(Ordering::Relaxed) => {
                terminal::restore();
                signal.die()
            }
            Some(signal) => command.signal(signal.number().try_into().unwrap_or(0)),
            None => {}
        }
    }
}

impl RunArguments {
    fn into_command(self) -> Result<Command, Error> {
        let mut command = Command::new(
            self.rootfs
                .map_or_else(|| Root::Image(self.image.unwrap_or_default()), Root::Path),
        );
        command
            .args(self.command)
            .memory(self.mem)
            .cpus(self.cpus)
            .accel(self.accel)
            .access(self.access.into_config()?);
        if self.tty {
            command
                .env("TERM", std::env::var_os("TERM").unwrap_or("xterm".into()))
                .terminal = Some(window());
        }
        for entry in &self.env {
            let mut parts = entry
                .as_bytes()
                .splitn(2, |&byte| byte == b'=')
                .map(OsStr::from_bytes);
            let name = parts.next().unwrap_or_default();
            parts
                .next()
                .map(OsString::from)
                .or_else(|| std::env::var_os(name))
                .map(|value| command.env(name, value));
        }
        self.workdir.map(|directory| command.current_dir(directory));
        self.user.map(|user| command.user(user));
        self.timeout.map(|timeout| command.timeout(timeout));
        self.kernel.map(|kernel| command.kernel(kernel));
        (command.entrypoint, command.pull, command.talkative) =
            (self.entrypoint, self.pull, io::stderr().is_terminal());
        (command.kernel.modules, command.machine.cpu) = (self.modules, self.cpu);
        command.max_image_size = self.max_image_size.unwrap_or(command.max_image_size);
        Ok(command)
    }

    pub fn run(self) -> Result<ExitCode, Error> {
        self.confinement.apply_with(wire::FAILED)?;
        let wants_raw_mode = self.tty;
        let launch = self.into_command()?.prepare()?;
        let signals = Termination::of(&[
            SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM, SIGWINCH,
        ]);
        let signals = signals.map_err(Error::host("watch for signals"))?;
        // Reading the terminal from the background would stop us, though the command may never want its input.
        let has_input = !console::stdin_is_terminal() || terminal::is_ours();
        let raw_mode = (wants_raw_mode && has_input && console::stdin_is_terminal())
            .then(terminal::RawMode::enter);
        let _raw_mode = raw_mode
            .transpose()
            .map_err(Error::host("set the terminal up"))?;

        let mut child = launch.start()?;
        crate::confinement().enter(&Role::monitor(None));
        let ((done, all_written), signaller) = (mpsc::channel(), child.signaller());
        let start_threads = || {
            connect(io::stdout().as_fd(), &child.stdout, Some(done.clone()))?;
            connect(io::stderr().as_fd(), &child.stderr, Some(done))?;
            if has_input {
                connect(io::stdin().as_fd(), &child.stdin, None)
            } else {
                child.stdin.shutdown(Shutdown::Write)
            }?;
            std::thread::Builder::new()
                .name("signals".into())
                .spawn(move || forward(&signals, &signaller))
        };
        start_threads().map_err(Error::host("start a thread"))?;

        let status = child.wait();
        ENDED.store(true, Ordering::Relaxed);
        let left = child.deadline.map_or(Duration::MAX, |deadline| {
            deadline.saturating_duration_since(Instant::now())
        });
        let stuck = all_written.recv_timeout(left.saturating_add(LAST_OUTPUT))
            == Err(mpsc::RecvTimeoutError::Timeout);
        // Output is cut short if the time ran out before it was all read.
        let status = status?;
        Ok(if child.stop()? || stuck {
            ExitStatus::TimedOut
        } else {
            status
        }
        .code()
        .into())
    }
}
