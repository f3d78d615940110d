//! The body of a state file, as `docs/snapshots.md` specifies it.
//!
//! These types are the format, and serve nothing else: a field is never renamed or removed, and a
//! new one has a default. Each device has such types of its own, in its folder. A struct that
//! derives `Serialize_tuple` is a JSON array of its fields.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_tuple::{Deserialize_tuple, Serialize_tuple};
use vmm_chipset::chipset::ChipsetState;
use vmm_virtio::{SavedDevices, VirtioState};

use super::template::CpuTemplate;

#[derive(Serialize, Deserialize)]
pub struct State {
    pub machine: Machine,
    /// The guest's clock and kvmclock, in nanoseconds.
    pub clock: u64,
    /// The host's Unix time at the pause, in nanoseconds.
    pub host_time: u64,
    pub tsc_khz: u32,
    pub vcpus: Vec<Vcpu>,
    pub chipset: ChipsetState,
    pub virtio: VirtioState,
}

#[derive(Serialize, Deserialize)]
pub struct Machine {
    /// The kernel or the firmware, with what it was given. A restore opens none of these.
    pub image: PathBuf,
    pub initrds: Vec<PathBuf>,
    /// With `noapic` or `nolapic`, the MMIO devices are on the PICs' lines.
    pub cmdline: String,
    /// The firmware's ROM.
    pub rom: Option<Hex>,
    pub reset_rules: ResetRules,
    pub memory: u64,
    pub huge_pages: HugePages,
    pub smt: bool,
    pub cpu: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cpu_preset: Option<String>,
    pub cpu_template: CpuTemplate,
    pub test_devices: bool,
    pub devices: SavedDevices,
    pub metadata: Option<Metadata>,
}

#[derive(Serialize, Deserialize)]
pub struct ResetRules {
    pub triple_fault_resets: bool,
    pub warm_means_panic: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum HugePages {
    None,
    Transparent,
    #[serde(rename = "2M")]
    Hugetlbfs2M,
}

#[derive(Serialize, Deserialize)]
pub struct Metadata {
    pub version: MetadataVersion,
    pub network_interfaces: Vec<String>,
    pub ipv4_address: Option<Ipv4Addr>,
    pub imds_compat: bool,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub enum MetadataVersion {
    V1,
    V2,
}

#[derive(Serialize, Deserialize)]
pub struct Vcpu {
    pub cpuid: Vec<CpuidLeaf>,
    pub gpr: [u64; 16],
    pub rip: u64,
    pub rflags: u64,
    /// ES, CS, SS, DS, FS, GS, LDTR and TR.
    pub segments: [Segment; 8],
    pub tables: Tables,
    pub control: ControlRegisters,
    pub pdptes: [u64; 4],
    pub debug: DebugRegisters,
    pub fpu: Fpu,
    pub msrs: Vec<Msr>,
    pub apic: Vec<u32>,
    pub activity: Activity,
    pub shadow: Option<Shadow>,
    pub event: Option<Event>,
    pub nmi_pending: bool,
    pub nmi_blocked: bool,
}

#[derive(Serialize_tuple, Deserialize_tuple)]
pub struct CpuidLeaf {
    pub function: u32,
    /// Present if it matters.
    pub index: Option<u32>,
    /// EAX to EDX.
    pub registers: [u32; 4],
}

#[derive(Serialize_tuple, Deserialize_tuple)]
pub struct Segment {
    pub selector: u16,
    pub base: u64,
    pub limit: u32,
    pub attributes: u16,
}

#[derive(Serialize_tuple, Deserialize_tuple)]
pub struct Tables {
    pub gdtr: Table,
    pub idtr: Table,
}

#[derive(Serialize_tuple, Deserialize_tuple)]
pub struct Table {
    pub base: u64,
    pub limit: u16,
}

#[derive(Serialize_tuple, Deserialize_tuple)]
pub struct ControlRegisters {
    pub cr0: u64,
    pub cr2: u64,
    pub cr3: u64,
    pub cr4: u64,
    pub efer: u64,
    pub xcr0: u64,
}

#[derive(Serialize_tuple, Deserialize_tuple)]
pub struct DebugRegisters {
    pub dr0: u64,
    pub dr1: u64,
    pub dr2: u64,
    pub dr3: u64,
    pub dr6: u64,
    pub dr7: u64,
}

#[derive(Clone, Copy, Serialize_tuple, Deserialize_tuple)]
pub struct Msr {
    pub index: u32,
    pub value: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Fpu {
    pub words: FpuWords,
    pub ftw: u8,
    pub fip: u64,
    pub fdp: u64,
    pub mxcsr: u32,
    /// R0 to R7, without their trailing zero bytes.
    pub x87: [Hex; 8],
    /// ZMM0 to ZMM31, likewise.
    pub vectors: [Hex; 32],
    pub opmasks: [u64; 8],
}

#[derive(Serialize_tuple, Deserialize_tuple)]
pub struct FpuWords {
    pub fcw: u16,
    pub fsw: u16,
    pub fop: u16,
    pub fcs: u16,
    pub fds: u16,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    Running,
    Halted,
    WaitingForSipi,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shadow {
    Sti,
    MovSs,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Exception { vector: u8, error_code: Option<u32> },
    Interrupt { vector: u8 },
}

/// Bytes, as a string of two hexadecimal digits each.
#[derive(Serialize, Deserialize)]
pub struct Hex(#[serde(with = "hex")] pub Vec<u8>);
