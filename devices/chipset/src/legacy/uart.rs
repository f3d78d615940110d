//! The 16550A UART of the first serial port.
//!
//! The line behaves as a far end with hardware flow control: input waits while the guest holds RTS
//! low, and the transmitter stays busy while the host takes no output. Neither direction overruns.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Condvar, Mutex};
use vmm_x86::acpi::port;

use crate::bits::bits_if;
use crate::bus::{Bus, PortDevice};
use crate::clock::{Clock, Timer};
use crate::interrupts::Line;
use crate::saved::Uart as State;

const DATA: u16 = 0;
const IER: u16 = 1;
const IIR: u16 = 2;
/// What a write to the same port reaches.
const FCR: u16 = IIR;
const LCR: u16 = 3;
const MCR: u16 = 4;
const LSR: u16 = 5;
const MSR: u16 = 6;

const IER_RECEIVED: u8 = 0x01;
const IER_TRANSMITTED: u8 = 0x02;
const IER_LINE_STATUS: u8 = 0x04;
const IIR_NONE: u8 = 0x01;
const IIR_TRANSMITTED: u8 = 0x02;
const IIR_RECEIVED: u8 = 0x04;
const IIR_LINE_STATUS: u8 = 0x06;
const IIR_FIFO: u8 = 0xc0;
const FCR_ENABLE: u8 = 0x01;
const FCR_CLEAR_RECEIVER: u8 = 0x02;
const LCR_8_BITS: u8 = 0x03;
const LCR_DLAB: u8 = 0x80;
const MCR_DTR: u8 = 0x01;
const MCR_RTS: u8 = 0x02;
const MCR_OUT1: u8 = 0x04;
const MCR_OUT2: u8 = 0x08;
const MCR_LOOP: u8 = 0x10;
const LSR_DATA: u8 = 0x01;
const LSR_BREAK: u8 = 0x10;
const LSR_EMPTY: u8 = 0x60;
const MSR_CTS: u8 = 0x10;
const MSR_DSR: u8 = 0x20;
const MSR_RI: u8 = 0x40;
const MSR_DCD: u8 = 0x80;

const FIFO_SIZE: usize = 16;
/// The most input that waits here. The host's side blocks beyond it.
const BACKLOG: usize = 256;
/// How often a guest that waits for the transmitter's interrupt has the output checked for room.
const RETRY: u64 = 10_000_000;

fn modem_status(mcr: u8) -> u8 {
    if mcr & MCR_LOOP == 0 {
        return MSR_CTS | MSR_DSR | MSR_DCD;
    }
    bits_if(mcr & MCR_RTS != 0, MSR_CTS)
        | bits_if(mcr & MCR_DTR != 0, MSR_DSR)
        | bits_if(mcr & MCR_OUT1 != 0, MSR_RI)
        | bits_if(mcr & MCR_OUT2 != 0, MSR_DCD)
}

/// Where the guest's output goes.
pub trait SerialOutput: Send + Sync {
    /// Takes a byte. It may wait for room, but only for milliseconds.
    fn write(&self, byte: u8);
    /// Whether a FIFO's worth of bytes would be taken at once.
    fn has_room(&self) -> bool;
    /// Waits a few milliseconds for room, so that a guest that polls does not spin.
    fn wait_for_room(&self);
}

/// The serial port.
pub struct Uart {
    state: Mutex<State>,
    input_taken: Condvar,
    await_out1: AtomicBool,
    output: Arc<dyn SerialOutput>,
    clock: Arc<Clock>,
    retry: Timer,
    line: Line,
}

impl Uart {
    pub(crate) fn new(
        clock: &Arc<Clock>,
        line: Line,
        ports: &Bus,
        output: Arc<dyn SerialOutput>,
    ) -> Arc<Self> {
        let this = Arc::new_cyclic(|this| Self {
            state: Mutex::new(State {
                divisor: 1,
                lcr: LCR_8_BITS,
                mcr: MCR_OUT2,
                ..State::default()
            }),
            input_taken: Condvar::new(),
            await_out1: false.into(),
            output,
            clock: clock.clone(),
            retry: clock.timer_for(this, |this: &Self| this.update(&this.state.lock())),
            line,
        });
        ports.insert_ports(port::COM1, 8, this.clone());
        this
    }

    /// Holds all input back until the guest has raised OUT1, by which a program says that it is
    /// ready.
    pub fn hold_input_until_out1(&self) {
        self.await_out1.store(true, SeqCst);
    }

    /// Queues as much of `bytes` as there is room for, and returns how much that was.
    pub fn offer_input(&self, bytes: &[u8]) -> usize {
        let mut state = self.state.lock();
        let count = BACKLOG.saturating_sub(state.input.len()).min(bytes.len());
        state.input.extend(&bytes[..count]);
        self.update(&state);
        count
    }

    /// Blocks until the guest has read all queued input, or `timeout` has passed.
    pub fn wait_for_reader(&self, timeout: std::time::Duration) {
        self.input_taken.wait_while_for(
            &mut self.state.lock(),
            |state| !state.input.is_empty(),
            timeout,
        );
    }

    /// Sends a break after the queued input.
    pub fn send_break(&self) {
        let mut state = self.state.lock();
        state.breaks = state.breaks.saturating_add(1);
        self.update(&state);
    }

    /// DTR without RTS is how Linux's console leaves the port until it is opened, and the driver
    /// discards what it finds while it starts. Software that never touches the modem lines still
    /// gets its input.
    fn accepts_input(&self, state: &State) -> bool {
        let held = state.mcr & MCR_LOOP != 0 || state.mcr & (MCR_DTR | MCR_RTS) == MCR_DTR;
        !held && (state.out1_seen || !self.await_out1.load(SeqCst))
    }

    fn receiver_status(&self, state: &State) -> u8 {
        if !state.looped.is_empty() {
            return LSR_DATA;
        }
        if !self.accepts_input(state) {
            return 0;
        }
        if !state.input.is_empty() {
            return LSR_DATA;
        }
        bits_if(state.breaks != 0, LSR_DATA | LSR_BREAK)
    }

    /// The most urgent interrupt. If the transmitter's has to wait for room, this sets the timer to
    /// look again.
    fn cause(&self, state: &State) -> u8 {
        let status = self.receiver_status(state);
        if state.ier & IER_LINE_STATUS != 0 && status & LSR_BREAK != 0 {
            IIR_LINE_STATUS
        } else if state.ier & IER_RECEIVED != 0 && status & LSR_DATA != 0 {
            IIR_RECEIVED
        } else if state.ier & IER_TRANSMITTED != 0 && state.transmit_interrupt {
            if self.output.has_room() {
                return IIR_TRANSMITTED;
            }
            self.retry.set(Some(self.clock.now() + RETRY));
            IIR_NONE
        } else {
            IIR_NONE
        }
    }

    fn update(&self, state: &State) {
        self.line.set(self.cause(state) != IIR_NONE);
    }

    fn receive(&self, state: &mut State) -> u8 {
        if let Some(byte) = state.looped.pop_front() {
            return byte;
        }
        if !self.accepts_input(state) {
            return 0;
        }
        let byte = state.input.pop_front();
        if byte.is_none() {
            state.breaks = state.breaks.saturating_sub(1);
        }
        if state.input.is_empty() {
            self.input_taken.notify_all();
        }
        byte.unwrap_or(0)
    }

    pub(crate) fn save(&self) -> State {
        self.state.lock().clone()
    }

    /// Input that this process has queued already follows the saved input.
    pub(crate) fn restore(&self, saved: &State) {
        let mut state = self.state.lock();
        let newer = std::mem::replace(&mut *state, saved.clone());
        self.line.hold(self.cause(&state) != IIR_NONE);
        state.input.extend(newer.input);
        state.breaks = state.breaks.max(newer.breaks);
        self.retry.set(Some(0));
    }
}

impl PortDevice for Uart {
    fn read_port(&self, port: u16) -> u8 {
        let register = port - port::COM1;
        if register == LSR && !self.output.has_room() {
            self.output.wait_for_room();
        }
        let mut state = self.state.lock();
        let value = match register {
            DATA | IER if state.lcr & LCR_DLAB != 0 => {
                state.divisor.to_le_bytes()[usize::from(register)]
            }
            DATA => self.receive(&mut state),
            IER => state.ier,
            IIR => {
                let cause = self.cause(&state);
                if cause == IIR_TRANSMITTED {
                    state.transmit_interrupt = false;
                }
                cause | bits_if(state.fifo_enabled, IIR_FIFO)
            }
            LCR => state.lcr,
            MCR => state.mcr,
            LSR => self.receiver_status(&state) | bits_if(self.output.has_room(), LSR_EMPTY),
            MSR => modem_status(state.mcr),
            _ => state.scratch,
        };
        self.update(&state);
        value
    }

    fn write_port(&self, port: u16, value: u8) {
        let mut state = self.state.lock();
        match port - port::COM1 {
            register @ (DATA | IER) if state.lcr & LCR_DLAB != 0 => {
                let mut bytes = state.divisor.to_le_bytes();
                bytes[usize::from(register)] = value;
                state.divisor = u16::from_le_bytes(bytes);
            }
            DATA => {
                if state.mcr & MCR_LOOP == 0 {
                    self.output.write(value);
                } else if state.looped.len() < FIFO_SIZE {
                    state.looped.push_back(value);
                }
                // The write ends the last interrupt, so that the byte's departure makes a new edge.
                state.transmit_interrupt = false;
                self.update(&state);
                state.transmit_interrupt = true;
            }
            IER => {
                let newly_enabled = value & !state.ier;
                if newly_enabled & IER_TRANSMITTED != 0 {
                    state.transmit_interrupt = true;
                }
                state.ier = value & 0x0f;
            }
            // Input that the guest has not read counts as still on its way, so clearing the FIFO
            // spares it.
            FCR => {
                state.fifo_enabled = value & FCR_ENABLE != 0;
                if value & FCR_CLEAR_RECEIVER != 0 {
                    state.looped.clear();
                }
            }
            LCR => state.lcr = value,
            MCR => {
                state.mcr = value & 0x1f;
                state.out1_seen |= value & (MCR_OUT1 | MCR_LOOP) == MCR_OUT1;
            }
            LSR | MSR => {}
            _ => state.scratch = value,
        }
        self.update(&state);
    }
}
