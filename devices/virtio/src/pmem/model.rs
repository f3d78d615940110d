//! What the device does with its queues.

use std::io;

use virtio_bindings::virtio_ids::VIRTIO_ID_PMEM;
use vmm_memory::{RegionSpec, to_usize};
use zerocopy::little_endian::{I32, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::file::PmemFile;
use super::saved;
use crate::{Counter, Fault, Limiter, Limits, MalformedState, Model, ModelState, Session, Traffic};

const REQUESTS: usize = 0;
/// The one type of request.
const FLUSH: u32 = 0;

/// `struct virtio_pmem_config`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Config {
    start: U64,
    size: U64,
}

/// `struct virtio_pmem_req`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Request {
    r#type: U32,
}

/// `struct virtio_pmem_resp`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Response {
    ret: I32,
}

impl Response {
    const SUCCESS: Self = Self { ret: I32::ZERO };
    const FAILURE: Self = Self { ret: I32::new(-1) };
}

/// A file in the guest's physical address space.
pub struct Pmem {
    file: PmemFile,
    region: RegionSpec,
    /// Limits flushes, each of which counts as the whole file's size.
    pub limiter: Limiter,
    /// Flushes so far.
    pub flushes: Traffic,
}

impl Pmem {
    /// A device that shows the file at `base`.
    pub fn new(file: PmemFile, base: u64, limits: Limits) -> Self {
        Self {
            region: file.region_at(base),
            file,
            limiter: Limiter::new(limits),
            flushes: Traffic::default(),
        }
    }

    /// The region that the guest's memory must have for this device.
    pub fn region(&self) -> &RegionSpec {
        &self.region
    }
}

impl Model for Pmem {
    fn device_id(&self) -> u32 {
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
        let config = Config {
            start: self.region.base.into(),
            size: self.region.size.into(),
        };
        config.as_bytes().to_vec()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop_limited(REQUESTS, &self.limiter)? {
            let request: Request = chain.readable.read()?;
            let outcome = match request.r#type.get() {
                FLUSH => self.sync(),
                _ => Err(io::ErrorKind::Unsupported.into()),
            };
            let response = if outcome.is_ok() {
                self.flushes.count_success(0);
                Response::SUCCESS
            } else {
                self.flushes.count_failure();
                Response::FAILURE
            };
            self.limiter
                .charge(to_usize(self.region.size), session.now());
            chain.writable.write(response.as_bytes())?;
            session.complete(REQUESTS, chain.head, size_of::<Response>())?;
            session.announce();
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        if self.region.read_only {
            return Ok(());
        }
        self.file.file().sync_data()
    }

    fn counters(&self) -> Vec<Counter> {
        vec![
            Counter::read("flushes", &self.flushes.requests),
            Counter::read("failures", &self.flushes.failures),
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
