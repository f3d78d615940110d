//! ACPI's fixed registers (ACPI 6.5, 4.8), the chipset's reset ports, and the VM generation ID.

use std::io;
use std::mem::offset_of;
use std::sync::Arc;

use parking_lot::Mutex;
use vmm_x86::acpi::{GENERATION_GPE, GENERATION_ID, SLEEP_TYPE_OFF, port};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::bits::low_u32;
use crate::bus::{Bus, BusDevice, PortDevice, read_image, write_image};
use crate::clock::{Clock, SECOND, scale};
use crate::interrupts::Line;
use crate::random;
use crate::saved::PowerManagement as State;

const PORT_A: u16 = 0x92;
const PORT_A_RESET: u8 = 0x01;
const PORT_A_A20: u8 = 0x02;
const RESET_CPU: u8 = 0x04;

const POWER_BUTTON: u16 = 1 << 8;
const SCI_ENABLE: u16 = 1 << 0;
const SLEEP_ENABLE: u16 = 1 << 13;
const TIMER_FREQUENCY: u64 = 3_579_545;
/// The timer has 24 bits.
const TIMER_MASK: u64 = 0xff_ffff;
const GENERATION_ID_SIZE: usize = 16;

/// The ports from `port::PM1_EVENT` on.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Registers {
    pm1_status: U16,
    pm1_enable: U16,
    pm1_control: U16,
    reserved: [u8; 2],
    pm_timer: U32,
    gpe0_status: u8,
    gpe0_enable: u8,
}

/// The ACPI tables name the same ports.
const _: () = {
    let first = port::PM1_EVENT as usize;
    assert!(first + offset_of!(Registers, pm1_control) == port::PM1_CONTROL as usize);
    assert!(first + offset_of!(Registers, pm_timer) == port::PM_TIMER as usize);
    assert!(first + offset_of!(Registers, gpe0_status) == port::GPE0 as usize);
};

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
        ports.insert_fixed(port::PM1_EVENT, size_of::<Registers>() as u64, this.clone());
        ports.insert_ports(PORT_A, 1, this.clone());
        ports.insert_ports(port::RESET_CONTROL, 1, this.clone());
        let generation_id = Arc::new(GenerationId(this.clone()));
        mmio.insert_fixed(GENERATION_ID, GENERATION_ID_SIZE as u64, generation_id);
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
        let mut generation = [0; GENERATION_ID_SIZE];
        random::fill(&mut generation)?;
        self.change(|state| {
            state.generation = generation;
            state.gpe_status |= 1 << GENERATION_GPE;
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

    fn registers(&self, state: &State) -> Registers {
        let ticks = scale(self.clock.now(), TIMER_FREQUENCY, SECOND);
        Registers {
            pm1_status: state.status.into(),
            pm1_enable: state.enable.into(),
            pm1_control: (state.control | SCI_ENABLE).into(),
            reserved: [0; 2],
            pm_timer: low_u32(ticks & TIMER_MASK).into(),
            gpe0_status: state.gpe_status,
            gpe0_enable: state.gpe_enable,
        }
    }
}

impl BusDevice for PowerManagement {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let registers = self.registers(&self.state.lock());
        read_image(registers.as_bytes(), offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let mut state = self.state.lock();
        // A status bit is cleared by writing a one to it.
        let mut written = Registers::new_zeroed();
        write_image(written.as_mut_bytes(), offset, data);
        state.status &= !written.pm1_status.get();
        state.gpe_status &= !written.gpe0_status;

        let mut merged = self.registers(&state);
        write_image(merged.as_mut_bytes(), offset, data);
        let control = merged.pm1_control.get();
        state.enable = merged.pm1_enable.get();
        state.gpe_enable = merged.gpe0_enable;
        state.control = control & !SLEEP_ENABLE;
        self.sci.set(state.is_interrupting());
        drop(state);

        let sleep_type = (control >> 10) & 7;
        if control & SLEEP_ENABLE != 0 && sleep_type == u16::from(SLEEP_TYPE_OFF) {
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
        let kept = value & !reset;
        self.change(|state| match port {
            PORT_A => state.port_a = kept,
            _ => state.reset_control = kept,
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
