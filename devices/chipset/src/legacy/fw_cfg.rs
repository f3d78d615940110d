//! QEMU's firmware configuration device, by its port interface (`docs/specs/fw_cfg.rst` there).

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use vmm_x86::layout::{self, MemoryKind};
use zerocopy::{Immutable, IntoBytes, big_endian, little_endian};

use crate::bits::{low_u16, low_u32};
use crate::bus::{Bus, BusDevice, read_image, value_of, write_image};
use crate::saved::FwCfg as State;

const FIRST_PORT: u16 = 0x510;
// The two ports, from the first.
const SELECTOR: u64 = 0;
const DATA: u64 = 1;

const SIGNATURE: u16 = 0x00;
const FEATURES: u16 = 0x01;
const RAM_SIZE: u16 = 0x03;
const NO_GRAPHICS: u16 = 0x04;
const CPU_COUNT: u16 = 0x05;
const MAX_CPUS: u16 = 0x0f;
const DIRECTORY: u16 = 0x19;
const FIRST_FILE: u16 = 0x20;
const IRQ0_OVERRIDE: u16 = 0x8002;
const WRITE_MODE: u16 = 0x4000;
const NAME_SIZE: usize = 56;

/// An entry of the file directory, which starts with their count.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct FileEntry {
    size: big_endian::U32,
    select: big_endian::U16,
    reserved: [u8; 2],
    name: [u8; NAME_SIZE],
}

/// An entry of the file `etc/e820`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct E820Entry {
    address: little_endian::U64,
    length: little_endian::U64,
    r#type: little_endian::U32,
}

impl E820Entry {
    fn new(range: Range<u64>, kind: MemoryKind) -> Self {
        Self {
            address: range.start.into(),
            length: (range.end - range.start).into(),
            r#type: (kind as u32).into(),
        }
    }
}

fn e820(ram_size: u64) -> Vec<u8> {
    let mut entries = Vec::new();
    for range in layout::ram_ranges(ram_size) {
        entries.push(E820Entry::new(range, MemoryKind::Ram));
    }
    for (range, kind) in layout::memory_map(0) {
        // Firmware carves its own areas out of the first megabyte.
        if range.start >= layout::MIB {
            entries.push(E820Entry::new(range, kind));
        }
    }
    entries.as_bytes().to_vec()
}

fn directory(state: &State) -> Vec<u8> {
    let count = low_u32(state.files.len() as u64);
    let mut directory = count.to_be_bytes().to_vec();
    for (key, (name, contents)) in (FIRST_FILE..WRITE_MODE).zip(&state.files) {
        let mut entry = FileEntry {
            size: low_u32(contents.len() as u64).into(),
            select: key.into(),
            reserved: [0; 2],
            name: [0; NAME_SIZE],
        };
        // The last byte stays zero.
        write_image(&mut entry.name[..NAME_SIZE - 1], 0, name.as_bytes());
        directory.extend(entry.as_bytes());
    }
    directory
}

/// The contents of the selected file.
fn file(state: &State) -> Option<&[u8]> {
    let index = state.key.checked_sub(FIRST_FILE)?;
    let (_name, contents) = state.files.get(usize::from(index))?;
    Some(contents)
}

/// Facts and files for firmware and test suites.
pub struct FwCfg {
    state: Mutex<State>,
    ram_size: u64,
    cpus: u8,
}

impl FwCfg {
    pub(crate) fn new(ports: &Bus, ram_size: u64, cpus: u8) -> Arc<Self> {
        let this = Arc::new(Self {
            state: Mutex::default(),
            ram_size,
            cpus,
        });
        this.add_file("etc/e820", e820(ram_size));
        ports.insert_fixed(FIRST_PORT, 2, this.clone());
        this
    }

    /// Adds a file, or replaces the one with this name. The guest sees the first 55 bytes of a
    /// name.
    pub fn add_file(&self, name: &str, contents: Vec<u8>) {
        let files = &mut self.state.lock().files;
        files.retain(|(other, _)| other != name);
        files.push((name.to_owned(), contents));
    }

    fn item<'a>(&self, state: &'a State) -> Cow<'a, [u8]> {
        let number = |value: u64| value.to_le_bytes().to_vec().into();
        match state.key {
            SIGNATURE => b"QEMU".into(),
            FEATURES | NO_GRAPHICS | IRQ0_OVERRIDE => number(1),
            RAM_SIZE => number(self.ram_size),
            CPU_COUNT | MAX_CPUS => number(self.cpus.into()),
            DIRECTORY => directory(state).into(),
            _ => file(state).unwrap_or_default().into(),
        }
    }

    pub(crate) fn save(&self) -> State {
        self.state.lock().clone()
    }

    pub(crate) fn restore(&self, state: &State) {
        *self.state.lock() = state.clone();
    }
}

impl BusDevice for FwCfg {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if offset == DATA {
            let mut state = self.state.lock();
            read_image(&self.item(&state), state.position, data);
            state.position = state.position.saturating_add(data.len() as u64);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if offset == SELECTOR {
            let mut state = self.state.lock();
            state.key = low_u16(value_of(data)) & !WRITE_MODE;
            state.position = 0;
        }
    }
}
