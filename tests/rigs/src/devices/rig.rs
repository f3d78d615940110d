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
use vmm_confine::Confinement;
use vmm_memory::{Memory, RegionSpec};

/// The size of the memory, unless a test brings its own.
pub const RAM: u64 = 16 << 20;
/// A millisecond, in the clock's unit.
pub const MS: u64 = 1_000_000;

/// What has left the chipset.
#[derive(Default)]
pub struct Outputs {
    /// The interrupt messages.
    pub messages: Mutex<Vec<Msi>>,
    /// The I/O APIC's level-triggered pins.
    pub routes: Mutex<Vec<(u32, Msi)>>,
    /// The requests to power off or reset.
    pub power: Mutex<Vec<PowerEvent>>,
    /// The serial port's bytes.
    pub serial: Mutex<Vec<u8>>,
    /// Set it to have the host take no more of those.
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

/// A chipset on a clock that moves only when a test advances it.
#[derive(Clone)]
pub struct Rig {
    /// The chipset.
    pub chipset: Arc<Chipset>,
    /// What has left it.
    pub outputs: Arc<Outputs>,
}

impl Default for Rig {
    fn default() -> Self {
        Self::new()
    }
}

impl Rig {
    /// One with [`RAM`] and the test devices.
    pub fn new() -> Self {
        Self::on(Memory::new(vec![RegionSpec::ram(0, RAM)], 1).unwrap())
    }

    /// One on this memory, with the test devices.
    pub fn on(memory: Arc<Memory>) -> Self {
        Self::with(memory, true)
    }

    /// One on this memory.
    pub fn with(memory: Arc<Memory>, test_devices: bool) -> Self {
        let outputs = Arc::new(Outputs::default());
        let events = outputs.clone();
        let chipset = Chipset::new(ChipsetConfig {
            memory,
            clock: Clock::new(Confinement::off()),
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

    /// Reads a byte from a port.
    pub fn inb(&self, port: u16) -> u8 {
        self.port_in(port, 1) as u8
    }

    /// Reads from a port.
    pub fn port_in(&self, port: u16, size: usize) -> u64 {
        let mut data = vec![0; size];
        self.chipset.ports.read(port.into(), &mut data);
        value_of(&data)
    }

    /// Writes to a port.
    pub fn port_out(&self, port: u16, size: usize, value: u64) {
        self.chipset
            .ports
            .write(port.into(), &value.to_le_bytes()[..size]);
    }

    /// Writes each byte to its port.
    pub fn outb(&self, writes: &[(u16, u8)]) {
        for &(port, value) in writes {
            self.port_out(port, 1, value.into());
        }
    }

    /// Reads from a physical address that is not memory.
    pub fn read(&self, address: u64, size: usize) -> u64 {
        let mut data = vec![0; size];
        self.chipset.mmio.read(address, &mut data);
        value_of(&data)
    }

    /// Writes to a physical address that is not memory.
    pub fn write(&self, address: u64, size: usize, value: u64) {
        self.chipset
            .mmio
            .write(address, &value.to_le_bytes()[..size]);
    }

    /// Writes the low half of an I/O APIC's entry.
    pub fn route(&self, pin: u64, entry: u64) {
        const SELECT: u64 = 0xfec0_0000;
        const WINDOW: u64 = 0xfec0_0010;
        const FIRST_ENTRY: u64 = 0x10;
        self.write(SELECT, 4, FIRST_ENTRY + 2 * pin);
        self.write(WINDOW, 4, entry);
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

/// A value as it comes back from a file.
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
