//! The contents of a state file, as `docs/snapshots.md` specifies them.
//!
//! These types are the format: a field is never renamed or removed, and a new one has a default.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use vmm_chipset::saved::ChipsetState;
use vmm_firecracker::types::{CpuTemplate, HugePages, MmdsConfig};
use vmm_virtio::VirtioState;

use crate::boot::ResetRules;
use crate::config::DeviceConfig;

/// The newest version, which is the one written.
pub const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"VMMSTATE";
/// The magic number, the version, and the body's length and CRC-32.
pub const HEADER_SIZE: usize = 20;
/// The largest header and body. The largest firmware takes a quarter of it.
pub const MAX_SIZE: usize = 64 << 20;

macro_rules! saved {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, Serialize, Deserialize)]
        $item
    )*};
}

saved! {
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

    pub struct Machine {
        /// The kernel or the firmware, with what it was given. A restore opens none of these.
        pub image: PathBuf,
        pub initrds: Vec<PathBuf>,
        pub cmdline: String,
        /// The firmware's ROM.
        pub rom: Option<Hex>,
        pub reset_rules: ResetRules,
        pub memory: u64,
        pub huge_pages: HugePages,
        pub smt: bool,
        pub cpu: String,
        pub cpu_template: CpuTemplate,
        pub test_devices: bool,
        pub devices: DeviceConfig,
        pub metadata: Option<MmdsConfig>,
    }

    pub struct Vcpu {
        /// Function, index if it matters, and EAX to EDX.
        pub cpuid: Vec<(u32, Option<u32>, [u32; 4])>,
        pub gpr: [u64; 16],
        pub rip: u64,
        pub rflags: u64,
        /// ES, CS, SS, DS, FS, GS, LDTR and TR, each as selector, base, limit and attributes.
        pub segments: [(u16, u64, u32, u16); 8],
        /// GDTR and IDTR, each as base and limit.
        pub tables: [(u64, u16); 2],
        /// CR0, CR2, CR3, CR4, EFER and XCR0.
        pub control: [u64; 6],
        pub pdptes: [u64; 4],
        /// DR0 to DR3, DR6 and DR7.
        pub debug: [u64; 6],
        pub fpu: Fpu,
        pub msrs: Vec<(u32, u64)>,
        pub apic: Vec<u32>,
        pub activity: Activity,
        pub shadow: Option<Shadow>,
        pub event: Option<Event>,
        pub nmi_pending: bool,
        pub nmi_blocked: bool,
    }

    pub struct Fpu {
        /// FCW, FSW, FOP, FCS and FDS.
        pub words: [u16; 5],
        pub ftw: u8,
        pub fip: u64,
        pub fdp: u64,
        pub mxcsr: u32,
        /// R0 to R7, and ZMM0 to ZMM31, without their trailing zero bytes.
        pub x87: [Hex; 8],
        pub vectors: [Hex; 32],
        pub opmasks: [u64; 8],
    }

    #[serde(rename_all = "snake_case")]
    pub enum Activity { Running, Halted, WaitingForSipi }

    #[serde(rename_all = "snake_case")]
    pub enum Shadow { Sti, MovSs }

    #[serde(rename_all = "snake_case")]
    pub enum Event {
        Exception { vector: u8, error_code: Option<u32> },
        Interrupt { vector: u8 },
    }

    /// Bytes, as a string of two hexadecimal digits each.
    pub struct Hex(#[serde(with = "hex")] pub Vec<u8>);
}

/// What a state file's first bytes say.
pub struct Header {
    pub version: u32,
    length: usize,
    checksum: u32,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        /// Firecracker's magic number for x86-64, less its low half, which follows a length prefix in some releases.
        const FIRECRACKER: [u8; 6] = [0x64, 0x86, 0x84, 0x19, 0x10, 0x07];
        let head = &bytes[..bytes.len().min(HEADER_SIZE)];
        if head
            .windows(FIRECRACKER.len())
            .any(|window| window == FIRECRACKER)
        {
            return Err(
                "it is one of Firecracker's own, which only Firecracker can load; boot the guest here and save it anew"
                    .into(),
            );
        }
        if !head.starts_with(&MAGIC[..head.len().min(MAGIC.len())]) {
            return Err("it is not a snapshot's state file".into());
        }
        let Some(&[version, length, checksum]) =
            head.get(MAGIC.len()..).map(|fields| fields.as_chunks().0)
        else {
            return Err("it is truncated within its header".into());
        };
        let [version, length, checksum] = [version, length, checksum].map(u32::from_le_bytes);
        Ok(Self {
            version,
            length: length as usize,
            checksum,
        })
    }

    /// Splits `bytes` after the record that starts with this header.
    pub fn split<'a>(&self, bytes: &'a [u8]) -> Result<(&'a [u8], &'a [u8]), String> {
        let size = HEADER_SIZE + self.length;
        bytes
            .split_at_checked(size)
            .ok_or_else(|| format!("it is truncated, with {} of {size} bytes", bytes.len()))
    }
}

impl State {
    pub fn encode(&self) -> Result<Vec<u8>, String> {
        // The buffer takes memory only as it fills, and fails the write that no load would accept.
        let mut buffer = std::io::Cursor::new(vec![0; MAX_SIZE - HEADER_SIZE].into_boxed_slice());
        serde_json::to_writer(&mut buffer, self).map_err(|error| match error.is_io() {
            true => format!(
                "it would be larger than {} MiB; if the guest has shares, let it drop its caches and save again",
                MAX_SIZE >> 20
            ),
            false => error.to_string(),
        })?;
        let body = &buffer.get_ref()[..vmm_memory::to_usize(buffer.position())];
        let length = u32::try_from(body.len()).map_err(|error| error.to_string())?;
        let fields = [VERSION, length, crc32fast::hash(body)].map(u32::to_le_bytes);
        Ok([&MAGIC, fields.as_flattened(), body].concat())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let header = Header::parse(bytes)?;
        if bytes.len() > MAX_SIZE {
            return Err(format!("it is too large, with {} bytes", bytes.len()));
        }
        if !(1..=VERSION).contains(&header.version) {
            return Err(format!(
                "it has version {}, and this monitor reads up to {VERSION}; use a newer one",
                header.version
            ));
        }
        let (record, rest) = header.split(bytes)?;
        if !rest.is_empty() {
            return Err(format!(
                "it is too long, with {} bytes after its end",
                rest.len()
            ));
        }
        let body = &record[HEADER_SIZE..];
        if crc32fast::hash(body) != header.checksum {
            return Err("it is corrupted: its checksum is wrong".into());
        }
        serde_json::from_slice(body).map_err(|error| format!("it is malformed: {error}"))
    }
}
