//! Builds a machine from a capture.

use std::io::Read;
use std::sync::Arc;
use std::time::SystemTime;

use vmm_chipset::clock::scale;
use vmm_confine::Confinement;
use vmm_host::{HostError, Input};
use vmm_memory::{Memory, PAGE_SIZE, to_usize};
use vmm_x86::layout::FIRMWARE;

use super::Machine;
use super::assemble::Parts;
use crate::console::Listener;
use crate::error::Error;
use crate::memory::{self, Extras, saved_regions, saved_size};
use crate::resources::Resources;
use crate::spec::{HugePages, MachineSpec};
use crate::state::SavedMachine;
use crate::{cpuid, engine};

const PAGE: usize = to_usize(PAGE_SIZE);
const NANOSECONDS_PER_MILLISECOND: u64 = 1_000_000;

/// What a restored guest's clocks read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuestTime {
    /// What they read at the capture.
    AsSaved,
    /// That, and the time that has passed on the host since.
    CaughtUp,
}

#[derive(Debug, thiserror::Error)]
#[error("it has {size} bytes, and this snapshot's has {needed}")]
struct WrongMemorySize {
    size: u64,
    needed: u64,
}

impl SavedMachine {
    /// Checks that this host can run the saved guest with the engine of `spec`.
    pub fn check_host(&self, spec: &MachineSpec) -> Result<(), Error> {
        let engine = engine::open(spec.accel)?;
        cpuid::check_saved(&self.cpuids(), &spec.cpus, &*engine)
    }
}

/// A machine that has its parts, and not yet their state.
///
/// Its memory comes from the file that [`begin`](Self::begin) maps, from
/// [`read_memory`](Self::read_memory), or from a [page source](Self::set_page_source).
pub struct Restoring {
    machine: Machine,
    saved: SavedMachine,
}

impl Restoring {
    /// `spec` is the [saved one](SavedMachine::spec), with its places on the host changed as
    /// needed. A `memory_file` is mapped copy-on-write.
    pub fn begin(
        spec: MachineSpec,
        saved: SavedMachine,
        resources: Resources,
        memory_file: Option<&Input>,
    ) -> Result<Self, Error> {
        spec.check()?;
        let engine = engine::open(spec.accel)?;
        let cpuids = saved.cpuids();
        if cpuids.len() != usize::from(spec.cpus.count) {
            return Err(Error::WrongVcpuCount);
        }
        cpuid::check_saved(&cpuids, &spec.cpus, &*engine)?;
        if memory_file.is_some() && spec.memory.huge_pages == HugePages::Hugetlbfs2M {
            return Err(Error::HugePagesFromFile);
        }

        let Resources {
            devices,
            console,
            confinement,
            boot_timer: _,
        } = resources;
        let devices = devices.build(&spec.devices, spec.memory.size, &confinement)?;
        let mut extras = Extras {
            regions: devices.regions(),
            rom_size: saved.rom().map(|rom| rom.len() as u64),
            contents: None,
        };
        if let Some(input) = memory_file {
            let file = input.file().try_clone();
            let file = file.map_err(HostError::of("map the memory file"))?;
            extras.contents = Some(Arc::new(file));
        }
        let memory = memory::map(&spec, extras)?;
        if let Some(input) = memory_file {
            check_size(input, &memory)?;
        }
        if let Some(rom) = saved.rom() {
            fill_rom(&memory, rom)?;
        }

        let machine = Machine::assemble(Parts {
            spec,
            engine: &*engine,
            memory,
            devices,
            console,
            confinement,
            cpuids,
            tsc_khz: Some(saved.tsc_khz()),
        })?;
        Ok(Self { machine, saved })
    }

    /// The guest's memory, for a page source to register.
    pub fn memory(&self) -> &Memory {
        &self.machine.chipset.memory
    }

    /// For a thread that a page source starts.
    pub fn confinement(&self) -> &Confinement {
        &self.machine.confinement
    }

    /// Says that pages are filled as they are touched, for as long as `link` lives. The machine
    /// keeps it.
    pub fn set_page_source(&mut self, link: impl Send + 'static) {
        self.machine.page_source = Some(Box::new(link));
    }

    /// Fills the guest's memory from a whole capture, and reads no further. Pages of zeros stay
    /// untouched.
    pub fn read_memory(&mut self, reader: &mut dyn Read) -> Result<(), Error> {
        let memory = self.memory();
        let mut page = [0; PAGE];
        for saved in saved_regions(memory) {
            let region = saved.region.spec();
            for address in (region.base..region.base + region.size).step_by(PAGE) {
                reader
                    .read_exact(&mut page)
                    .map_err(HostError::of("read the guest's memory"))?;
                if page != [0; PAGE] {
                    memory::place(memory, "a saved page", address, &page)?;
                }
            }
        }
        Ok(())
    }

    /// Gives the processors and devices their state. The machine is paused.
    pub fn finish(self, time: GuestTime) -> Result<Machine, Error> {
        let Self { mut machine, saved } = self;
        let elapsed = match time {
            GuestTime::AsSaved => 0,
            GuestTime::CaughtUp => saved.nanoseconds_until(SystemTime::now()),
        };
        let ticks = scale(elapsed, saved.tsc_khz().into(), NANOSECONDS_PER_MILLISECOND);
        let clock = saved.clock().saturating_add(elapsed);
        machine.chipset.clock.set(clock);
        machine.reset_rules = saved.reset_rules();

        machine.apply_msr_template()?;
        for (index, mut vcpu) in saved.vcpus().enumerate() {
            vcpu.tsc = vcpu.tsc.wrapping_add(ticks);
            machine.processors.vcpu(index).restore(&vcpu)?;
        }
        machine.chipset.restore(saved.chipset());
        machine.board.bus().restore(saved.virtio())?;
        machine
            .chipset
            .new_generation()
            .map_err(HostError::of("make a new generation ID"))?;
        machine.start_console_input(Listener::Unknown)?;
        Ok(machine)
    }
}

fn check_size(file: &Input, memory: &Memory) -> Result<(), Error> {
    let size = file.size();
    let needed = saved_size(memory);
    if size != needed {
        return Err(file.error(WrongMemorySize { size, needed }).into());
    }
    Ok(())
}

fn fill_rom(memory: &Memory, rom: &[u8]) -> Result<(), Error> {
    let address = FIRMWARE.end - rom.len() as u64;
    memory::place(memory, "the firmware", address, rom)
}
