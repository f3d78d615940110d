//! A thread that can reach nothing of the host, for the targets whose input names files or addresses.
//!
//! Its root is a small, empty file system in memory, and its network is a loopback of its own. So it has no
//! `/dev/kvm` either. The process's other threads stay outside, where libFuzzer keeps its files.
#![allow(
    unsafe_code,
    reason = "rustix cannot unshare or raise an interface safely"
)]

use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::{Once, OnceLock, mpsc};
use std::{fs, io, thread};

use rustix::mount::{self, MountFlags, MountPropagationFlags};
use rustix::process::{self, Signal};
use rustix::thread::UnshareFlags;

use crate::input::Input;

type Job = (Vec<u8>, mpsc::Sender<bool>);

pub struct Jail {
    body: fn(&mut Input) -> bool,
    /// The host's paths that it sees, where they exist.
    visible: &'static [&'static str],
    jobs: OnceLock<mpsc::Sender<Job>>,
}

impl Jail {
    pub const fn new(body: fn(&mut Input) -> bool, visible: &'static [&'static str]) -> Self {
        Self {
            body,
            visible,
            jobs: OnceLock::new(),
        }
    }

    /// Runs the body in the jail, and then removes the files that it has left.
    pub fn run(&'static self, data: &[u8]) -> bool {
        let jobs = self.jobs.get_or_init(|| {
            abort_on_panic();
            let (sender, jobs) = mpsc::channel::<Job>();
            thread::spawn(move || {
                self.enter()
                    .expect("this target needs namespaces; run it under `unshare --map-root-user`");
                for (data, result) in jobs {
                    let deep = (self.body)(&mut Input(&data));
                    self.sweep().unwrap();
                    result.send(deep).unwrap();
                }
            });
            sender
        });
        let (sender, result) = mpsc::channel();
        jobs.send((data.into(), sender)).unwrap();
        result.recv().unwrap()
    }

    fn enter(&self) -> io::Result<()> {
        // SAFETY: the table of descriptors, which Rust assumes to be shared, is not among these.
        unsafe {
            rustix::thread::unshare_unsafe(
                UnshareFlags::FS | UnshareFlags::NEWNS | UnshareFlags::NEWNET,
            )
        }?;
        raise_loopback()?;
        mount::mount_change(
            "/",
            MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
        )?;
        let root = Path::new("/tmp");
        mount::mount(
            "tmpfs",
            root,
            "tmpfs",
            MountFlags::NODEV,
            c"size=64m,nr_inodes=4k",
        )?;
        for path in self
            .visible
            .iter()
            .map(Path::new)
            .filter(|path| path.exists())
        {
            let inside = root.join(path.strip_prefix("/").unwrap_or(path));
            fs::create_dir_all(inside.parent().unwrap_or(root))?;
            if path.is_dir() {
                fs::create_dir(&inside)
            } else {
                fs::write(&inside, "")
            }?;
            mount::mount_bind_recursive(path, &inside)?;
        }
        process::chroot(root)?;
        std::env::set_current_dir("/")
    }

    fn sweep(&self) -> io::Result<()> {
        for entry in fs::read_dir("/")? {
            let (path, kind) = entry.and_then(|entry| Ok((entry.path(), entry.file_type()?)))?;
            if !self
                .visible
                .iter()
                .any(|visible| Path::new(visible).starts_with(&path))
            {
                if kind.is_dir() {
                    fs::remove_dir_all(path)
                } else {
                    fs::remove_file(path)
                }?;
            }
        }
        Ok(())
    }
}

fn raise_loopback() -> io::Result<()> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    let ifr_name =
        std::array::from_fn(|index| b"lo".get(index).map_or(0, |letter| letter.cast_signed()));
    let request = libc::ifreq {
        ifr_name,
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_flags: libc::IFF_UP as i16,
        },
    };
    // SAFETY: the call only reads the request, which is of the type that it takes.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &raw const request) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Makes a finding of a panic on any thread, even of one that the monitor would catch.
///
/// The signal goes to the process and so to its main thread, from which libFuzzer can save the input.
pub fn abort_on_panic() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            let report = format!(
                "thread {:?} {panic}\n",
                thread::current().name().unwrap_or_default()
            );
            _ = io::Write::write_all(&mut io::stderr(), report.as_bytes());
            _ = process::kill_process(process::getpid(), Signal::ABORT);
            loop {
                thread::park();
            }
        }));
    });
}
