//! A function's configuration space, with its BAR, INTA and MSI-X (PCI Local Bus 3.0, chapter 6).

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use vmm_memory::to_usize;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::bits::{assign_bits, low_u8, low_u16, low_u32};
use crate::bus::{read_image, value_of, write_image};
use crate::interrupts::{Interrupts, Line, Msi};
use crate::saved::PciFunction;

/// The size of BAR 0.
pub const BAR_SIZE: u64 = 0x8000;
/// Where MSI-X's two pages start, which are the last of the BAR.
pub const MSIX_START: u64 = BAR_SIZE - 0x2000;
const TABLE: u64 = MSIX_START;
const PENDING: u64 = BAR_SIZE - 0x1000;

const CONFIG_SIZE: usize = 256;
const VENDOR_ID: u64 = 0x00;
const DEVICE_ID: u64 = 0x02;
const COMMAND: u64 = 0x04;
const STATUS: u64 = 0x06;
const REVISION_ID: u64 = 0x08;
const CLASS_CODE: u64 = 0x09;
const BAR: u64 = 0x10;
const SUBSYSTEM_VENDOR_ID: u64 = 0x2c;
const SUBSYSTEM_ID: u64 = 0x2e;
const CAPABILITIES: u64 = 0x34;
const INTERRUPT_LINE: u64 = 0x3c;
const INTERRUPT_PIN: u64 = 0x3d;
/// The MSI-X capability comes first.
const MSIX: u64 = 0x40;
const MSIX_CONTROL: u64 = MSIX + 2;

const IO_ENABLE: u16 = 1 << 0;
const MEMORY_ENABLE: u16 = 1 << 1;
const BUS_MASTER: u16 = 1 << 2;
const SERR_ENABLE: u16 = 1 << 8;
const INTX_DISABLE: u16 = 1 << 10;
const STATUS_INTERRUPT: u8 = 1 << 3;
const STATUS_CAPABILITIES: u8 = 1 << 4;
const MSIX_MASK_ALL: u16 = 1 << 14;
const MSIX_ENABLE: u16 = 1 << 15;
const VECTOR_MASKED: u32 = 1 << 0;

/// Section 6.8.2.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct MsixCapability {
    capability_id: u8,
    next_pointer: u8,
    message_control: U16,
    table_offset: U32,
    pba_offset: U32,
}

/// An entry of the MSI-X table.
#[derive(Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Vector {
    message_address: U64,
    message_data: U32,
    vector_control: U32,
}

/// What a function says that it is.
pub struct Identity {
    /// The vendor ID.
    pub vendor: u16,
    /// The device ID.
    pub device: u16,
    /// The base class, the subclass and the programming interface, from the high byte down.
    pub class: u32,
    /// The subsystem ID.
    pub subsystem: u16,
}

impl PciFunction {
    fn get(&self, offset: u64, size: usize) -> u64 {
        value_of(&self.config[to_usize(offset)..][..size])
    }

    fn command(&self) -> u16 {
        low_u16(self.get(COMMAND, 2))
    }

    fn msix_control(&self) -> u16 {
        low_u16(self.get(MSIX_CONTROL, 2))
    }

    fn uses_msix(&self) -> bool {
        self.msix_control() & MSIX_ENABLE != 0
    }

    fn table(&self) -> &[Vector] {
        <[Vector]>::ref_from_bytes(&self.vectors).unwrap_or_default()
    }

    fn asserts_intx(&self) -> bool {
        let allowed = self.command() & INTX_DISABLE == 0 && !self.uses_msix();
        allowed && self.config[to_usize(STATUS)] & STATUS_INTERRUPT != 0
    }

    /// Takes the message of one pending vector that is not masked.
    fn take_message(&mut self) -> Option<Msi> {
        if !self.uses_msix() || self.msix_control() & MSIX_MASK_ALL != 0 {
            return None;
        }
        for (number, vector) in (0..u64::BITS).zip(self.table()) {
            let is_pending = self.pending & (1 << number) != 0;
            let is_masked = vector.vector_control.get() & VECTOR_MASKED != 0;
            if is_pending && !is_masked {
                let message = Msi {
                    address: vector.message_address.get(),
                    data: vector.message_data.get(),
                };
                self.pending &= !(1 << number);
                return Some(message);
            }
        }
        None
    }
}

struct State {
    registers: PciFunction,
    /// The bits of configuration space that the guest can change.
    writable: [u8; CONFIG_SIZE],
}

struct Outputs {
    /// Takes MSI-X's messages.
    interrupts: Arc<Interrupts>,
    inta: Line,
}

/// A function's registers.
pub struct Function {
    state: Mutex<State>,
    outputs: Option<Outputs>,
}

impl Function {
    /// Where a device's own capabilities start.
    pub const FIRST_FREE: u8 = 0x50;

    /// A function without a BAR or interrupts.
    pub fn new(identity: &Identity) -> Self {
        const RED_HAT: u16 = 0x1af4;
        const REVISION: u8 = 1;
        const COMMANDS: u16 = IO_ENABLE | MEMORY_ENABLE | BUS_MASTER | SERR_ENABLE | INTX_DISABLE;
        let registers = PciFunction {
            config: vec![0; CONFIG_SIZE],
            ..PciFunction::default()
        };
        let state = State {
            registers,
            writable: [0; CONFIG_SIZE],
        };
        let this = Self {
            state: Mutex::new(state),
            outputs: None,
        };
        this.define(VENDOR_ID, &identity.vendor.to_le_bytes(), &[]);
        this.define(DEVICE_ID, &identity.device.to_le_bytes(), &[]);
        this.define(COMMAND, &[], &COMMANDS.to_le_bytes());
        this.define(REVISION_ID, &[REVISION], &[]);
        this.define(CLASS_CODE, &identity.class.to_le_bytes()[..3], &[]);
        this.define(SUBSYSTEM_VENDOR_ID, &RED_HAT.to_le_bytes(), &[]);
        this.define(SUBSYSTEM_ID, &identity.subsystem.to_le_bytes(), &[]);
        this
    }

    /// A function whose BAR is enabled at `address`, with INTA on `line` and `vectors` MSI-X
    /// vectors. The next capability must be defined at [`FIRST_FREE`](Self::FIRST_FREE).
    pub fn with_bar(
        identity: &Identity,
        address: u64,
        interrupts: &Arc<Interrupts>,
        line: u8,
        vectors: u8,
    ) -> Self {
        const MSIX_ID: u8 = 0x11;
        const INTA: u8 = 1;
        let mut this = Self::new(identity);
        this.outputs = Some(Outputs {
            interrupts: interrupts.clone(),
            inta: interrupts.line(line.into()),
        });

        let address_bits = low_u32(!(BAR_SIZE - 1));
        this.define(COMMAND, &MEMORY_ENABLE.to_le_bytes(), &[]);
        this.define(STATUS, &[STATUS_CAPABILITIES], &[]);
        this.define(
            BAR,
            &low_u32(address).to_le_bytes(),
            &address_bits.to_le_bytes(),
        );
        this.define(CAPABILITIES, &[low_u8(MSIX)], &[]);
        this.define(INTERRUPT_LINE, &[line], &[0xff]);
        this.define(INTERRUPT_PIN, &[INTA], &[]);

        let capability = MsixCapability {
            capability_id: MSIX_ID,
            next_pointer: Self::FIRST_FREE,
            message_control: u16::from(vectors - 1).into(),
            table_offset: low_u32(TABLE).into(),
            pba_offset: low_u32(PENDING).into(),
        };
        this.define(MSIX, capability.as_bytes(), &[]);
        this.define(
            MSIX_CONTROL,
            &[],
            &(MSIX_ENABLE | MSIX_MASK_ALL).to_le_bytes(),
        );
        let masked = Vector {
            vector_control: VECTOR_MASKED.into(),
            ..Vector::default()
        };
        this.state.get_mut().registers.vectors = masked.as_bytes().repeat(vectors.into());
        this
    }

    /// Sets the reset value of some registers, and which of their bits the guest can change.
    pub fn define(&self, offset: u64, value: &[u8], writable: &[u8]) {
        let mut state = self.state.lock();
        write_image(&mut state.registers.config, offset, value);
        write_image(&mut state.writable, offset, writable);
    }

    /// Sends the interrupts that a change of the registers has made due.
    fn deliver(&self, mut state: MutexGuard<State>) {
        let Some(outputs) = &self.outputs else {
            return;
        };
        outputs.inta.set(state.registers.asserts_intx());
        while let Some(message) = state.registers.take_message() {
            MutexGuard::unlocked(&mut state, || outputs.interrupts.send(message));
        }
    }

    /// Serves a read of configuration space.
    pub fn read_config(&self, offset: u64, data: &mut [u8]) {
        read_image(&self.state.lock().registers.config, offset, data);
    }

    /// Serves a write of configuration space.
    pub fn write_config(&self, offset: u64, data: &[u8]) {
        let mut state = self.state.lock();
        for (index, new) in (to_usize(offset)..CONFIG_SIZE).zip(data) {
            let mask = state.writable[index];
            let byte = &mut state.registers.config[index];
            *byte = (*byte & !mask) | (new & mask);
        }
        self.deliver(state);
    }

    /// The BAR's address, while the function answers to it.
    pub fn bar(&self) -> Option<u64> {
        let registers = &self.state.lock().registers;
        let is_enabled = registers.command() & MEMORY_ENABLE != 0;
        is_enabled.then(|| registers.get(BAR, 4))
    }

    /// Serves a read of the BAR from [`MSIX_START`] on.
    pub fn read_msix(&self, offset: u64, data: &mut [u8]) {
        let registers = &self.state.lock().registers;
        match offset {
            PENDING.. => read_image(&registers.pending.to_le_bytes(), offset - PENDING, data),
            TABLE.. => read_image(&registers.vectors, offset - TABLE, data),
            _ => {}
        }
    }

    /// Serves a write of the BAR from [`MSIX_START`] on.
    pub fn write_msix(&self, offset: u64, data: &[u8]) {
        if (TABLE..PENDING).contains(&offset) {
            let mut state = self.state.lock();
            write_image(&mut state.registers.vectors, offset - TABLE, data);
            self.deliver(state);
        }
    }

    /// Signals a vector, which need not exist, unless MSI-X is off.
    pub fn signal(&self, vector: u16) -> Signalled {
        let mut state = self.state.lock();
        let registers = &mut state.registers;
        let outcome = if registers.uses_msix() {
            Signalled::ByMessage
        } else {
            Signalled::MsixIsOff
        };
        if outcome == Signalled::ByMessage && usize::from(vector) < registers.table().len() {
            registers.pending |= 1 << vector;
        }
        self.deliver(state);
        outcome
    }

    /// Raises or lowers INTA.
    pub fn set_intx(&self, high: bool) {
        let mut state = self.state.lock();
        let status = &mut state.registers.config[to_usize(STATUS)];
        assign_bits(status, STATUS_INTERRUPT, high);
        self.deliver(state);
    }

    pub(super) fn save(&self) -> PciFunction {
        self.state.lock().registers.clone()
    }

    pub(super) fn restore(&self, saved: &PciFunction) {
        let registers = &mut self.state.lock().registers;
        write_image(&mut registers.config, 0, &saved.config);
        write_image(&mut registers.vectors, 0, &saved.vectors);
        registers.pending = saved.pending;
        if let Some(outputs) = &self.outputs {
            outputs.inta.hold(registers.asserts_intx());
        }
    }
}

/// What came of [`Function::signal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signalled {
    /// The vector's message is sent, or will be once it is unmasked.
    ByMessage,
    /// Nothing has happened, and INTA is the way to interrupt.
    MsixIsOff,
}
