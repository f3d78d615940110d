//! Virtio 1.2 devices, over MMIO or PCI. Section numbers in comments are that specification's.
//!
//! A [`Model`] is what one kind of device does with its queues. [`Virtio`] adds what all kinds share: the registers,
//! and a thread that serves the queues. A [`VirtioBus`] gives each device a transport and a place in the machine.

mod balloon;
mod block;
mod buffers;
mod bus;
mod device;
mod entropy;
mod fs;
mod hotplug;
mod limiter;
mod mirror;
mod mmio;
mod net;
mod pci;
mod pmem;
mod queue;
mod registers;
mod tap;
mod vsock;

use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use balloon::{Balloon, BalloonOptions, BalloonStatus};
pub use block::{Block, BlockOptions};
pub use buffers::Buffers;
pub use bus::{Error, VirtioBus};
pub use device::{Session, Virtio};
pub use entropy::Entropy;
pub use fs::{Share, ShareOptions};
pub use hotplug::Hotplug;
pub use limiter::{Limiter, Limits, Rate};
pub use net::{Interceptor, Net, NetOptions};
pub use pmem::Pmem;
pub use queue::{Chain, Queue};
pub use vsock::Vsock;

use crate::saved;
pub use crate::saved::VirtioState;

/// The driver broke the specification, so the device stops until it is reset.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub &'static str);

/// One kind of device.
///
/// The vCPUs call [`config`](Self::config) and [`write_config`](Self::write_config) at any time, so no lock that
/// those take may be held across slow I/O. The methods that touch queues or state never run at once.
pub trait Model: Send + Sync + 'static {
    /// The device ID (5).
    fn kind(&self) -> u32;
    /// The name of its thread, and for messages.
    fn name(&self) -> &'static str;
    /// What its thread may ask of the host.
    fn role(&self) -> vmm_confine::Role<'_> {
        vmm_confine::Role::Worker
    }
    /// The feature bits of this kind that it offers.
    fn features(&self) -> u64;
    /// The number of queues.
    fn queue_count(&self) -> u8;
    /// The configuration space. A model that changes it of its own accord says so through its [`Session`].
    fn config(&self) -> Vec<u8>;
    /// Serves a write to the configuration space, most of which is read-only.
    fn write_config(&self, _offset: u64, _data: &[u8]) {}
    /// A descriptor that has work for the device when it becomes readable or writable: see [`Session::source_ready`].
    fn source(&self) -> Option<RawFd> {
        None
    }
    /// Says that the driver is ready, or was when the restored state was saved.
    fn start(&self, _features: u64) {}
    /// Does the work that there is. It is called after every notification, and may be at any other time.
    fn serve(&self, session: &mut Session) -> Result<(), Fault>;
    /// Forgets the driver.
    fn reset(&self) {}
    /// Says that the machine is gone, though handles on the device may remain.
    fn close(&self) {}
    /// The state beyond the registers and queues.
    fn save(&self) -> saved::Model;
    /// Takes that state up.
    fn restore(&self, state: &saved::Model);
}

/// Counts of one kind of request.
#[derive(Debug, Default)]
pub struct Traffic {
    /// Requests or frames that succeeded.
    pub requests: AtomicU64,
    /// Their bytes.
    pub bytes: AtomicU64,
    /// Those that failed or were dropped.
    pub failures: AtomicU64,
}

impl Traffic {
    fn count<E>(&self, outcome: &Result<usize, E>) {
        match *outcome {
            Ok(bytes) => {
                self.requests.fetch_add(1, Relaxed);
                self.bytes.fetch_add(bytes as u64, Relaxed)
            }
            Err(_) => self.failures.fetch_add(1, Relaxed),
        };
    }
}

/// The mask of these feature bits, of those that are offered.
fn feature_bits<const N: usize>(features: [(u32, bool); N]) -> u64 {
    features
        .into_iter()
        .map(|(bit, offered)| u64::from(offered) << bit)
        .sum()
}

/// Opens a file or a block device, and returns it with its size.
fn open_image(path: &Path, read_only: bool) -> io::Result<(File, u64)> {
    // Without O_NONBLOCK, opening a FIFO would wait for its other end.
    let mut file = File::options()
        .read(true)
        .write(!read_only)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    let kind = file.metadata()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Err(io::Error::other(
            "it is neither a regular file nor a block device",
        ));
    }
    let size = io::Seek::seek(&mut file, io::SeekFrom::End(0))?;
    Ok((file, size))
}
