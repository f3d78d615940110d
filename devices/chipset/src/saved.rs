//! What the devices put in a snapshot.
//!
//! These types are a file format: they hold what a guest can observe and nothing of the host, and a
//! new field needs a default. Times are readings of the guest's clock. A file is not trusted, so a
//! device accepts any value here.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// The devices that every machine has. The clock and the local APICs are saved by their owners.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChipsetState {
    pub(crate) interrupts: Interrupts,
    pub(crate) pit: Pit,
    pub(crate) rtc: Rtc,
    pub(crate) uart: Uart,
    pub(crate) keyboard: I8042,
    pub(crate) power: PowerManagement,
    pub(crate) fw_cfg: FwCfg,
    pub(crate) test_device: Option<TestDevice>,
}

/// A local APIC, in a form that either engine can take.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalApicState {
    /// IA32_APIC_BASE.
    pub base: u64,
    /// The 64 registers at offsets 0, 0x10 and so on, with the timer's current count. The ID is
    /// in xAPIC's format.
    pub registers: Vec<u32>,
    /// IA32_TSC_DEADLINE.
    pub tsc_deadline: u64,
    /// The NMIs that the processor has not taken: at most two.
    pub nmis: u8,
    /// Whether an INIT waits to be taken.
    pub init: bool,
    /// The vector of a start-up IPI that waits to be taken.
    pub startup: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Interrupts {
    /// The master, then the slave.
    pub pics: [Pic; 2],
    pub ioapic: Ioapic,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pic {
    pub irr: u8,
    pub imr: u8,
    pub isr: u8,
    /// The inputs' levels, for detecting edges.
    pub levels: u8,
    pub elcr: u8,
    pub vector_base: u8,
    /// The input with the highest priority.
    pub first_priority: u8,
    /// The initialization words still to come: bit 0 for ICW2, up to bit 2 for ICW4.
    pub expected_words: u8,
    pub auto_eoi: bool,
    pub rotate_on_auto_eoi: bool,
    pub special_fully_nested: bool,
    pub special_mask: bool,
    pub read_isr: bool,
    pub poll: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ioapic {
    pub id: u8,
    pub select: u8,
    pub entries: [u64; 24],
    /// The pins' levels, one bit each.
    pub levels: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pit {
    pub counters: [PitCounter; 3],
    pub speaker: bool,
    /// When counter 0 next raises its interrupt.
    pub next_interrupt: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PitCounter {
    /// The low six bits of the control word.
    pub control: u8,
    pub initial: u16,
    pub loaded: bool,
    pub gate: bool,
    /// The ticks counted before `running_since`. `None` until counting begins.
    pub counted: Option<u64>,
    pub running_since: Option<u64>,
    pub written_low: Option<u8>,
    pub read_high_next: bool,
    pub latched_count: Option<u16>,
    pub latched_status: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rtc {
    pub index: u8,
    pub cmos: Vec<u8>,
    /// The calendar's time less the clock's, in nanoseconds since 1970, modulo 2^64.
    pub offset: u64,
    /// The time up to which register C is correct.
    pub flags_at: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Uart {
    pub divisor: u16,
    pub ier: u8,
    pub lcr: u8,
    pub mcr: u8,
    pub scratch: u8,
    pub fifo_enabled: bool,
    pub transmit_interrupt: bool,
    /// Bytes that the guest sent to itself.
    pub looped: VecDeque<u8>,
    /// Bytes from the host that the guest has not read.
    pub input: VecDeque<u8>,
    /// The breaks that follow the input.
    pub breaks: u8,
    pub out1_seen: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct I8042 {
    pub configuration: u8,
    pub output_port: u8,
    pub output: VecDeque<u8>,
    pub last_output: u8,
    /// The controller's command that waits for its argument.
    pub controller_command: Option<u8>,
    /// The keyboard's command that waits for its argument.
    pub keyboard_command: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PowerManagement {
    pub status: u16,
    pub enable: u16,
    pub control: u16,
    pub gpe_status: u8,
    pub gpe_enable: u8,
    pub generation: [u8; 16],
    pub port_a: u8,
    pub reset_control: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FwCfg {
    pub key: u16,
    pub position: u64,
    pub files: Vec<(String, Vec<u8>)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TestDevice {
    pub port: [u8; 4],
    pub lines: u32,
    pub memory: Vec<u8>,
}

/// The PCI bus. Whoever puts devices on it saves it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PciBus {
    pub(crate) address: u32,
    /// By slot, from the host bridge on.
    pub(crate) functions: Vec<PciFunction>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PciFunction {
    pub config: Vec<u8>,
    /// The MSI-X table, 16 bytes to a vector.
    pub vectors: Vec<u8>,
    pub pending: u64,
}
