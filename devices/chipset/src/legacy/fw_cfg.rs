//! QEMU's firmware configuration device, by its port interface (`docs/specs/fw_cfg.rst` there).

use std::borrow::Cow;
use std::sync::Arc;

use parking_lot::Mutex;
use vmm_x86::layout::{self, MemoryKind};

use crate::bus::{Bus, BusDevice, read_image, value_of};
use crate::saved::FwCfg as State;
use crate::{low_u16, low_u32};

const SELECTOR: u16 = 0x510;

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
        // Firmware carves its own areas out of the first megabyte.
        let ram = layout::ram_ranges(ram_size)
            .into_iter()
            .map(|range| (range, MemoryKind::Ram));
        let reserved = layout::memory_map(0)
            .into_iter()
            .filter(|(range, _)| range.start >= layout::MIB);
        let e820 = ram.chain(reserved).flat_map(|(range, kind)| {
            [
                &range.start.to_le_bytes()[..],
                &(range.end - range.start).to_le_bytes(),
                &(kind as u32).to_le_bytes(),
            ]
            .concat()
        });
        this.add_file("etc/e820", e820.collect());
        ports.insert_fixed(SELECTOR, 2, this.clone());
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
            DIRECTORY => {
                let mut directory = low_u32(state.files.len() as u64).to_be_bytes().to_vec();
                for (key, (name, contents)) in (FIRST_FILE..WRITE_MODE).zip(&state.files) {
                    directory.extend(low_u32(contents.len() as u64).to_be_bytes());
                    directory.extend(key.to_be_bytes().into_iter().chain([0, 0]));
                    directory.extend(
                        name.bytes()
                            .take(NAME_SIZE - 1)
                            .chain(std::iter::repeat(0))
                            .take(NAME_SIZE),
                    );
                }
                directory.into()
            }
            key => {
                let file = key
                    .checked_sub(FIRST_FILE)
                    .and_then(|index| state.files.get(usize::from(index)));
                file.map_or(&[][..], |(_, contents)| contents).into()
            }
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
        if offset == 1 {
            let mut state = self.state.lock();
            read_image(&self.item(&state), state.position, data);
            state.position = state.position.saturating_add(data.len() as u64);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if offset == 0 {
            let mut state = self.state.lock();
            (state.key, state.position) = (low_u16(value_of(data)) & !WRITE_MODE, 0);
        }
    }
}
