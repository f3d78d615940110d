//! All of a machine but its memory, as a state file holds it.
//!
//! `format.rs` has the frozen types, and `record.rs` their frame. The other files convert between
//! those types and the ones that a running machine has.

mod description;
mod format;
mod record;
mod template;
mod vcpu;

use std::io::Read;
use std::time::SystemTime;

use vmm_boot::ResetRules;
use vmm_chipset::chipset::ChipsetState;
use vmm_engine::SavedVcpu;
use vmm_virtio::VirtioState;
use vmm_x86::cpuid::Cpuid;
use vmm_x86::layout::FIRMWARE;

use self::format::State;
pub use self::record::{FORMAT_VERSION, Header, MAX_STATE_SIZE, StateError};
use crate::spec::MachineSpec;

/// What a paused machine hands over.
pub struct Capture<'a> {
    pub spec: &'a MachineSpec,
    pub rom: Option<Vec<u8>>,
    pub reset_rules: ResetRules,
    pub clock: u64,
    pub paused_at: SystemTime,
    pub tsc_khz: u32,
    pub vcpus: Vec<SavedVcpu>,
    pub cpuids: &'a [Cpuid],
    pub chipset: ChipsetState,
    pub virtio: VirtioState,
}

/// A machine's state, without its memory.
pub struct SavedMachine(State);

/// The nanoseconds since 1970.
fn unix_time(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    let nanoseconds = since.unwrap_or_default().as_nanos();
    nanoseconds.try_into().unwrap_or(u64::MAX)
}

impl SavedMachine {
    pub(crate) fn new(capture: Capture) -> Self {
        let vcpus = capture.vcpus.into_iter().zip(capture.cpuids);
        Self(State {
            machine: description::freeze(capture.spec, capture.rom, capture.reset_rules),
            clock: capture.clock,
            host_time: unix_time(capture.paused_at),
            tsc_khz: capture.tsc_khz,
            vcpus: vcpus
                .map(|(vcpu, cpuid)| vcpu::freeze(vcpu, cpuid))
                .collect(),
            chipset: capture.chipset,
            virtio: capture.virtio,
        })
    }

    /// Reads what [`Machine::capture_state`](crate::Machine::capture_state) wrote, and no further.
    pub fn read(reader: &mut dyn Read) -> Result<Self, StateError> {
        Self::from_bytes(&record::read(reader)?)
    }

    /// Takes exactly what [`Machine::capture_state`](crate::Machine::capture_state) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, StateError> {
        let saved = Self(record::decode(bytes)?);
        let rom_size = saved.rom().map_or(0, <[u8]>::len) as u64;
        if saved.tsc_khz() == 0 || rom_size > FIRMWARE.end - FIRMWARE.start {
            return Err(StateError::Impossible);
        }
        Ok(saved)
    }

    pub(crate) fn to_bytes(&self) -> Result<Vec<u8>, StateError> {
        record::encode(&self.0)
    }

    /// The saved machine's description. The engine and the console are not saved, and have their
    /// defaults.
    pub fn spec(&self) -> MachineSpec {
        description::thaw(&self.0.machine, self.0.vcpus.len())
    }

    pub(crate) fn rom(&self) -> Option<&[u8]> {
        self.0.machine.rom.as_ref().map(|rom| rom.0.as_slice())
    }

    pub(crate) fn reset_rules(&self) -> ResetRules {
        let saved = &self.0.machine.reset_rules;
        ResetRules {
            triple_fault_resets: saved.triple_fault_resets,
            warm_means_panic: saved.warm_means_panic,
        }
    }

    /// The guest's clock, in nanoseconds.
    pub(crate) fn clock(&self) -> u64 {
        self.0.clock
    }

    /// The host's time from the pause until `time`.
    pub(crate) fn nanoseconds_until(&self, time: SystemTime) -> u64 {
        unix_time(time).saturating_sub(self.0.host_time)
    }

    pub(crate) fn tsc_khz(&self) -> u32 {
        self.0.tsc_khz
    }

    pub(crate) fn cpuids(&self) -> Vec<Cpuid> {
        self.0.vcpus.iter().map(vcpu::thaw_cpuid).collect()
    }

    pub(crate) fn vcpus(&self) -> impl Iterator<Item = SavedVcpu> {
        self.0.vcpus.iter().map(vcpu::thaw)
    }

    pub(crate) fn chipset(&self) -> &ChipsetState {
        &self.0.chipset
    }

    pub(crate) fn virtio(&self) -> &VirtioState {
        &self.0.virtio
    }
}
