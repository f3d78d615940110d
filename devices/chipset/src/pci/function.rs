//! A function's configuration space, with its BAR, INTA and MSI-X (PCI Local Bus 3.0, chapter 6).

use std::sync::Arc;

use parking_lot::Mutex;
use vmm_memory::to_usize;

use crate::bus::{read_image, value_of, write_image};
use crate::interrupts::{Interrupts, Line, Msi};
use crate::saved::PciFunction;
use crate::{low_u8, low_u32};

/// The size of BAR 0. Its last two pages are the MSI-X table and the pending bits.
pub const BAR_SIZE: u64 = 0x8000;
const TABLE: u64 = BAR_SIZE - 0x2000;
const PENDING: u64 = BAR_SIZE - 0x1000;

const CONFIG_SIZE: usize = 256;
const COMMAND: u64 = 0x04;
const STATUS: u64 = 0x06;
const BAR: u64 = 0x10;
const CAPABILITIES: u64 = 0x34;
const INTERRUPT_LINE: u64 = 0x3c;
/// The MSI-X capability comes first.
const MSIX: u64 = 0x40;

const MEMORY_ENABLE: u64 = 1 << 1;
const INTX_DISABLE: u64 = 1 << 10;
const STATUS_INTERRUPT: u8 = 1 << 3;
const STATUS_CAPABILITIES: u8 = 1 << 4;
const MSIX_MASK_ALL: u64 = 1 << 14;
const MSIX_ENABLE: u64 = 1 << 15;
const VECTOR_SIZE: usize = 16;

pub struct Identity {
    pub vendor: u16,
    pub device: u16,
    pub class: u32,
    pub subsystem: u16,
}

struct State {
    registers: PciFunction,
    writable: [u8; CONFIG_SIZE],
}

impl PciFunction {
    fn get(&self, offset: u64, size: usize) -> u64 {
        value_of(&self.config[to_usize(offset)..][..size])
    }

    fn uses_msix(&self) -> bool {
        self.get(MSIX + 2, 2) & MSIX_ENABLE != 0
    }

    fn asserts_intx(&self) -> bool {
        let allowed = self.get(COMMAND, 2) & INTX_DISABLE == 0 && !self.uses_msix();
        allowed && self.config[to_usize(STATUS)] & STATUS_INTERRUPT != 0
    }

    /// Takes the message of one pending vector that is not masked.
    fn take_message(&mut self) -> Option<Msi> {
        if self.get(MSIX + 2, 2) & (MSIX_ENABLE | MSIX_MASK_ALL) != MSIX_ENABLE {
            return None;
        }
        let mut entries = (0..64).zip(self.vectors.chunks_exact(VECTOR_SIZE));
        let (number, entry) = entries
            .find(|(number, entry)| self.pending >> number & 1 != 0 && entry[12] & 1 == 0)?;
        self.pending &= !(1 << number);
        Some(Msi {
            address: value_of(entry),
            data: low_u32(value_of(&entry[8..])),
        })
    }
}

pub struct Function {
    state: Mutex<State>,
    outputs: Option<(Arc<Interrupts>, Line)>,
}

impl Function {
    /// A function without a BAR or interrupts.
    pub fn new(identity: &Identity) -> Self {
        const RED_HAT: u16 = 0x1af4;
        let registers = PciFunction {
            config: vec![0; CONFIG_SIZE],
            ..PciFunction::default()
        };
        let this = Self {
            state: Mutex::new(State {
                registers,
                writable: [0; CONFIG_SIZE],
            }),
            outputs: None,
        };
        this.define(
            0,
            &[identity.vendor.to_le_bytes(), identity.device.to_le_bytes()].concat(),
            &[],
        );
        this.define(COMMAND, &[], &[0x07, 0x05]);
        this.define(0x08, &(identity.class << 8 | 1).to_le_bytes(), &[]);
        this.define(
            0x2c,
            &[RED_HAT.to_le_bytes(), identity.subsystem.to_le_bytes()].concat(),
            &[],
        );
        this
    }

    /// A function whose BAR is enabled at `address`, with INTA on `line` and `vectors` MSI-X vectors.
    /// The next capability must be defined at [`FIRST_FREE`](Self::FIRST_FREE).
    pub fn with_bar(
        identity: &Identity,
        address: u64,
        interrupts: &Arc<Interrupts>,
        line: u8,
        vectors: u8,
    ) -> Self {
        const MSIX_ID: u8 = 0x11;
        let mut this = Self::new(identity);
        this.outputs = Some((interrupts.clone(), interrupts.line(line.into())));
        this.define(
            COMMAND,
            &[low_u8(MEMORY_ENABLE), 0, STATUS_CAPABILITIES],
            &[],
        );
        this.define(
            BAR,
            &low_u32(address).to_le_bytes(),
            &low_u32(!(BAR_SIZE - 1)).to_le_bytes(),
        );
        this.define(CAPABILITIES, &[low_u8(MSIX)], &[]);
        this.define(INTERRUPT_LINE, &[line, 1], &[0xff]);
        this.define(
            MSIX,
            &[MSIX_ID, Self::FIRST_FREE, vectors - 1, 0],
            &[0, 0, 0, 0xc0],
        );
        this.define(MSIX + 4, &(PENDING << 32 | TABLE).to_le_bytes(), &[]);
        let masked = (1u128 << 96).to_le_bytes();
        this.state.get_mut().registers.vectors = masked.repeat(vectors.into());
        this
    }

    /// Where a device's own capabilities start.
    pub const FIRST_FREE: u8 = 0x50;

    /// Sets the reset value of some registers, and which of their bits the guest can change.
    pub fn define(&self, offset: u64, value: &[u8], writable: &[u8]) {
        let mut state = self.state.lock();
        write_image(&mut state.registers.config, offset, value);
        write_image(&mut state.writable, offset, writable);
    }

    /// Changes the registers, then sends the interrupts that this has made due.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        if let Some((interrupts, line)) = &self.outputs {
            line.set(state.registers.asserts_intx());
            while let Some(message) = state.registers.take_message() {
                parking_lot::MutexGuard::unlocked(&mut state, || interrupts.send(message));
            }
        }
        result
    }

    pub fn read_config(&self, offset: u64, data: &mut [u8]) {
        read_image(&self.state.lock().registers.config, offset, data);
    }

    pub fn write_config(&self, offset: u64, data: &[u8]) {
        self.update(
            |State {
                 registers,
                 writable,
             }| {
                for ((byte, mask), new) in registers
                    .config
                    .iter_mut()
                    .zip(*writable)
                    .skip(to_usize(offset))
                    .zip(data)
                {
                    *byte = *byte & !mask | new & mask;
                }
            },
        );
    }

    /// The BAR's address, while the function answers to it.
    pub fn bar(&self) -> Option<u64> {
        let registers = &self.state.lock().registers;
        (registers.get(COMMAND, 2) & MEMORY_ENABLE != 0).then(|| registers.get(BAR, 4))
    }

    /// Serves a read of the BAR if it falls on MSI-X's pages, and returns whether it did.
    pub fn read_msix(&self, offset: u64, data: &mut [u8]) -> bool {
        match offset {
            PENDING.. => read_image(
                &self.state.lock().registers.pending.to_le_bytes(),
                offset - PENDING,
                data,
            ),
            TABLE.. => read_image(&self.state.lock().registers.vectors, offset - TABLE, data),
            _ => return false,
        }
        true
    }

    /// Serves a write of the BAR if it falls on MSI-X's pages, and returns whether it did.
    pub fn write_msix(&self, offset: u64, data: &[u8]) -> bool {
        if (TABLE..PENDING).contains(&offset) {
            self.update(|state| write_image(&mut state.registers.vectors, offset - TABLE, data));
        }
        offset >= TABLE
    }

    /// Signals a vector, which need not exist. Returns false, having done nothing, while MSI-X is off.
    pub fn signal(&self, vector: u16) -> bool {
        self.update(|State { registers, .. }| {
            if registers.uses_msix() && usize::from(vector) < registers.vectors.len() / VECTOR_SIZE
            {
                registers.pending |= 1 << vector;
            }
            registers.uses_msix()
        })
    }

    /// Raises or lowers INTA.
    pub fn set_intx(&self, high: bool) {
        self.update(|state| {
            let status = &mut state.registers.config[to_usize(STATUS)];
            *status = *status & !STATUS_INTERRUPT | if high { STATUS_INTERRUPT } else { 0 };
        });
    }

    pub fn save(&self) -> PciFunction {
        self.state.lock().registers.clone()
    }

    pub fn restore(&self, saved: &PciFunction) {
        let registers = &mut self.state.lock().registers;
        write_image(&mut registers.config, 0, &saved.config);
        write_image(&mut registers.vectors, 0, &saved.vectors);
        registers.pending = saved.pending;
        if let Some((_, line)) = &self.outputs {
            line.hold(registers.asserts_intx());
        }
    }
}
