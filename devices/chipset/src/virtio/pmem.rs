//! The persistent memory device (5.19): a file mapped into the guest, with a request to flush it.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use virtio_bindings::virtio_ids::VIRTIO_ID_PMEM;
use vmm_memory::{Backing, RegionKind, RegionSpec, to_usize};

use super::{Fault, Limiter, Limits, Model, Session, Traffic, open_image};
use crate::saved;

/// Linux maps persistent memory in units of this size.
const ALIGNMENT: u64 = 2 << 20;
const FLUSH: [u8; 4] = [0; 4];

/// A file in the guest's physical address space.
pub struct Pmem {
    file: Arc<File>,
    region: RegionSpec,
    /// Limits flushes, each of which counts as the whole file's size.
    pub limiter: Limiter,
    /// Flushes so far.
    pub flushes: Traffic,
}

impl Pmem {
    /// Opens the file, to appear at `base`.
    pub fn open(path: &Path, read_only: bool, base: u64, limits: Limits) -> io::Result<Self> {
        let (file, size) = open_image(path, read_only)?;
        if size == 0 {
            return Err(io::Error::other("it is empty"));
        }
        // A store into a hole cannot fail as a write does: on a full disk, it would end the process by SIGBUS.
        if !read_only
            && let Err(error @ (Errno::NOSPC | Errno::DQUOT)) =
                fallocate(&file, FallocateFlags::KEEP_SIZE, 0, size)
        {
            return Err(io::Error::other(format!(
                "{error}; a writable one needs room for all of its size"
            )));
        }
        let file = Arc::new(file);
        let backing = Backing::File {
            file: file.clone(),
            offset: 0,
            shared: !read_only,
        };
        let region = RegionSpec {
            base,
            size: size.next_multiple_of(ALIGNMENT),
            kind: RegionKind::Device,
            backing,
            read_only,
        };
        Ok(Self {
            file,
            region,
            limiter: Limiter::new(limits),
            flushes: Traffic::default(),
        })
    }

    /// Commits the guest's writes to the host's disk.
    pub fn sync(&self) -> io::Result<()> {
        if self.region.read_only {
            Ok(())
        } else {
            self.file.sync_data()
        }
    }

    /// The region that the guest's memory must have for this device.
    pub fn region(&self) -> &RegionSpec {
        &self.region
    }
}

impl Model for Pmem {
    fn kind(&self) -> u32 {
        VIRTIO_ID_PMEM
    }

    fn name(&self) -> &'static str {
        "pmem"
    }

    fn features(&self) -> u64 {
        0
    }

    fn queue_count(&self) -> u8 {
        1
    }

    fn config(&self) -> Vec<u8> {
        [
            self.region.base.to_le_bytes(),
            self.region.size.to_le_bytes(),
        ]
        .concat()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop_limited(0, &self.limiter)? {
            let outcome = match chain.readable.read()? {
                FLUSH => self.sync().map(|()| 0),
                _ => Err(io::ErrorKind::Unsupported.into()),
            };
            self.flushes.count(&outcome);
            self.limiter
                .charge(to_usize(self.region.size), session.now());
            chain
                .writable
                .write(&if outcome.is_ok() { 0i32 } else { -1 }.to_le_bytes())?;
            session.complete(0, chain.head, 4)?;
            session.announce();
        }
        Ok(())
    }

    fn save(&self) -> saved::Model {
        Limiter::save_all(&[&self.limiter])
    }

    fn restore(&self, state: &saved::Model) {
        Limiter::restore_all(&[&self.limiter], state);
    }
}
