//! A chipset whose outputs are recorded.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use vmm_chipset::bus::value_of;
use vmm_chipset::chipset::{Chipset, ChipsetConfig, PowerEvent, SerialOutput};
use vmm_chipset::clock::Clock;
use vmm_chipset::interrupts::{LocalApics, Msi};
use vmm_memory::{Memory, RegionSpec};

pub const RAM: u64 = 16 << 20;
pub const MS: u64 = 1_000_000;

#[derive(Default)]
pub struct Outputs {
    pub messages: Mutex<Vec<Msi>>,
    pub routes: Mutex<Vec<(u32, Msi)>>,
    pub power: Mutex<Vec<PowerEvent>>,
    pub serial: Mutex<Vec<u8>>,
    pub serial_full: AtomicBool,
}

impl LocalApics for Outputs {
    fn send(&self, message: Msi) {
        self.messages.lock().push(message);
    }

    fn set_level_routes(&self, routes: &[(u32, Msi)]) {
        *self.routes.lock() = routes.into();
    }

    fn intr_raised(&self) {}
}

impl SerialOutput for Outputs {
    fn write(&self, byte: u8) {
        self.serial.lock().push(byte);
    }

    fn has_room(&self) -> bool {
        !self.serial_full.load(SeqCst)
    }

    fn wait_for_room(&self) {}
}

#[derive(Clone)]
pub struct Rig {
    pub chipset: Arc<Chipset>,
    pub outputs: Arc<Outputs>,
}

impl Rig {
    pub fn new() -> Self {
        Self::on(Memory::new(vec![RegionSpec::ram(0, RAM)], 1).unwrap())
    }

    pub fn on(memory: Arc<Memory>) -> Self {
        Self::with(memory, true)
    }

    pub fn with(memory: Arc<Memory>, test_devices: bool) -> Self {
        let outputs = Arc::new(Outputs::default());
        let events = outputs.clone();
        let chipset = Chipset::new(ChipsetConfig {
            memory,
            clock: Clock::new(vmm_confine::Confinement::off()),
            apics: outputs.clone(),
            power: Arc::new(move |event| events.power.lock().push(event)),
            serial_output: outputs.clone(),
            ram_size: RAM,
            cpus: 2,
            test_devices,
        });
        Self { chipset, outputs }
    }

    /// A new chipset on the same memory, with this one's time and its state by way of a file's
    /// bytes.
    pub fn reborn(&self) -> Self {
        let twin = Self::on(self.chipset.memory.clone());
        twin.chipset.clock.set(self.chipset.clock.now());
        twin.chipset.restore(&through_json(&self.chipset.save()));
        twin
    }

    pub fn inb(&self, port: u16) -> u8 {
        self.port_in(port, 1) as u8
    }

    pub fn port_in(&self, port: u16, size: usize) -> u64 {
        let mut data = vec![0; size];
        self.chipset.ports.read(port.into(), &mut data);
        value_of(&data)
    }

    pub fn port_out(&self, port: u16, size: usize, value: u64) {
        self.chipset
            .ports
            .write(port.into(), &value.to_le_bytes()[..size]);
    }

    pub fn outb(&self, writes: &[(u16, u8)]) {
        writes
            .iter()
            .for_each(|&(port, value)| self.port_out(port, 1, value.into()));
    }

    pub fn read(&self, address: u64, size: usize) -> u64 {
        let mut data = vec![0; size];
        self.chipset.mmio.read(address, &mut data);
        value_of(&data)
    }

    pub fn write(&self, address: u64, size: usize, value: u64) {
        self.chipset
            .mmio
            .write(address, &value.to_le_bytes()[..size]);
    }

    /// Writes the low half of an I/O APIC's entry.
    pub fn route(&self, pin: u64, entry: u64) {
        self.write(0xfec0_0000, 4, 0x10 + 2 * pin);
        self.write(0xfec0_0010, 4, entry);
    }

    /// The vectors sent since the last call.
    pub fn vectors(&self) -> Vec<u8> {
        self.outputs
            .messages
            .lock()
            .drain(..)
            .map(|message| message.data as u8)
            .collect()
    }
}

pub fn through_json<T: serde::Serialize + serde::de::DeserializeOwned>(value: &T) -> T {
    serde_json::from_slice(&serde_json::to_vec(value).unwrap()).unwrap()
}

/// Waits for a device's thread to make `probe` yield something.
#[track_caller]
pub fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(
            start.elapsed() < Duration::from_secs(30),
            "the device never did it"
        );
        std::thread::sleep(Duration::from_micros(100));
    }
}

/// Raises the limit on descriptors as far as it goes. Returns whether the tests of limits then have
/// enough.
pub fn has_many_descriptors() -> bool {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .unwrap();
    let enough = maximum.is_none_or(|maximum| maximum >= 8192);
    if !enough {
        _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            b"SKIPPED: the limit on descriptors is below 8192\n",
        );
    }
    enough
}
