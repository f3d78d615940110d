//! A thread that can reach nothing of the host, for the targets whose input names files or
//! addresses.
//!
//! Its root is a small, empty file system in memory, and its network is a loopback of its own. So
//! it has no `/dev/kvm` either. The process's other threads stay outside, where libFuzzer keeps its
//! files.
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

struct Job {
    data: Vec<u8>,
    /// Gets what the body returns.
    result: mpsc::Sender<bool>,
}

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
        abort_on_panic();
        let jobs = self.jobs.get_or_init(|| self.start_thread());
        let (result, answer) = mpsc::channel();
        let data = data.into();
        jobs.send(Job { data, result }).unwrap();
        answer.recv().unwrap()
    }

    fn start_thread(&'static self) -> mpsc::Sender<Job> {
        let (sender, jobs) = mpsc::channel::<Job>();
        thread::spawn(move || {
            self.enter()
                .expect("this target needs namespaces; run it under `unshare --map-root-user`");
            for job in jobs {
                let got_deep = (self.body)(&mut Input(&job.data));
                self.sweep().unwrap();
                job.result.send(got_deep).unwrap();
            }
        });
        sender
    }

    fn enter(&self) -> io::Result<()> {
        let unshared = UnshareFlags::FS | UnshareFlags::NEWNS | UnshareFlags::NEWNET;
        // SAFETY: the table of descriptors, which Rust assumes to be shared, is not among these.
        unsafe { rustix::thread::unshare_unsafe(unshared) }?;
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
        for path in self.visible.iter().map(Path::new) {
            if path.exists() {
                show_inside(root, path)?;
            }
        }
        process::chroot(root)?;
        std::env::set_current_dir("/")
    }

    fn sweep(&self) -> io::Result<()> {
        for entry in fs::read_dir("/")? {
            let entry = entry?;
            let path = entry.path();
            let mut visible = self.visible.iter().map(Path::new);
            if visible.any(|visible| visible.starts_with(&path)) {
                continue;
            }
            if entry.file_type()?.is_dir() {
                fs::remove_dir_all(path)?;
            } else {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

/// Mounts a file or a directory of the host at the same path below `root`.
fn show_inside(root: &Path, path: &Path) -> io::Result<()> {
    let inside = root.join(path.strip_prefix("/").unwrap_or(path));
    fs::create_dir_all(inside.parent().unwrap_or(root))?;
    if path.is_dir() {
        fs::create_dir(&inside)?;
    } else {
        fs::write(&inside, "")?;
    }
    Ok(mount::mount_bind_recursive(path, &inside)?)
}

fn raise_loopback() -> io::Result<()> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ifr_name[..2].copy_from_slice(&b"lo".map(u8::cast_signed));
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
/// The signal goes to the process and so to its main thread, from which libFuzzer can save the
/// input.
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
