//! What the device does with its queues.

use std::io;

use virtio_bindings::virtio_ids::VIRTIO_ID_PMEM;
use vmm_memory::{RegionSpec, to_usize};

use super::file::PmemFile;
use super::saved;
use crate::{Counter, Fault, Limiter, Limits, MalformedState, Model, ModelState, Session, Traffic};

const FLUSH: [u8; 4] = [0; 4];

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
