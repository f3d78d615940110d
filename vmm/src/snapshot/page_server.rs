//! Hands the guest's page faults to another process, by Firecracker's handshake.
#![allow(unsafe_code, reason = "userfaultfd is driven by ioctls")]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::process::{PidfdFlags, pidfd_open};
use vmm_memory::{Backing, Memory, PAGE_SIZE};
use vmm_sys_util::ioctl::{ioctl_with_mut_ref, ioctl_with_val};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;
use vmm_sys_util::{ioctl_io_nr, ioctl_iowr_nr};
use vmm_x86::layout::MIB;

use crate::{Error, console};

const UFFD_API: u64 = 0xaa;
/// Tells the server of the pages that the balloon gives back.
const FEATURE_EVENT_REMOVE: u64 = 1 << 3;
const MODE_MISSING: u64 = 1;
ioctl_io_nr!(USERFAULTFD_IOC_NEW, 0xaa, 0);
// Version, features, and room for the answer.
ioctl_iowr_nr!(UFFDIO_API, 0xaa, 0x3f, [u64; 3]);
// Start, length, mode, and room for the answer.
ioctl_iowr_nr!(UFFDIO_REGISTER, 0xaa, 0, [u64; 4]);

/// The link to a page server. While it lasts, the server's death ends this process.
pub struct PageServer {
    /// If the server held the last copy, its death would turn the missing pages into zeros.
    _faults: OwnedFd,
    _socket: UnixStream,
    /// Its closing ends the watch.
    _watch: io::PipeWriter,
}

fn owned(fd: i32) -> io::Result<OwnedFd> {
    // SAFETY: every caller passes the result of a call that makes a new descriptor.
    (fd >= 0)
        .then(|| unsafe { OwnedFd::from_raw_fd(fd) })
        .ok_or_else(io::Error::last_os_error)
}

fn register(memory: &Memory) -> io::Result<OwnedFd> {
    let flags = libc::O_CLOEXEC | libc::O_NONBLOCK;
    let faults = owned(
        match File::options()
            .read(true)
            .write(true)
            .open("/dev/userfaultfd")
        {
            // SAFETY: the argument is a number.
            Ok(device) => unsafe {
                ioctl_with_val(&device, USERFAULTFD_IOC_NEW(), flags.cast_unsigned().into())
            },
            // SAFETY: as above.
            Err(_) => unsafe { libc::syscall(libc::SYS_userfaultfd, flags) }
                .try_into()
                .unwrap_or(-1),
        },
    )?;
    let check = |result| {
        if result == 0 {
            Ok(())
        } else {
            Err(io::Error::last_os_error())
        }
    };
    // SAFETY: the ioctl's number holds the size of the array.
    check(unsafe {
        ioctl_with_mut_ref(
            &faults,
            UFFDIO_API(),
            &mut [UFFD_API, FEATURE_EVENT_REMOVE, 0],
        )
    })?;
    for (.., region) in super::memory::layout(memory) {
        let mut request = [region.host() as u64, region.spec().size, MODE_MISSING, 0];
        // SAFETY: as above. The range holds only the guest's bytes, which may be anything.
        check(unsafe { ioctl_with_mut_ref(&faults, UFFDIO_REGISTER(), &mut request) })?;
    }
    Ok(faults)
}

/// A descriptor that turns readable when the process that listened for `socket` ends.
fn peer(socket: &UnixStream) -> io::Result<OwnedFd> {
    let (mut fd, mut size) = (-1, 4);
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
    // Before Linux 6.5 there is only its ID, which a process in a PID namespace does not get.
    owned(fd).or_else(|_| {
        Ok(pidfd_open(
            rustix::net::sockopt::socket_peercred(socket)?.pid,
            PidfdFlags::empty(),
        )?)
    })
}

impl PageServer {
    pub fn connect(path: &Path, memory: &Memory) -> Result<Self, Error> {
        let failed = |error: io::Error| Error::file("page server", path, error);
        let faults = register(memory).map_err(Error::host(
            "use userfaultfd, which needs access to /dev/userfaultfd",
        ))?;
        let socket = UnixStream::connect(path).map_err(failed)?;
        let (stop, watch) = io::pipe().map_err(failed)?;
        match peer(&socket) {
            Ok(process) => {
                let reason = format!(
                    "the page server at {} has ended, and the guest's memory with it",
                    path.display()
                );
                let watcher = std::thread::Builder::new().name("page server".into());
                watcher
                    .spawn(move || {
                        crate::confinement().enter(&vmm_confine::Role::worker());
                        watch_over(&process, &stop, &reason);
                    })
                    .map_err(failed)?;
            }
            Err(error) => log::warn!(
                "cannot watch the page server, so its death would stall the guest: {error}"
            ),
        }
        let regions = super::memory::layout(memory).map(|(_, offset, region)| {
            let page_size = if let Backing::HugePages = region.spec().backing {
                2 * MIB
            } else {
                PAGE_SIZE
            };
            serde_json::json!({
                "base_host_virt_addr": region.host() as u64,
                "size": region.spec().size,
                "offset": offset,
                "page_size": page_size,
                "page_size_kib": page_size,
            })
        });
        let message = serde_json::Value::from_iter(regions).to_string();
        socket
            .send_with_fd(message.as_bytes(), faults.as_raw_fd())
            .map_err(|error| failed(error.into()))?;
        Ok(Self {
            _faults: faults,
            _socket: socket,
            _watch: watch,
        })
    }
}

/// Any thread may be waiting for a page, and none may go on with a wrong one, so no orderly stop is possible.
fn watch_over(process: &OwnedFd, stop: &io::PipeReader, reason: &str) {
    loop {
        match console::poll(
            [stop.as_raw_fd(), process.as_raw_fd()].map(|fd| (fd, libc::POLLIN)),
            -1,
        ) {
            [true, _] => return,
            [_, true] => break,
            _ => {}
        }
    }
    console::restore_terminal();
    crate::say(reason);
    std::process::exit(1);
}
