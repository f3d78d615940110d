//! What the device does with its queues.

use crate::image::Image;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use std::sync::Arc;

use parking_lot::Mutex;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use vmm_sys_util::fallocate::{FallocateMode, fallocate};

use super::saved;
use crate::model::feature_bits;
use crate::queue::MAX_SIZE;
use crate::{
    Buffers, Chain, Counter, Fault, Limiter, Limits, MalformedState, Model, ModelState, Session,
    Traffic, Virtio,
};
use vmm_chipset::bus::{value_of, write_image};
use vmm_chipset::{low_u8, low_u32};

const SECTOR: u64 = 512;
const DISCARD_SEGMENTS: u32 = 32;
/// Requests that are served within this many nanoseconds share an interrupt. An empty queue ends the batch at once.
const BATCH_TIME: u64 = 2_000_000;

/// How a disk appears to the guest.
#[derive(Clone, Debug, Default)]
pub struct BlockOptions {
    /// Whether writes are refused.
    pub read_only: bool,
    /// Whether the guest is told of a write cache, which it then flushes to the host's disk.
    pub flush: bool,
    /// The serial number, of which the guest sees 20 bytes.
    pub serial: String,
    /// Limits on all requests together.
    pub limits: Limits,
}

struct Disk {
    file: File,
    sectors: u64,
}

impl Disk {
    fn new(image: Image) -> Arc<Self> {
        Arc::new(Self {
            sectors: image.size() / SECTOR,
            file: image.into_file(),
        })
    }

    /// The position of `size` bytes at a sector, if they are whole sectors of the disk.
    fn position(&self, sector: u64, size: u64) -> io::Result<u64> {
        let fits = size.is_multiple_of(SECTOR)
            && sector
                .checked_add(size / SECTOR)
                .is_some_and(|end| end <= self.sectors);
        if fits {
            Ok(sector * SECTOR)
        } else {
            Err(io::ErrorKind::InvalidInput.into())
        }
    }

    fn transfer(&self, sector: u64, data: &mut Buffers, to_guest: bool) -> io::Result<usize> {
        let (size, file) = (data.len(), self.file.as_fd());
        let start = self.position(sector, size as u64)?;
        while !data.is_empty() {
            let position = Some(start + (size - data.len()) as u64);
            if if to_guest {
                data.fill_from(file, position)?
            } else {
                data.drain_to(file, position)?
            } == 0
            {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(size)
    }

    fn discard(&self, segments: &mut Buffers) -> io::Result<usize> {
        if !segments.len().is_multiple_of(16) || segments.len() / 16 > DISCARD_SEGMENTS as usize {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        while let Ok(segment) = segments.read::<16>() {
            if value_of(&segment[12..]) != 0 {
                return Err(io::ErrorKind::Unsupported.into());
            }
            let size = value_of(&segment[8..12]) * SECTOR;
            match fallocate(
                &self.file,
                FallocateMode::PunchHole,
                true,
                self.position(value_of(&segment), size)?,
                size,
            ) {
                // A discard is only a hint, which not every file system can take.
                Err(error) if size != 0 && error.errno() != libc::EOPNOTSUPP => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        Ok(0)
    }
}

/// A disk.
pub struct Block {
    image: Mutex<Arc<Disk>>,
    options: BlockOptions,
    /// Limits all requests together.
    pub limiter: Limiter,
    /// Reads so far.
    pub reads: Traffic,
    /// Writes and discards so far.
    pub writes: Traffic,
    /// Flushes so far.
    pub flushes: Traffic,
}

impl Block {
    /// A disk on an image.
    pub fn new(image: Image, options: BlockOptions) -> Self {
        Self {
            image: Mutex::new(Disk::new(image)),
            limiter: Limiter::new(options.limits),
            options,
            reads: Traffic::default(),
            writes: Traffic::default(),
            flushes: Traffic::default(),
        }
    }

    /// Whether writes are refused, and so how an image that replaces this one is to be opened.
    pub fn is_read_only(&self) -> bool {
        self.options.read_only
    }

    /// Returns the size of the data that was moved, and the bytes written to the chain.
    fn execute(&self, chain: &mut Chain, write_through: bool) -> Result<(usize, usize), Fault> {
        let Chain {
            readable, writable, ..
        } = chain;
        let header = readable.read::<16>()?;
        let (kind, sector) = (low_u32(value_of(&header)), value_of(&header[8..]));
        let mut answer = writable.take(writable.len().saturating_sub(1));
        if writable.is_empty() {
            return Err(Fault("a request has no room for its status"));
        }
        let (room, image) = (answer.len(), self.image.lock().clone());
        let (traffic, outcome) = match kind {
            VIRTIO_BLK_T_IN => (Some(&self.reads), image.transfer(sector, &mut answer, true)),
            VIRTIO_BLK_T_OUT | VIRTIO_BLK_T_DISCARD if self.options.read_only => (
                Some(&self.writes),
                Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            ),
            VIRTIO_BLK_T_OUT => {
                let commit = |size| {
                    if write_through {
                        self.sync().map(|()| size)
                    } else {
                        Ok(size)
                    }
                };
                (
                    Some(&self.writes),
                    image.transfer(sector, readable, false).and_then(commit),
                )
            }
            VIRTIO_BLK_T_DISCARD => (Some(&self.writes), image.discard(readable)),
            VIRTIO_BLK_T_FLUSH => (Some(&self.flushes), image.file.sync_data().map(|()| 0)),
            VIRTIO_BLK_T_GET_ID => {
                let mut serial = [0; VIRTIO_BLK_ID_BYTES as usize];
                write_image(&mut serial, 0, self.options.serial.as_bytes());
                (
                    None,
                    answer
                        .write(&serial[..room.min(serial.len())])
                        .map(|()| 0)
                        .map_err(io::Error::other),
                )
            }
            _ => (None, Err(io::ErrorKind::Unsupported.into())),
        };
        traffic.inspect(|traffic| traffic.count(&outcome));
        let status = match &outcome {
            Ok(_) => VIRTIO_BLK_S_OK,
            Err(error) if error.kind() == io::ErrorKind::Unsupported => VIRTIO_BLK_S_UNSUPP,
            Err(_) => VIRTIO_BLK_S_IOERR,
        };
        writable.write(&[low_u8(status.into())])?;
        // The used length covers no gap before the status (2.7.8.2).
        Ok((
            outcome.unwrap_or(0),
            room - answer.len() + usize::from(answer.is_empty()),
        ))
    }
}

impl Virtio<Block> {
    /// Switches to an image, which may be the same file, and tells the guest its size.
    pub fn replace_image(&self, image: Image) {
        *self.model.image.lock() = Disk::new(image);
        self.config_changed();
    }
}

impl Model for Block {
    fn kind(&self) -> u32 {
        VIRTIO_ID_BLOCK
    }

    fn name(&self) -> &'static str {
        "block"
    }

    fn features(&self) -> u64 {
        feature_bits([
            (VIRTIO_BLK_F_SEG_MAX, true),
            (VIRTIO_BLK_F_BLK_SIZE, true),
            (VIRTIO_BLK_F_RO, self.options.read_only),
            (VIRTIO_BLK_F_FLUSH, self.options.flush),
            (VIRTIO_BLK_F_DISCARD, !self.options.read_only),
        ])
    }

    fn queue_count(&self) -> u8 {
        1
    }

    fn config(&self) -> Vec<u8> {
        use std::mem::offset_of;
        let mut config = vec![0; size_of::<virtio_blk_config>()];
        write_image(&mut config, 0, &self.image.lock().sectors.to_le_bytes());
        for (offset, value) in [
            // The header and the status take a descriptor each.
            (
                offset_of!(virtio_blk_config, seg_max),
                u32::from(MAX_SIZE) - 2,
            ),
            (offset_of!(virtio_blk_config, blk_size), low_u32(SECTOR)),
            (offset_of!(virtio_blk_config, max_discard_sectors), 1 << 22),
            (
                offset_of!(virtio_blk_config, max_discard_seg),
                DISCARD_SEGMENTS,
            ),
            (offset_of!(virtio_blk_config, discard_sector_alignment), 8),
        ] {
            write_image(&mut config, offset as u64, &value.to_le_bytes());
        }
        config
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        // A driver that declines the offer of flushes takes each completed write for stable (5.2.6.2).
        let write_through = self.options.flush && !session.has(VIRTIO_BLK_F_FLUSH);
        let mut announced = session.now();
        while let Some(mut chain) = session.pop_limited(0, &self.limiter)? {
            let (moved, written) = self.execute(&mut chain, write_through)?;
            self.limiter.charge(moved, session.now());
            session.complete(0, chain.head, written)?;
            if session.now().saturating_sub(announced) >= BATCH_TIME {
                session.announce();
                announced = session.now();
            }
        }
        Ok(())
    }

    /// This counts as a flush.
    fn sync(&self) -> io::Result<()> {
        if self.options.read_only {
            return Ok(());
        }
        let image = self.image.lock().clone();
        let outcome = image.file.sync_data().map(|()| 0);
        self.flushes.count(&outcome);
        outcome.map(drop)
    }

    fn counters(&self) -> Vec<Counter> {
        let failures = [&self.reads, &self.writes, &self.flushes]
            .iter()
            .map(|traffic| traffic.failures.load(Relaxed))
            .sum();
        vec![
            Counter::read("reads", &self.reads.requests),
            Counter::read("read_bytes", &self.reads.bytes),
            Counter::read("writes", &self.writes.requests),
            Counter::read("write_bytes", &self.writes.bytes),
            Counter::read("flushes", &self.flushes.requests),
            Counter {
                name: "failures",
                value: failures,
            },
            Counter::read("throttled", &self.limiter.throttled),
        ]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [self.limiter.save()],
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        let [limiter] = state.limiters;
        self.limiter.restore(limiter);
        Ok(())
    }
}
