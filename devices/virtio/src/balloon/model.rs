//! What the device does with its queues.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_BALLOON;
use vmm_memory::{Memory, PAGE_SIZE};

use super::saved::{self, Progress as State};
use crate::model::feature_bits;
use crate::{Buffers, Counter, Fault, MalformedState, Model, ModelState, Session, Traffic, Virtio};
use vmm_chipset::bus::{value_of, write_image};
use vmm_chipset::clock::SECOND;
use vmm_chipset::{low_u16, low_u32};

const STATS_VQ: u32 = 1;
const DEFLATE_ON_OOM: u32 = 2;
const FREE_PAGE_HINT: u32 = 3;
const PAGE_REPORTING: u32 = 5;

const INFLATE: usize = 0;
const DEFLATE: usize = 1;
const STOP: u32 = 0;
const DONE: u32 = 1;
/// Linux sends 256 page numbers at a time.
const LONGEST_LIST: usize = 64 << 10;

/// The statistics by their tags, under the names that the API gives them.
#[rustfmt::skip]
const STATISTICS: [&str; 16] = [
    "swap_in", "swap_out", "major_faults", "minor_faults", "free_memory", "total_memory", "available_memory",
    "disk_caches", "hugetlb_allocations", "hugetlb_failures", "oom_kill", "alloc_stall", "async_scan", "direct_scan",
    "async_reclaim", "direct_reclaim",
];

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

/// The balloon.
pub struct Balloon {
    options: BalloonOptions,
    state: Mutex<State>,
    /// The ranges given back to the host so far, by any of the three ways.
    pub released: Traffic,
}

impl Balloon {
    /// An empty balloon.
    pub fn new(options: BalloonOptions) -> Self {
        let statistics_interval = u64::from(options.statistics_interval_s) * SECOND;
        let state = Mutex::new(State {
            target_pages: options.target_pages,
            statistics_interval,
            ..State::default()
        });
        Self {
            options,
            state,
            released: Traffic::default(),
        }
    }

    /// The balloon's progress.
    pub fn status(&self) -> BalloonStatus {
        let state = self.state.lock();
        let named =
            |(&tag, &value): (&u16, &u64)| Some((*STATISTICS.get(usize::from(tag))?, value));
        let State {
            target_pages,
            actual_pages,
            host_command,
            guest_command,
            ..
        } = *state;
        let statistics = state.statistics.iter().filter_map(named).collect();
        BalloonStatus {
            target_pages,
            actual_pages,
            statistics,
            host_command,
            guest_command,
        }
    }

    /// A range that is not whole pages of RAM is ignored.
    fn release(&self, memory: &Memory, ranges: impl Iterator<Item = (u64, u64)>) {
        for (address, size) in ranges {
            self.released.count(
                &memory
                    .discard(address, size)
                    .map(|()| vmm_memory::to_usize(size)),
            );
        }
    }

    fn inflate(&self, memory: &Memory, list: &mut Buffers) {
        let mut list = list.take(LONGEST_LIST);
        let mut pages: Vec<u64> =
            std::iter::from_fn(|| list.read::<4>().ok().map(|page| value_of(&page))).collect();
        pages.sort_unstable();
        let runs = pages.chunk_by(|page, next| page + 1 == *next);
        self.release(
            memory,
            runs.map(|run| (run[0] * PAGE_SIZE, run.len() as u64 * PAGE_SIZE)),
        );
    }

    /// The device keeps the driver's one buffer, and returns it to ask for the next report.
    fn serve_statistics(&self, session: &mut Session, queue: usize) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(queue)? {
            let (mut state, mut report) = (self.state.lock(), chain.readable.take(LONGEST_LIST));
            while let Ok(entry) = report.read::<10>() {
                let tag = low_u16(value_of(&entry));
                if usize::from(tag) < STATISTICS.len() {
                    state.statistics.insert(tag, value_of(&entry[2..]));
                }
            }
            if let Some((surplus, _)) = state.statistics_buffer.replace((chain.head, session.now()))
            {
                session.complete(queue, surplus, 0)?;
            }
        }
        let mut state = self.state.lock();
        let Some((head, received)) = state.statistics_buffer else {
            return Ok(());
        };
        let due = received.saturating_add(state.statistics_interval.max(SECOND));
        if due > session.now() {
            session.wake_at(due);
            return Ok(());
        }
        state.statistics_buffer = None;
        session.complete(queue, head, 0)
    }

    fn serve_hints(&self, session: &mut Session, queue: usize) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(queue)? {
            // The lock keeps the run from ending, and the guest from reusing a page, while that page is released.
            let mut state = self.state.lock();
            let mut finished = false;
            if let Ok(command) = chain.readable.read().map(u32::from_le_bytes) {
                let ends_run = command == STOP && state.guest_command == Some(state.host_command);
                finished = ends_run && state.acknowledge_on_stop;
                state.guest_command = Some(command);
                state.host_command = if finished { DONE } else { state.host_command };
            } else if state.host_command > DONE && state.guest_command == Some(state.host_command) {
                self.release(session.memory, chain.writable.ranges());
            }
            drop(state);
            session.complete(queue, chain.head, 0)?;
            if finished {
                session.config_changed();
            }
        }
        Ok(())
    }
}

impl Virtio<Balloon> {
    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.model.state.lock());
        self.config_changed();
    }

    /// Asks the guest for this many pages of 4 KiB.
    pub fn set_target(&self, pages: u32) {
        self.change(|state| state.target_pages = pages);
    }

    /// Changes the seconds between two reports of statistics.
    pub fn set_statistics_interval(&self, seconds: u16) {
        self.model.state.lock().statistics_interval = u64::from(seconds) * SECOND;
        self.wake();
    }

    /// Asks the guest for its free pages. With `acknowledge_on_stop`, it gets them back once it has named them all.
    pub fn start_hinting(&self, acknowledge_on_stop: bool) {
        self.change(|state| {
            state.last_run = state.last_run.wrapping_add(1).max(DONE + 1);
            (state.host_command, state.acknowledge_on_stop) = (state.last_run, acknowledge_on_stop);
        });
    }

    /// Ends the run of hinting, and lets the guest use its pages again.
    pub fn stop_hinting(&self) {
        self.change(|state| state.host_command = DONE);
    }
}

impl Model for Balloon {
    fn kind(&self) -> u32 {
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
        [STATS_VQ, FREE_PAGE_HINT, PAGE_REPORTING]
            .iter()
            .fold(2, |count, bit| {
                count + u8::from(self.features() >> bit & 1 != 0)
            })
    }

    fn config(&self) -> Vec<u8> {
        let state = self.state.lock();
        [
            state.target_pages,
            state.actual_pages,
            state.host_command,
            0,
        ]
        .map(u32::to_le_bytes)
        .concat()
    }

    fn write_config(&self, offset: u64, data: &[u8]) {
        let mut config = self.config();
        write_image(&mut config, offset, data);
        self.state.lock().actual_pages = low_u32(value_of(&config[4..]));
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(mut chain) = session.pop(INFLATE)? {
            self.inflate(session.memory, &mut chain.readable);
            session.complete(INFLATE, chain.head, 0)?;
        }
        while let Some(chain) = session.pop(DEFLATE)? {
            session.complete(DEFLATE, chain.head, 0)?;
        }
        // Drivers number the optional queues without gaps.
        let features = session.features;
        let optional = [STATS_VQ, FREE_PAGE_HINT, PAGE_REPORTING]
            .into_iter()
            .filter(|bit| features >> bit & 1 != 0);
        for (queue, feature) in (DEFLATE + 1..session.queues.len()).zip(optional) {
            match feature {
                STATS_VQ => self.serve_statistics(session, queue)?,
                FREE_PAGE_HINT => self.serve_hints(session, queue)?,
                _ => {
                    while let Some(chain) = session.pop(queue)? {
                        self.release(session.memory, chain.writable.ranges());
                        session.complete(queue, chain.head, 0)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn reset(&self) {
        let mut state = self.state.lock();
        (
            state.actual_pages,
            state.statistics_buffer,
            state.guest_command,
        ) = (0, None, None);
    }

    fn counters(&self) -> Vec<Counter> {
        vec![Counter::read("released_bytes", &self.released.bytes)]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [],
            balloon: self.state.lock().clone(),
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        *self.state.lock() = state.balloon;
        Ok(())
    }
}
