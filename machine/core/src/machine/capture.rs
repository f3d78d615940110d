//! Captures a paused machine: its state for any writer, and its memory for any [`PageSink`].

use std::io::{self, Write};
use std::time::Duration;

use vm_memory::{Bytes, GuestAddress};
use vmm_engine::DirtyLog;
use vmm_host::HostError;
use vmm_memory::{Region, to_usize};
use vmm_x86::layout::FIRMWARE;

use super::Machine;
use crate::error::Error;
use crate::memory::{SavedRegion, saved_regions, saved_size};
use crate::pages::{PageSet, PageSink, Zeros};
use crate::spec::Boot;
use crate::state::{Capture, SavedMachine};

/// Output that the guest has written must not go down with this process, but its reader may be
/// stuck.
const CONSOLE_PATIENCE: Duration = Duration::from_secs(1);

/// Which pages a capture has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// All that are not zero.
    All,
    /// Those written since the last capture that was kept, the restore or the start.
    Changed,
}

impl Machine {
    /// Writes all of a paused machine but its memory, as [`SavedMachine::read`] takes it.
    ///
    /// Call it before [`capture_memory`](Self::capture_memory): devices finish their requests here.
    pub fn capture_state(&self, writer: &mut dyn Write) -> Result<(), Error> {
        self.check_alive()?;
        if !self.is_paused() {
            return Err(Error::Running);
        }
        // Devices come first, since their last requests may interrupt.
        let virtio = self.board.bus().save();
        let mut vcpus = Vec::new();
        for index in 0..self.processors.count() {
            vcpus.push(self.processors.vcpu(index).save()?);
        }
        let saved = SavedMachine::new(Capture {
            spec: &self.spec,
            rom: self.rom(),
            reset_rules: self.reset_rules,
            clock: self.chipset.clock.now().max(self.engine.paused_time()),
            paused_at: self.paused_at,
            tsc_khz: self.engine.tsc_khz(),
            vcpus,
            cpuids: &self.cpuids,
            chipset: self.chipset.save(),
            virtio,
        });
        let record = saved.to_bytes()?;
        writer
            .write_all(&record)
            .map_err(HostError::of("save the machine"))?;
        Ok(())
    }

    /// Brings out what the guest takes for written: its console's output, its disks and its pmem.
    /// That must last as long as a capture that is to outlive this process.
    pub fn commit_output(&self) -> Result<(), Error> {
        self.drain_console(CONSOLE_PATIENCE);
        self.board.sync()?;
        Ok(())
    }

    /// Begins a capture of a paused machine's memory.
    pub fn capture_memory(&self, pages: Pages) -> Result<MemoryCapture<'_>, Error> {
        if !self.is_paused() {
            return Err(Error::Running);
        }
        let log = self.engine.collect_dirty_pages()?;
        let dirty = self.chipset.memory.take_dirty();
        Ok(MemoryCapture {
            machine: self,
            pages,
            log,
            dirty: dirty.into_iter().map(PageSet).collect(),
            is_kept: false,
        })
    }

    /// The contents of the firmware's ROM.
    fn rom(&self) -> Option<Vec<u8>> {
        if let Boot::Kernel(_) = self.spec.boot {
            return None;
        }
        let memory = &self.chipset.memory;
        let mut regions = memory.regions().iter().map(Region::spec);
        let region = regions.find(|region| FIRMWARE.contains(&region.base))?;
        let mut rom = vec![0; to_usize(region.size)];
        let address = GuestAddress(region.base);
        memory.mmap().read_slice(&mut rom, address).ok()?;
        Some(rom)
    }
}

/// A capture of memory under way. Unless it is [kept](Self::keep), the next one of
/// [`Pages::Changed`] has its pages too.
pub struct MemoryCapture<'a> {
    machine: &'a Machine,
    pages: Pages,
    log: DirtyLog,
    /// For each region of the memory.
    dirty: Vec<PageSet>,
    is_kept: bool,
}

impl MemoryCapture<'_> {
    /// The size of the capture, with what it leaves out.
    pub fn size(&self) -> u64 {
        saved_size(&self.machine.chipset.memory)
    }

    /// Writes the pages.
    pub fn write_to(&self, sink: &mut dyn PageSink) -> io::Result<()> {
        let zeros = match self.pages {
            Pages::All => Zeros::LeaveOut,
            // Here, a page that is left out has not changed.
            Pages::Changed => Zeros::Write,
        };
        for saved in saved_regions(&self.machine.chipset.memory) {
            let pages = self.pages_of(&saved)?;
            pages.write(saved.region, saved.offset, zeros, sink)?;
        }
        sink.finish(self.size())
    }

    /// Says that the pages have arrived, so that changes count from here on.
    pub fn keep(mut self) {
        self.is_kept = true;
    }

    fn pages_of(&self, saved: &SavedRegion) -> io::Result<PageSet> {
        let region = saved.region;
        let dirty = &self.dirty[saved.index];
        match (self.pages, self.log) {
            // A page that has not been touched yet is still with its source.
            (Pages::All, _) if self.machine.page_source.is_some() => Ok(PageSet::all(region)),
            (Pages::All, _) => PageSet::used(region),
            (Pages::Changed, DirtyLog::Complete) => Ok(dirty.clone()),
            // Without KVM's log, every page that the guest has touched may have changed.
            (Pages::Changed, DirtyLog::WithoutVcpuWrites) => {
                let mut touched = PageSet::private(region).unwrap_or_else(|| PageSet::all(region));
                touched.add_all(dirty);
                Ok(touched)
            }
        }
    }
}

impl Drop for MemoryCapture<'_> {
    fn drop(&mut self) {
        if self.is_kept {
            return;
        }
        let regions = self.machine.chipset.memory.regions();
        for (region, pages) in regions.iter().zip(&self.dirty) {
            region.merge_dirty(&pages.0);
        }
    }
}
