//! The 8042 keyboard controller: its reset line, and a keyboard that can press Ctrl-Alt-Del. There
//! is no mouse port.

use std::sync::Arc;

use parking_lot::Mutex;
use vmm_x86::acpi::port::{KEYBOARD_COMMAND, KEYBOARD_DATA};

use super::power::{PowerEvent, PowerSwitch};
use crate::bits::bits_if;
use crate::bus::{Bus, PortDevice};
use crate::interrupts::Line;
use crate::saved::I8042 as State;

const STATUS_OUTPUT_FULL: u8 = 0x01;
const STATUS_UNLOCKED: u8 = 0x10;
const INTERRUPT_ENABLE: u8 = 0x01;
const SYSTEM_FLAG: u8 = 0x04;
const KEYBOARD_DISABLED: u8 = 0x10;
const TRANSLATE: u8 = 0x40;

const READ_CONFIGURATION: u8 = 0x20;
const WRITE_CONFIGURATION: u8 = 0x60;
const SELF_TEST: u8 = 0xaa;
const INTERFACE_TEST: u8 = 0xab;
const DISABLE_KEYBOARD: u8 = 0xad;
const ENABLE_KEYBOARD: u8 = 0xae;
const READ_OUTPUT_PORT: u8 = 0xd0;
const WRITE_OUTPUT_PORT: u8 = 0xd1;
const WRITE_KEYBOARD_OUTPUT: u8 = 0xd2;
const WRITE_MOUSE: u8 = 0xd4;
const PULSE_OUTPUT_PORT: u8 = 0xf0;

const CONTROLLER_TEST_PASSED: u8 = 0x55;
const INTERFACE_TEST_PASSED: u8 = 0x00;
/// The output port's line that resets the machine while it is low.
const OUTPUT_RUN: u8 = 0x01;
const OUTPUT_A20: u8 = 0x02;

const SET_LEDS: u8 = 0xed;
const ECHO: u8 = 0xee;
const SCAN_CODE_SET: u8 = 0xf0;
const IDENTIFY: u8 = 0xf2;
const SET_RATE: u8 = 0xf3;
/// The commands from this one to [`SET_ALL_KEYS`] have no argument, and change nothing here.
const ENABLE_SCANNING: u8 = 0xf4;
const SET_ALL_KEYS: u8 = 0xfa;
const RESET: u8 = 0xff;
const ACK: u8 = 0xfa;
const RESEND: u8 = 0xfe;
const KEYBOARD_TEST_PASSED: u8 = 0xaa;

const BUFFER_SIZE: usize = 32;
/// The three keys going down and up, in scan code set 1 and in set 2.
const CTRL_ALT_DEL_TRANSLATED: &[u8] = &[0x1d, 0x38, 0xe0, 0x53, 0xe0, 0xd3, 0xb8, 0x9d];
const CTRL_ALT_DEL: &[u8] = &[
    0x14, 0x11, 0xe0, 0x71, 0xe0, 0xf0, 0x71, 0xf0, 0x11, 0xf0, 0x14,
];

impl State {
    fn has_room_for(&self, bytes: &[u8]) -> bool {
        self.output.len() + bytes.len() <= BUFFER_SIZE
    }

    /// Bytes that do not all fit are lost.
    fn send(&mut self, bytes: &[u8]) {
        if self.has_room_for(bytes) {
            self.output.extend(bytes);
        }
    }

    fn is_interrupting(&self) -> bool {
        self.configuration & INTERRUPT_ENABLE != 0 && !self.output.is_empty()
    }

    fn write_keyboard(&mut self, value: u8) {
        let translated = self.configuration & TRANSLATE != 0;
        let answer: &[u8] = match (self.keyboard_command.take(), value) {
            (Some(SCAN_CODE_SET), 0) if translated => &[ACK, 0x41],
            (Some(SCAN_CODE_SET), 0) => &[ACK, 2],
            (Some(_), _) => &[ACK],
            (None, SET_LEDS | SCAN_CODE_SET | SET_RATE) => {
                self.keyboard_command = Some(value);
                &[ACK]
            }
            (None, ECHO) => &[ECHO],
            (None, IDENTIFY) if translated => &[ACK, 0xab, 0x41],
            (None, IDENTIFY) => &[ACK, 0xab, 0x83],
            (None, RESET) => &[ACK, KEYBOARD_TEST_PASSED],
            (None, ENABLE_SCANNING..=SET_ALL_KEYS) => &[ACK],
            (None, _) => &[RESEND],
        };
        self.send(answer);
    }

    fn write_command(&mut self, command: u8) -> Option<PowerEvent> {
        self.controller_command = None;
        match command {
            READ_CONFIGURATION => self.send(&[self.configuration]),
            READ_OUTPUT_PORT => self.send(&[self.output_port]),
            SELF_TEST => self.send(&[CONTROLLER_TEST_PASSED]),
            INTERFACE_TEST => self.send(&[INTERFACE_TEST_PASSED]),
            DISABLE_KEYBOARD => self.configuration |= KEYBOARD_DISABLED,
            ENABLE_KEYBOARD => self.configuration &= !KEYBOARD_DISABLED,
            WRITE_CONFIGURATION | WRITE_OUTPUT_PORT..=WRITE_MOUSE => {
                self.controller_command = Some(command)
            }
            _ => {}
        }
        // The low bits that are zero name the lines to pulse.
        let pulses = command & PULSE_OUTPUT_PORT == PULSE_OUTPUT_PORT;
        let resets = pulses && command & OUTPUT_RUN == 0;
        resets.then_some(PowerEvent::Reset)
    }

    fn write_data(&mut self, value: u8) -> Option<PowerEvent> {
        let command = self.controller_command.take();
        match command {
            Some(WRITE_CONFIGURATION) => self.configuration = value,
            Some(WRITE_OUTPUT_PORT) => self.output_port = value,
            Some(WRITE_KEYBOARD_OUTPUT) => self.send(&[value]),
            Some(_) => {}
            None => self.write_keyboard(value),
        }
        let resets = command == Some(WRITE_OUTPUT_PORT) && value & OUTPUT_RUN == 0;
        resets.then_some(PowerEvent::Reset)
    }
}

pub struct I8042 {
    state: Mutex<State>,
    line: Line,
    power: PowerSwitch,
}

impl I8042 {
    pub fn new(line: Line, ports: &Bus, power: PowerSwitch) -> Arc<Self> {
        let configuration = INTERRUPT_ENABLE | SYSTEM_FLAG | TRANSLATE;
        let state = Mutex::new(State {
            configuration,
            output_port: OUTPUT_RUN | OUTPUT_A20,
            ..State::default()
        });
        let this = Arc::new(Self { state, line, power });
        ports.insert_ports(KEYBOARD_DATA, 1, this.clone());
        ports.insert_ports(KEYBOARD_COMMAND, 1, this.clone());
        this
    }

    pub fn press_ctrl_alt_del(&self) -> bool {
        let mut state = self.state.lock();
        let keys = if state.configuration & TRANSLATE != 0 {
            CTRL_ALT_DEL_TRANSLATED
        } else {
            CTRL_ALT_DEL
        };
        let fits = state.has_room_for(keys);
        state.send(keys);
        self.line.set(state.is_interrupting());
        fits
    }

    pub fn save(&self) -> State {
        self.state.lock().clone()
    }

    pub fn restore(&self, state: &State) {
        *self.state.lock() = state.clone();
        self.line.hold(state.is_interrupting());
    }
}

impl PortDevice for I8042 {
    fn read_port(&self, port: u16) -> u8 {
        let mut state = self.state.lock();
        if port == KEYBOARD_COMMAND {
            let full = bits_if(!state.output.is_empty(), STATUS_OUTPUT_FULL);
            return STATUS_UNLOCKED | (state.configuration & SYSTEM_FLAG) | full;
        }
        if let Some(byte) = state.output.pop_front() {
            state.last_output = byte;
        }
        // Each byte has an edge of its own.
        self.line.set(false);
        self.line.set(state.is_interrupting());
        state.last_output
    }

    fn write_port(&self, port: u16, value: u8) {
        let mut state = self.state.lock();
        let event = if port == KEYBOARD_COMMAND {
            state.write_command(value)
        } else {
            state.write_data(value)
        };
        self.line.set(state.is_interrupting());
        drop(state);
        if let Some(event) = event {
            (self.power)(event);
        }
    }
}
