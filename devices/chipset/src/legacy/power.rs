//! ACPI's fixed registers (ACPI 6.5, 4.8), the chipset's reset ports, and the VM generation ID.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use vmm_x86::acpi::{GENERATION_GPE, GENERATION_ID, SLEEP_TYPE_OFF, port};

use crate::bus::{Bus, BusDevice, PortDevice, read_image, value_of, write_image};
use crate::clock::{Clock, SECOND, scale};
use crate::interrupts::Line;
use crate::saved::PowerManagement as State;
use crate::{low_u8, low_u16, low_u32, random};

const PORT_A: u16 = 0x92;
const PORT_A_RESET: u8 = 0x01;
const PORT_A_A20: u8 = 0x02;
const RESET_CPU: u8 = 0x04;

const POWER_BUTTON: u16 = 1 << 8;
const SCI_ENABLE: u16 = 1 << 0;
const SLEEP_ENABLE: u16 = 1 << 13;
const TIMER_FREQUENCY: u64 = 3_579_545;
const BLOCK_SIZE: usize = (port::GPE0 + 2 - port::PM1_EVENT) as usize;

/// What the guest asks of the machine's power supply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PowerEvent {
    /// ACPI's soft-off state.
    Off,
    /// A reset, by any of the chipset's ways.
    Reset,
    /// A write of this value to the debug-exit port.
    DebugExit(u32),
}

/// Hears a [`PowerEvent`], on the thread of the vCPU that caused it.
pub type PowerSwitch = Arc<dyn Fn(PowerEvent) + Send + Sync>;

impl State {
    fn is_interrupting(&self) -> bool {
        self.status & self.enable != 0 || self.gpe_status & self.gpe_enable != 0
    }
}

pub struct PowerManagement {
    state: Mutex<State>,
    clock: Arc<Clock>,
    sci: Line,
    power: PowerSwitch,
}

impl PowerManagement {
    pub fn new(
        clock: &Arc<Clock>,
        sci: Line,
        ports: &Bus,
        mmio: &Bus,
        power: PowerSwitch,
    ) -> Arc<Self> {
        let mut state = State {
            port_a: PORT_A_A20,
            ..State::default()
        };
        // The guest only compares the first ID with later ones, so zeros do if the host has no
        // randomness.
        _ = random::fill(&mut state.generation);
        let this = Arc::new(Self {
            state: Mutex::new(state),
            clock: clock.clone(),
            sci,
            power,
        });
        ports.insert_fixed(port::PM1_EVENT, BLOCK_SIZE as u64, this.clone());
        ports.insert_ports(PORT_A, 1, this.clone());
        ports.insert_ports(port::RESET_CONTROL, 1, this.clone());
        mmio.insert_fixed(GENERATION_ID, 16, Arc::new(GenerationId(this.clone())));
        this
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        self.sci.set(state.is_interrupting());
    }

    pub fn press_button(&self) {
        self.change(|state| state.status |= POWER_BUTTON);
    }

    pub fn new_generation(&self) -> io::Result<()> {
        let mut generation = [0; 16];
        random::fill(&mut generation)?;
        self.change(|state| {
            (state.generation, state.gpe_status) =
                (generation, state.gpe_status | 1 << GENERATION_GPE)
        });
        Ok(())
    }

    pub fn save(&self) -> State {
        self.state.lock().clone()
    }

    pub fn restore(&self, state: &State) {
        *self.state.lock() = state.clone();
        self.sci.hold(state.is_interrupting());
    }

    fn image(&self, state: &State) -> [u8; BLOCK_SIZE] {
        let mut image = [0; BLOCK_SIZE];
        let mut put = |port: u16, bytes: &[u8]| {
            write_image(&mut image, (port - port::PM1_EVENT).into(), bytes)
        };
        put(port::PM1_EVENT, &state.status.to_le_bytes());
        put(port::PM1_EVENT + 2, &state.enable.to_le_bytes());
        put(
            port::PM1_CONTROL,
            &(state.control | SCI_ENABLE).to_le_bytes(),
        );
        put(
            port::PM_TIMER,
            &low_u32(scale(self.clock.now(), TIMER_FREQUENCY, SECOND) & 0xff_ffff).to_le_bytes(),
        );
        put(port::GPE0, &[state.gpe_status, state.gpe_enable]);
        image
    }
}

impl BusDevice for PowerManagement {
    fn read(&self, offset: u64, data: &mut [u8]) {
        read_image(&self.image(&self.state.lock()), offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let word =
            |image: &[u8], port: u16| value_of(&image[usize::from(port - port::PM1_EVENT)..][..2]);
        let mut control = 0;
        self.change(|state| {
            // A status bit is cleared by writing a one to it.
            let (mut merged, mut written) = (self.image(state), [0; BLOCK_SIZE]);
            write_image(&mut merged, offset, data);
            write_image(&mut written, offset, data);
            state.status &= !low_u16(word(&written, port::PM1_EVENT));
            state.gpe_status &= !low_u8(word(&written, port::GPE0));
            state.enable = low_u16(word(&merged, port::PM1_EVENT + 2));
            state.gpe_enable = low_u8(word(&merged, port::GPE0) >> 8);
            control = low_u16(word(&merged, port::PM1_CONTROL));
            state.control = control & !SLEEP_ENABLE;
        });
        if control & SLEEP_ENABLE != 0 && control >> 10 & 7 == u16::from(SLEEP_TYPE_OFF) {
            (self.power)(PowerEvent::Off);
        }
    }
}

impl PortDevice for PowerManagement {
    fn read_port(&self, port: u16) -> u8 {
        let state = self.state.lock();
        if port == PORT_A {
            state.port_a
        } else {
            state.reset_control
        }
    }

    fn write_port(&self, port: u16, value: u8) {
        let reset = if port == PORT_A {
            PORT_A_RESET
        } else {
            RESET_CPU
        };
        self.change(|state| {
            *if port == PORT_A {
                &mut state.port_a
            } else {
                &mut state.reset_control
            } = value & !reset
        });
        if value & reset != 0 {
            (self.power)(PowerEvent::Reset);
        }
    }
}

/// The ID is a register and not RAM, so that it needs no room in a memory map that firmware may
/// own.
struct GenerationId(Arc<PowerManagement>);

impl BusDevice for GenerationId {
    fn read(&self, offset: u64, data: &mut [u8]) {
        read_image(&self.0.state.lock().generation, offset, data);
    }

    fn write(&self, _offset: u64, _data: &[u8]) {}
}
