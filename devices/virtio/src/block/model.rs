//! What the block device does with its queue.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use vmm_chipset::bus::write_image;
use vmm_chipset::low_u8;
use zerocopy::IntoBytes;

use super::disk::{Disk, MAX_DISCARD_SEGMENTS};
use super::saved;
use super::wire::{Config, RequestHeader, SECTOR_SIZE};
use crate::buffers::Direction;
use crate::features::feature_bits;
use crate::image::Image;
use crate::queue::MAX_SIZE;
use crate::{
    Buffers, Chain, Counter, Fault, Limiter, Limits, MalformedState, Model, ModelState, Session,
    Traffic, Virtio,
};

const REQUESTS: usize = 0;
const STATUS_SIZE: usize = 1;
const NO_STATUS: Fault = Fault::Device("a request has no room for its status");
/// Requests that are served within this many nanoseconds share an interrupt. An empty queue ends
/// the batch at once.
const BATCH_TIME: u64 = 2_000_000;
/// 2 GiB.
const MAX_DISCARD_SECTORS: u32 = 1 << 22;
/// A page of the host.
const DISCARD_ALIGNMENT: u32 = 8;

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

/// When a write reaches the host's disk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cache {
    /// At a flush, or when the host sees fit.
    Writeback,
    /// Before the write is completed.
    Writethrough,
}

/// The sizes of a request that has been served.
struct Served {
    /// The data that went to or from the disk, which the limiter charges for.
    moved: usize,
    /// The bytes written to the chain.
    written: usize,
}

/// A disk.
pub struct Block {
    /// The lock is never held across I/O, since the vCPUs take it for the configuration space.
    disk: Mutex<Arc<Disk>>,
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
            disk: Mutex::new(Arc::new(Disk::new(image))),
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

    fn disk(&self) -> Arc<Disk> {
        self.disk.lock().clone()
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.options.read_only {
            return Err(ErrorKind::ReadOnlyFilesystem.into());
        }
        Ok(())
    }

    // Each request returns the size of the data that it moved.

    fn read(&self, sector: u64, answer: &mut Buffers) -> io::Result<usize> {
        self.disk().transfer(Direction::ToGuest, sector, answer)
    }

    fn write(&self, sector: u64, data: &mut Buffers, cache: Cache) -> io::Result<usize> {
        self.check_writable()?;
        let size = self.disk().transfer(Direction::FromGuest, sector, data)?;
        if cache == Cache::Writethrough {
            self.sync()?;
        }
        Ok(size)
    }

    fn discard(&self, segments: &mut Buffers) -> io::Result<usize> {
        self.check_writable()?;
        self.disk().discard(segments)?;
        Ok(0)
    }

    fn flush(&self) -> io::Result<usize> {
        self.disk().flush()?;
        Ok(0)
    }

    fn identify(&self, answer: &mut Buffers) -> io::Result<usize> {
        let mut serial = [0; VIRTIO_BLK_ID_BYTES as usize];
        write_image(&mut serial, 0, self.options.serial.as_bytes());
        let size = answer.len().min(serial.len());
        answer.write(&serial[..size]).map_err(io::Error::other)?;
        Ok(0)
    }

    /// The counts that requests of a type go to.
    fn traffic(&self, request_type: u32) -> Option<&Traffic> {
        match request_type {
            VIRTIO_BLK_T_IN => Some(&self.reads),
            VIRTIO_BLK_T_OUT | VIRTIO_BLK_T_DISCARD => Some(&self.writes),
            VIRTIO_BLK_T_FLUSH => Some(&self.flushes),
            _ => None,
        }
    }

    fn execute(&self, chain: &mut Chain, cache: Cache) -> Result<Served, Fault> {
        let header: RequestHeader = chain.readable.read()?;
        let request_type = header.r#type.get();
        let sector = header.sector.get();
        let room = chain
            .writable
            .len()
            .checked_sub(STATUS_SIZE)
            .ok_or(NO_STATUS)?;
        let mut answer = chain.writable.take(room);

        let outcome = match request_type {
            VIRTIO_BLK_T_IN => self.read(sector, &mut answer),
            VIRTIO_BLK_T_OUT => self.write(sector, &mut chain.readable, cache),
            VIRTIO_BLK_T_DISCARD => self.discard(&mut chain.readable),
            VIRTIO_BLK_T_FLUSH => self.flush(),
            VIRTIO_BLK_T_GET_ID => self.identify(&mut answer),
            _ => Err(ErrorKind::Unsupported.into()),
        };
        if let Some(traffic) = self.traffic(request_type) {
            traffic.count(&outcome);
        }

        let status = match &outcome {
            Ok(_) => VIRTIO_BLK_S_OK,
            Err(error) if error.kind() == ErrorKind::Unsupported => VIRTIO_BLK_S_UNSUPP,
            Err(_) => VIRTIO_BLK_S_IOERR,
        };
        chain.writable.write(&[low_u8(status.into())])?;
        // The used length covers no gap before the status (2.7.8.2).
        let written = if answer.is_empty() {
            room + STATUS_SIZE
        } else {
            room - answer.len()
        };
        Ok(Served {
            moved: outcome.unwrap_or(0),
            written,
        })
    }
}

impl Virtio<Block> {
    /// Switches to an image, which may be the same file, and tells the guest its size.
    pub fn replace_image(&self, image: Image) {
        *self.model.disk.lock() = Arc::new(Disk::new(image));
        self.config_changed();
    }
}

impl Model for Block {
    fn device_id(&self) -> u32 {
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
        let config = Config {
            capacity: self.disk.lock().sectors().into(),
            // The header and the status take a descriptor each.
            seg_max: u32::from(MAX_SIZE - 2).into(),
            blk_size: SECTOR_SIZE.into(),
            max_discard_sectors: MAX_DISCARD_SECTORS.into(),
            max_discard_seg: MAX_DISCARD_SEGMENTS.into(),
            discard_sector_alignment: DISCARD_ALIGNMENT.into(),
            ..Config::default()
        };
        config.as_bytes().to_vec()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        // A driver that declines the offer of flushes takes each completed write for stable
        // (5.2.6.2).
        let declined_flushes = self.options.flush && !session.has(VIRTIO_BLK_F_FLUSH);
        let cache = if declined_flushes {
            Cache::Writethrough
        } else {
            Cache::Writeback
        };
        let mut announced = session.now();
        while let Some(mut chain) = session.pop_limited(REQUESTS, &self.limiter)? {
            let served = self.execute(&mut chain, cache)?;
            self.limiter.charge(served.moved, session.now());
            session.complete(REQUESTS, chain.head, served.written)?;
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
        let outcome = self.flush();
        self.flushes.count(&outcome);
        outcome.map(drop)
    }

    fn counters(&self) -> Vec<Counter> {
        let failures = self.reads.failures.load(Relaxed)
            + self.writes.failures.load(Relaxed)
            + self.flushes.failures.load(Relaxed);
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
