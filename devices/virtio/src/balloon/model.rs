//! What the device does with its queues.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_BALLOON;
use vmm_chipset::bus::write_image;
use vmm_chipset::clock::SECOND;
use vmm_memory::{Memory, PAGE_SIZE, to_usize};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::saved::{self, Progress};
use super::wire::*;
use crate::features::{feature_bits, has_feature};
use crate::{Buffers, Counter, Fault, MalformedState, Model, ModelState, Session, Traffic, Virtio};

const INFLATE: usize = 0;
const DEFLATE: usize = 1;
/// The features that each bring a queue after those two. Drivers number them without gaps.
const OPTIONAL_QUEUES: [u32; 3] = [STATS_VQ, FREE_PAGE_HINT, PAGE_REPORTING];
/// The most that is read of one request. Linux sends 256 page numbers at a time.
const LONGEST_LIST: usize = 64 << 10;

/// What a balloon offers.
#[derive(Clone, Copy, Debug, Default)]
pub struct BalloonOptions {
    /// The first size to ask for, in pages of 4 KiB.
    pub target_pages: u32,
    /// Whether the guest takes memory back rather than run out.
    pub deflate_on_oom: bool,
    /// The seconds between two reports of statistics, or zero for none.
    pub statistics_interval_s: u16,
    /// Whether the host can ask for the guest's free pages.
    pub free_page_hinting: bool,
    /// Whether the guest hands free pages back by itself.
    pub free_page_reporting: bool,
}

/// A balloon's progress.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BalloonStatus {
    /// The size asked for, in pages of 4 KiB.
    pub target_pages: u32,
    /// The size that the guest has reached.
    pub actual_pages: u32,
    /// The guest's last report.
    pub statistics: BTreeMap<&'static str, u64>,
    /// The host's last hinting command: 0 is stop, 1 is done, and a higher number names a run.
    pub host_command: u32,
    /// The guest's last hinting command.
    pub guest_command: Option<u32>,
}

impl Progress {
    /// Whether the guest has taken up the host's last command.
    fn guest_follows_host(&self) -> bool {
        self.guest_command == Some(self.host_command)
    }

    /// Whether the guest is naming its free pages in the run that the host asked for.
    fn is_hinting(&self) -> bool {
        self.host_command > CMD_ID_DONE && self.guest_follows_host()
    }

    fn take_report(&mut self, mut report: Buffers) {
        while let Ok(Statistic { tag, val }) = report.read() {
            if usize::from(tag.get()) < STATISTICS.len() {
                self.statistics.insert(tag.get(), val.get());
            }
        }
    }

    fn config(&self) -> Config {
        Config {
            num_pages: self.target_pages.into(),
            actual: self.actual_pages.into(),
            free_page_hint_cmd_id: self.host_command.into(),
            poison_val: U32::ZERO,
        }
    }
}

/// The balloon.
pub struct Balloon {
    options: BalloonOptions,
    progress: Mutex<Progress>,
    /// The ranges given back to the host so far, by any of the three ways.
    pub released: Traffic,
}

impl Balloon {
    /// An empty balloon.
    pub fn new(options: BalloonOptions) -> Self {
        let progress = Progress {
            target_pages: options.target_pages,
            statistics_interval: u64::from(options.statistics_interval_s) * SECOND,
            ..Progress::default()
        };
        Self {
            options,
            progress: Mutex::new(progress),
            released: Traffic::default(),
        }
    }

    /// The balloon's progress.
    pub fn status(&self) -> BalloonStatus {
        let progress = self.progress.lock();
        let mut statistics = BTreeMap::new();
        for (&tag, &value) in &progress.statistics {
            if let Some(&name) = STATISTICS.get(usize::from(tag)) {
                statistics.insert(name, value);
            }
        }
        BalloonStatus {
            target_pages: progress.target_pages,
            actual_pages: progress.actual_pages,
            statistics,
            host_command: progress.host_command,
            guest_command: progress.guest_command,
        }
    }

    /// A range that is not whole pages of RAM is ignored.
    fn release(&self, memory: &Memory, address: u64, size: u64) {
        match memory.discard(address, size) {
            Ok(()) => self.released.count_success(to_usize(size)),
            Err(_) => self.released.count_failure(),
        }
    }

    /// Releases the pages that the buffers themselves are.
    fn release_buffers(&self, memory: &Memory, buffers: &Buffers) {
        for (address, size) in buffers.ranges() {
            self.release(memory, address, size);
        }
    }

    /// Releases the pages whose numbers are in `list`.
    fn inflate(&self, memory: &Memory, mut list: Buffers) {
        let mut pages = Vec::new();
        while let Ok(page) = list.read::<U32>() {
            pages.push(u64::from(page.get()));
        }
        pages.sort_unstable();
        for run in pages.chunk_by(|page, next| page + 1 == *next) {
            self.release(memory, run[0] * PAGE_SIZE, run.len() as u64 * PAGE_SIZE);
        }
    }

    /// The device keeps the driver's one buffer, and returns it to ask for the next report.
    fn serve_statistics(&self, session: &mut Session, queue: usize) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(queue)? {
            let mut progress = self.progress.lock();
            progress.take_report(chain.readable.take(LONGEST_LIST));
            let surplus = progress
                .statistics_buffer
                .replace((chain.head, session.now()));
            if let Some((head, _)) = surplus {
                session.complete(queue, head, 0)?;
            }
        }
        let mut progress = self.progress.lock();
        let Some((head, received)) = progress.statistics_buffer else {
            return Ok(());
        };
        let due = received.saturating_add(progress.statistics_interval.max(SECOND));
        if due > session.now() {
            session.wake_at(due);
            return Ok(());
        }
        progress.statistics_buffer = None;
        session.complete(queue, head, 0)
    }

    /// Each buffer is either a command or free pages.
    fn serve_hints(&self, session: &mut Session, queue: usize) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(queue)? {
            // The lock keeps the run from ending, and the guest from reusing a page, while that
            // page is released.
            let mut progress = self.progress.lock();
            let mut acknowledged = false;
            if let Ok(command) = chain.readable.read::<U32>() {
                let ends_run = command.get() == CMD_ID_STOP && progress.guest_follows_host();
                progress.guest_command = Some(command.get());
                if ends_run && progress.acknowledge_on_stop {
                    progress.host_command = CMD_ID_DONE;
                    acknowledged = true;
                }
            } else if progress.is_hinting() {
                self.release_buffers(session.memory, &chain.writable);
            }
            drop(progress);
            session.complete(queue, chain.head, 0)?;
            if acknowledged {
                session.config_changed();
            }
        }
        Ok(())
    }

    fn serve_reports(&self, session: &mut Session, queue: usize) -> Result<(), Fault> {
        while let Some(chain) = session.pop(queue)? {
            self.release_buffers(session.memory, &chain.writable);
            session.complete(queue, chain.head, 0)?;
        }
        Ok(())
    }
}

impl Virtio<Balloon> {
    /// Asks the guest for this many pages of 4 KiB.
    pub fn set_target(&self, pages: u32) {
        self.model.progress.lock().target_pages = pages;
        self.config_changed();
    }

    /// Changes the seconds between two reports of statistics.
    pub fn set_statistics_interval(&self, seconds: u16) {
        self.model.progress.lock().statistics_interval = u64::from(seconds) * SECOND;
        self.wake();
    }

    /// Asks the guest for its free pages. With `acknowledge_on_stop`, it gets them back once it has
    /// named them all.
    pub fn start_hinting(&self, acknowledge_on_stop: bool) {
        let mut progress = self.model.progress.lock();
        progress.last_run = progress.last_run.wrapping_add(1).max(CMD_ID_DONE + 1);
        progress.host_command = progress.last_run;
        progress.acknowledge_on_stop = acknowledge_on_stop;
        drop(progress);
        self.config_changed();
    }

    /// Ends the run of hinting, and lets the guest use its pages again.
    pub fn stop_hinting(&self) {
        self.model.progress.lock().host_command = CMD_ID_DONE;
        self.config_changed();
    }
}

impl Model for Balloon {
    fn device_id(&self) -> u32 {
        VIRTIO_ID_BALLOON
    }

    fn name(&self) -> &'static str {
        "balloon"
    }

    fn features(&self) -> u64 {
        feature_bits([
            (STATS_VQ, self.options.statistics_interval_s != 0),
            (DEFLATE_ON_OOM, self.options.deflate_on_oom),
            (FREE_PAGE_HINT, self.options.free_page_hinting),
            (PAGE_REPORTING, self.options.free_page_reporting),
        ])
    }

    fn queue_count(&self) -> u8 {
        let offered = self.features();
        let optional = OPTIONAL_QUEUES.map(|feature| u8::from(has_feature(offered, feature)));
        2 + optional.iter().sum::<u8>()
    }

    fn config(&self) -> Vec<u8> {
        self.progress.lock().config().as_bytes().to_vec()
    }

    /// The driver can change only `actual`.
    fn write_config(&self, offset: u64, data: &[u8]) {
        let mut progress = self.progress.lock();
        let mut config = progress.config();
        write_image(config.as_mut_bytes(), offset, data);
        progress.actual_pages = config.actual.get();
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(INFLATE)? {
            self.inflate(session.memory, chain.readable.take(LONGEST_LIST));
            session.complete(INFLATE, chain.head, 0)?;
        }
        while let Some(chain) = session.pop(DEFLATE)? {
            session.complete(DEFLATE, chain.head, 0)?;
        }
        let accepted = session.features;
        let features = OPTIONAL_QUEUES
            .into_iter()
            .filter(|&feature| has_feature(accepted, feature));
        for (queue, feature) in (DEFLATE + 1..session.queues.len()).zip(features) {
            match feature {
                STATS_VQ => self.serve_statistics(session, queue)?,
                FREE_PAGE_HINT => self.serve_hints(session, queue)?,
                _ => self.serve_reports(session, queue)?,
            }
        }
        Ok(())
    }

    fn reset(&self) {
        let mut progress = self.progress.lock();
        progress.actual_pages = 0;
        progress.statistics_buffer = None;
        progress.guest_command = None;
    }

    fn counters(&self) -> Vec<Counter> {
        vec![Counter::read("released_bytes", &self.released.bytes)]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [],
            balloon: self.progress.lock().clone(),
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        *self.progress.lock() = state.balloon;
        Ok(())
    }
}
