//! Linux's TAP devices.
#![allow(unsafe_code, reason = "a TAP device is set up by ioctls")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use super::wire::HEADER_SIZE;

const CLONE_DEVICE: &str = "/dev/net/tun";

/// What [`Tap::open`] reports inside an `io::Error`, beyond the host's own errors.
#[derive(Debug, thiserror::Error)]
enum OpenError {
    #[error("an interface's name has 1 to 15 bytes")]
    Name,
    #[error("{CLONE_DEVICE}: {0}")]
    CloneDevice(#[source] io::Error),
}

/// `struct ifreq`, as far as TUNSETIFF uses it.
#[repr(C, align(8))]
struct Request {
    name: [u8; libc::IFNAMSIZ],
    flags: i32,
    rest: [u8; 20],
}

impl Request {
    fn new(name: &str) -> Result<Self, OpenError> {
        if name.is_empty() || name.len() >= libc::IFNAMSIZ || name.contains('\0') {
            return Err(OpenError::Name);
        }
        let mut request = Self {
            name: [0; libc::IFNAMSIZ],
            flags: libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR,
            rest: [0; 20],
        };
        request.name[..name.len()].copy_from_slice(name.as_bytes());
        Ok(request)
    }
}

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// An open TAP device.
#[derive(Debug)]
pub struct Tap(pub(super) File);

impl Tap {
    /// Attaches to a TAP device whose frames carry virtio's header. It is made if it is missing and
    /// we may.
    pub fn open(name: &str) -> io::Result<Self> {
        let mut request = Request::new(name).map_err(io::Error::other)?;
        let tap = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(CLONE_DEVICE)
            .map_err(|error| io::Error::new(error.kind(), OpenError::CloneDevice(error)))?;
        let descriptor = tap.as_raw_fd();
        // SAFETY: the kernel reads and writes one `ifreq`, whose 40 bytes the request has.
        check(unsafe { libc::ioctl(descriptor, libc::TUNSETIFF, &raw mut request) })?;
        let header_size = libc::c_int::try_from(HEADER_SIZE).map_err(io::Error::other)?;
        // SAFETY: the kernel reads one `int`.
        check(unsafe { libc::ioctl(descriptor, libc::TUNSETVNETHDRSZ, &raw const header_size) })?;
        // A device that outlives its users remembers the last one's offloads.
        set_offloads(&tap, 0)?;
        Ok(Self(tap))
    }
}

/// Tells the host which of its `TUN_F_` shortcuts it may take with frames for the guest.
pub fn set_offloads(tap: &File, offloads: libc::c_uint) -> io::Result<()> {
    let offloads = libc::c_ulong::from(offloads);
    // SAFETY: the argument is a number, not a pointer.
    check(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) })
}
