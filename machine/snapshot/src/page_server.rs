//! Hands the guest's page faults to another process, by Firecracker's handshake.
#![allow(unsafe_code, reason = "userfaultfd is driven by ioctls")]

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;

use rustix::process::{PidfdFlags, pidfd_open};
use serde::Serialize;
use vmm_confine::{Confinement, Role};
use vmm_host::stream::wait_readable;
use vmm_host::{FileError, HostError, say, terminal};
use vmm_machine::{Error, saved_regions};
use vmm_memory::{Backing, Memory, PAGE_SIZE};
use vmm_sys_util::ioctl::{ioctl_with_mut_ref, ioctl_with_val};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;
use vmm_sys_util::{ioctl_io_nr, ioctl_iowr_nr};

const HUGE_PAGE_SIZE: u64 = 2 << 20;

// From `linux/userfaultfd.h`.
const UFFD_API: u64 = 0xaa;
/// Tells the server of the pages that the balloon gives back.
const UFFD_FEATURE_EVENT_REMOVE: u64 = 1 << 3;
const UFFDIO_REGISTER_MODE_MISSING: u64 = 1;
ioctl_io_nr!(USERFAULTFD_IOC_NEW, 0xaa, 0);
ioctl_iowr_nr!(UFFDIO_API, 0xaa, 0x3f, UffdioApi);
ioctl_iowr_nr!(UFFDIO_REGISTER, 0xaa, 0, UffdioRegister);

#[repr(C)]
struct UffdioApi {
    api: u64,
    features: u64,
    ioctls: u64,
}

#[repr(C)]
struct UffdioRegister {
    start: u64,
    len: u64,
    mode: u64,
    ioctls: u64,
}

/// What the server is told of each region.
#[derive(Serialize)]
struct Mapping {
    base_host_virt_addr: u64,
    size: u64,
    offset: u64,
    page_size: u64,
    /// The older name of `page_size`. It is in bytes too.
    page_size_kib: u64,
}

/// The link to a page server. While it lasts, the server's death ends this process.
pub struct PageServer {
    /// If the server held the last copy, its death would turn the missing pages into zeros.
    _faults: OwnedFd,
    _socket: UnixStream,
    /// Its closing ends the watch.
    _watch: PipeWriter,
}

impl PageServer {
    pub fn connect(path: &Path, memory: &Memory, confinement: &Confinement) -> Result<Self, Error> {
        let faults = register(memory).map_err(HostError::of(
            "use userfaultfd, which needs access to /dev/userfaultfd",
        ))?;
        let link = Self::hand_over(faults, path, memory, confinement);
        Ok(link.map_err(|error| FileError::new("page server", path, error))?)
    }

    fn hand_over(
        faults: OwnedFd,
        path: &Path,
        memory: &Memory,
        confinement: &Confinement,
    ) -> io::Result<Self> {
        let socket = UnixStream::connect(path)?;
        let (stop, watch) = io::pipe()?;
        match peer(&socket) {
            Ok(process) => {
                let path = path.into();
                let watch = Watch {
                    process,
                    stop,
                    path,
                };
                watch.start(confinement.clone())?;
            }
            Err(error) => log::warn!(
                target: "vmm::snapshot::page_server",
                "cannot watch the page server, so its death would stall the guest: {error}"
            ),
        }
        let message = serde_json::to_vec(&mappings(memory))?;
        socket.send_with_fd(message.as_slice(), faults.as_raw_fd())?;
        Ok(Self {
            _faults: faults,
            _socket: socket,
            _watch: watch,
        })
    }
}

fn mappings(memory: &Memory) -> Vec<Mapping> {
    let mut mappings = Vec::new();
    for saved in saved_regions(memory) {
        let page_size = match saved.region.spec().backing {
            Backing::HugePages => HUGE_PAGE_SIZE,
            _ => PAGE_SIZE,
        };
        mappings.push(Mapping {
            base_host_virt_addr: saved.region.host() as u64,
            size: saved.region.spec().size,
            offset: saved.offset,
            page_size,
            page_size_kib: page_size,
        });
    }
    mappings
}

fn check(result: i32) -> io::Result<i32> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

fn open_userfaultfd() -> io::Result<OwnedFd> {
    let flags = libc::O_CLOEXEC | libc::O_NONBLOCK;
    let device = File::options()
        .read(true)
        .write(true)
        .open("/dev/userfaultfd");
    let result = if let Ok(device) = &device {
        // SAFETY: the argument is a number.
        unsafe { ioctl_with_val(device, USERFAULTFD_IOC_NEW(), flags.cast_unsigned().into()) }
    } else {
        // SAFETY: as above.
        let result = unsafe { libc::syscall(libc::SYS_userfaultfd, flags) };
        result.try_into().unwrap_or(-1)
    };
    let fd = check(result)?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// A descriptor that gets the faults on the guest's missing pages.
fn register(memory: &Memory) -> io::Result<OwnedFd> {
    let faults = open_userfaultfd()?;
    let mut handshake = UffdioApi {
        api: UFFD_API,
        features: UFFD_FEATURE_EVENT_REMOVE,
        ioctls: 0,
    };
    // SAFETY: the ioctl's number holds the size of the structure.
    check(unsafe { ioctl_with_mut_ref(&faults, UFFDIO_API(), &mut handshake) })?;
    for saved in saved_regions(memory) {
        let mut request = UffdioRegister {
            start: saved.region.host() as u64,
            len: saved.region.spec().size,
            mode: UFFDIO_REGISTER_MODE_MISSING,
            ioctls: 0,
        };
        // SAFETY: as above. The range holds only the guest's bytes, which may be anything.
        check(unsafe { ioctl_with_mut_ref(&faults, UFFDIO_REGISTER(), &mut request) })?;
    }
    Ok(faults)
}

/// A descriptor that turns readable when the process that listened for `socket` ends.
fn peer(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut fd: i32 = -1;
    let mut size: libc::socklen_t = 4;
    // SAFETY: the kernel writes at most `size` bytes to `fd`.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERPIDFD,
            (&raw mut fd).cast(),
            &raw mut size,
        )
    };
    if fd >= 0 {
        // SAFETY: the descriptor is new, and nothing else owns it.
        return Ok(unsafe { OwnedFd::from_raw_fd(fd) });
    }
    // Before Linux 6.5 there is only its ID, which a process in a PID namespace does not get.
    let credentials = rustix::net::sockopt::socket_peercred(socket)?;
    Ok(pidfd_open(credentials.pid, PidfdFlags::empty())?)
}

/// Ends this process if the server ends.
struct Watch {
    process: OwnedFd,
    stop: PipeReader,
    path: PathBuf,
}

impl Watch {
    fn start(self, confinement: Confinement) -> io::Result<()> {
        thread::Builder::new()
            .name("page server".into())
            .spawn(move || {
                confinement.enter(&Role::worker());
                self.run();
            })?;
        Ok(())
    }

    fn run(&self) {
        let sources = [self.stop.as_raw_fd(), self.process.as_raw_fd()];
        loop {
            let [is_stopped, has_ended] = wait_readable(sources, None);
            if is_stopped {
                return;
            }
            if has_ended {
                break;
            }
        }
        // Any thread may be waiting for a page, and none may go on with a wrong one, so no orderly
        // stop is possible.
        terminal::restore();
        say(format_args!(
            "the page server at {} has ended, and the guest's memory with it",
            self.path.display()
        ));
        std::process::exit(1);
    }
}
