//! The buses and the devices that every machine has.

use std::io;
use std::sync::Arc;

use vmm_memory::Memory;
use vmm_x86::acpi::irq;

use crate::bus::Bus;
use crate::clock::Clock;
use crate::interrupts::{Interrupts, LocalApics};
use crate::legacy::{FwCfg, I8042, Pit, PowerManagement, Rtc, TestDevice, Uart};
pub use crate::legacy::{PowerEvent, PowerSwitch, SerialOutput};
pub use crate::saved::ChipsetState;

/// What a [`Chipset`] is connected to.
pub struct ChipsetConfig {
    /// The guest's memory.
    pub memory: Arc<Memory>,
    /// The guest's clock.
    pub clock: Arc<Clock>,
    /// The engine's local APICs.
    pub apics: Arc<dyn LocalApics>,
    /// Hears the guest's requests to power off or reset.
    pub power: PowerSwitch,
    /// Takes the serial port's output.
    pub serial_output: Arc<dyn SerialOutput>,
    /// The size of RAM in bytes, to tell firmware.
    pub ram_size: u64,
    /// The number of vCPUs, to tell firmware.
    pub cpus: u8,
    /// Whether to add the devices that bare-metal test suites use.
    pub test_devices: bool,
}

/// A PC without its processors.
pub struct Chipset {
    /// The port address space.
    pub ports: Bus,
    /// The physical addresses that are not memory.
    pub mmio: Bus,
    /// The guest's memory.
    pub memory: Arc<Memory>,
    /// The guest's clock.
    pub clock: Arc<Clock>,
    /// The PICs and the I/O APIC.
    pub interrupts: Arc<Interrupts>,
    /// The first serial port.
    pub serial: Arc<Uart>,
    /// Files for firmware.
    pub fw_cfg: Arc<FwCfg>,
    pit: Arc<Pit>,
    rtc: Arc<Rtc>,
    keyboard: Arc<I8042>,
    power: Arc<PowerManagement>,
    test_device: Option<Arc<TestDevice>>,
}

impl Chipset {
    /// The chipset in its reset state.
    pub fn new(config: ChipsetConfig) -> Arc<Self> {
        let ChipsetConfig {
            memory,
            clock,
            apics,
            power,
            serial_output,
            ram_size,
            cpus,
            test_devices,
        } = config;
        let ports = Bus::default();
        let mmio = Bus::default();
        let interrupts = Interrupts::new(apics, &ports, &mmio);
        let test_device = if test_devices {
            Some(TestDevice::new(&interrupts, &ports, &mmio, power.clone()))
        } else {
            None
        };
        let line = |number: u8| interrupts.line(number.into());
        Arc::new(Self {
            serial: Uart::new(&clock, line(irq::COM1), &ports, serial_output),
            fw_cfg: FwCfg::new(&ports, ram_size, cpus),
            pit: Pit::new(&clock, line(irq::TIMER), &ports),
            rtc: Rtc::new(&clock, line(irq::RTC), &ports, ram_size, cpus),
            keyboard: I8042::new(line(irq::KEYBOARD), &ports, power.clone()),
            power: PowerManagement::new(&clock, line(irq::SCI), &ports, &mmio, power),
            test_device,
            ports,
            mmio,
            memory,
            clock,
            interrupts,
        })
    }

    /// Types Ctrl-Alt-Del. Returns false if the keyboard's buffer is full, because the guest does
    /// not read it.
    pub fn press_ctrl_alt_del(&self) -> bool {
        self.keyboard.press_ctrl_alt_del()
    }

    /// Presses ACPI's power button.
    pub fn press_power_button(&self) {
        self.power.press_button();
    }

    /// Gives the machine a new VM generation ID, and tells the guest.
    pub fn new_generation(&self) -> io::Result<()> {
        self.power.new_generation()
    }

    /// The devices' state. The vCPUs and the clock must be paused.
    pub fn save(&self) -> ChipsetState {
        ChipsetState {
            interrupts: self.interrupts.save(),
            pit: self.pit.save(),
            rtc: self.rtc.save(),
            uart: self.serial.save(),
            keyboard: self.keyboard.save(),
            power: self.power.save(),
            fw_cfg: self.fw_cfg.save(),
            test_device: self.test_device.as_ref().map(|device| device.save()),
        }
    }

    /// Replaces the devices' state, without sending an interrupt. The clock must be paused, and set
    /// already.
    pub fn restore(&self, state: &ChipsetState) {
        self.interrupts.restore(&state.interrupts);
        self.pit.restore(&state.pit);
        self.rtc.restore(&state.rtc);
        self.serial.restore(&state.uart);
        self.keyboard.restore(&state.keyboard);
        self.power.restore(&state.power);
        self.fw_cfg.restore(&state.fw_cfg);
        if let Some(device) = &self.test_device
            && let Some(state) = &state.test_device
        {
            device.restore(state);
        }
    }
}
