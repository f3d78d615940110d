//! One local APIC's registers and priorities. A register's number is its offset divided by 16.

use std::ops::{Index, IndexMut};

use vmm_x86::layout;

use super::message::{BROADCAST, Delivery, Destination, Message, widen};
use crate::bits::{assign_bits, bits_if, low_u8, low_u32};
use crate::clock::Tsc;
use crate::saved::LocalApicState;

const ID: u8 = 0x02;
const VERSION: u8 = 0x03;
const TPR: u8 = 0x08;
const PPR: u8 = 0x0a;
const EOI: u8 = 0x0b;
const LDR: u8 = 0x0d;
const DFR: u8 = 0x0e;
const SVR: u8 = 0x0f;
const ISR: u8 = 0x10;
const TMR: u8 = 0x18;
const IRR: u8 = 0x20;
const ESR: u8 = 0x28;
const ICR: u8 = 0x30;
const ICR_HIGH: u8 = 0x31;
pub const LVT_TIMER: u8 = 0x32;
const LVT_THERMAL: u8 = 0x33;
const LVT_PERFORMANCE: u8 = 0x34;
const LVT_LINT0: u8 = 0x35;
const LVT_LINT1: u8 = 0x36;
const LVT_ERROR: u8 = 0x37;
pub const INITIAL_COUNT: u8 = 0x38;
pub const CURRENT_COUNT: u8 = 0x39;
pub const DIVIDE: u8 = 0x3e;
const SELF_IPI: u8 = 0x3f;

const BASE_BSP: u64 = 1 << 8;
const BASE_X2APIC: u64 = 1 << 10;
const BASE_ENABLE: u64 = 1 << 11;
const SVR_ENABLE: u32 = 1 << 8;
pub const MASKED: u32 = 1 << 16;
const DELIVERY_MODE: u32 = 7 << 8;
const DELIVER_NMI: u32 = 4 << 8;
const DELIVER_EXTINT: u32 = 7 << 8;
const SEND_ILLEGAL_VECTOR: u32 = 1 << 5;
const RECEIVE_ILLEGAL_VECTOR: u32 = 1 << 6;
const SELF_SHORTHAND: u32 = 1 << 18;
const FIRST_VECTOR: u8 = 16;
/// An integrated APIC with six entries in its local vector table.
const VERSION_VALUE: u32 = 0x0005_0014;

/// The bits that software can change, for each register that it can write.
fn writable_bits(register: u8) -> Option<u32> {
    Some(match register {
        ID | LDR | ICR_HIGH => 0xff00_0000,
        TPR | SELF_IPI => 0xff,
        EOI | ESR => 0,
        DFR => 0xf000_0000,
        SVR => 0x3ff,
        ICR => 0x000c_cfff,
        LVT_TIMER => 0x0007_00ff,
        LVT_LINT0 | LVT_LINT1 => 0x0001_a7ff,
        LVT_ERROR => 0x0001_00ff,
        LVT_THERMAL | LVT_PERFORMANCE => 0x0001_07ff,
        INITIAL_COUNT => u32::MAX,
        DIVIDE => 0xb,
        _ => return None,
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Disabled,
    XApic,
    X2Apic,
}

/// An MSR access that raises #GP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refused;

/// What a write asks of others, to be done once the APIC is unlocked.
pub enum Effect {
    None,
    Send(Message),
    EndOfInterrupt(u8),
}

pub struct Apic {
    pub index: u8,
    pub base: u64,
    registers: [u32; 64],
    /// Errors since the last write of the ESR.
    errors: u32,
    pub nmis: u8,
    pub init: bool,
    pub startup: Option<u8>,
    pub tsc: Tsc,
    pub tsc_deadline: u64,
    /// When the timer next expires.
    pub expiry: Option<u64>,
    /// When the clock will next call.
    pub alarm: Option<u64>,
}

impl Index<u8> for Apic {
    type Output = u32;

    fn index(&self, register: u8) -> &u32 {
        &self.registers[usize::from(register)]
    }
}

impl IndexMut<u8> for Apic {
    fn index_mut(&mut self, register: u8) -> &mut u32 {
        &mut self.registers[usize::from(register)]
    }
}

impl Apic {
    pub fn new(index: u8, tsc: Tsc) -> Self {
        let base = layout::LOCAL_APIC | BASE_ENABLE | bits_if(index == 0, BASE_BSP);
        let mut apic = Self {
            index,
            base,
            registers: [0; 64],
            errors: 0,
            nmis: 0,
            init: false,
            startup: None,
            tsc,
            tsc_deadline: 0,
            expiry: None,
            alarm: None,
        };
        apic.reset_registers();
        // The first processor hears the PICs from the start, as it does on KVM.
        if index == 0 {
            apic[LVT_LINT0] = DELIVER_EXTINT;
        }
        apic
    }

    fn reset_registers(&mut self) {
        self.registers = [0; 64];
        self.errors = 0;
        self.tsc_deadline = 0;
        self.expiry = None;
        self[VERSION] = VERSION_VALUE;
        self[DFR] = u32::MAX;
        self[SVR] = 0xff;
        self.mask_local_vectors();
        self.assign_ids();
    }

    fn mask_local_vectors(&mut self) {
        for entry in LVT_TIMER..=LVT_ERROR {
            self[entry] |= MASKED;
        }
    }

    fn assign_ids(&mut self) {
        let index = u32::from(self.index);
        self[ID] = index << 24;
        if self.mode() == Mode::X2Apic {
            let cluster = index >> 4;
            let member = 1 << (index & 0xf);
            self[LDR] = (cluster << 16) | member;
        }
    }

    pub fn reset_by_init(&mut self) {
        let id = self[ID];
        self.reset_registers();
        self[ID] = id;
        self.nmis = 0;
    }

    pub fn enter_virtual_wire_mode(&mut self) {
        self[SVR] |= SVR_ENABLE;
        self[LVT_LINT0] = DELIVER_EXTINT;
        self[LVT_LINT1] = DELIVER_NMI;
    }

    pub fn mode(&self) -> Mode {
        if self.base & BASE_ENABLE == 0 {
            Mode::Disabled
        } else if self.base & BASE_X2APIC == 0 {
            Mode::XApic
        } else {
            Mode::X2Apic
        }
    }

    /// Writes IA32_APIC_BASE, by the transitions of SDM vol. 3, figure 12-27.
    pub fn set_base(&mut self, value: u64, address_bits: u32) -> Result<(), Refused> {
        const RESERVED_FLAGS: u64 = 0xfff & !(BASE_BSP | BASE_X2APIC | BASE_ENABLE);
        let reserved = (u64::MAX << address_bits) | RESERVED_FLAGS;
        let old = self.mode();
        let enable = value & BASE_ENABLE != 0;
        let x2apic = value & BASE_X2APIC != 0;
        let forbidden = if x2apic {
            !enable || old == Mode::Disabled
        } else {
            enable && old == Mode::X2Apic
        };
        if forbidden || value & reserved != 0 {
            return Err(Refused);
        }
        self.base = value;
        match self.mode() {
            new if new == old => {}
            Mode::Disabled => self.reset_registers(),
            _ => self.assign_ids(),
        }
        Ok(())
    }

    pub fn is_enabled(&self) -> bool {
        self[SVR] & SVR_ENABLE != 0
    }

    pub fn passes_pic(&self) -> bool {
        let wired = self.mode() == Mode::Disabled
            || self[LVT_LINT0] & (MASKED | DELIVERY_MODE) == DELIVER_EXTINT;
        self.index == 0 && wired
    }

    /// The highest vector in one of the three 256-bit registers.
    fn highest(&self, first: u8) -> Option<u8> {
        for word in (0..8).rev() {
            if let Some(bit) = self[first + word].checked_ilog2() {
                return Some(word * 32 + low_u8(bit.into()));
            }
        }
        None
    }

    /// A vector's bit in one of the three 256-bit registers.
    fn bit(&self, first: u8, vector: u8) -> bool {
        self[first + vector / 32] & (1 << (vector % 32)) != 0
    }

    fn set_bit(&mut self, first: u8, vector: u8, set: bool) {
        assign_bits(&mut self[first + vector / 32], 1 << (vector % 32), set);
    }

    pub fn task_priority(&self) -> u8 {
        low_u8(self[TPR].into())
    }

    pub fn set_task_priority(&mut self, priority: u8) {
        self[TPR] = priority.into();
    }

    fn processor_priority(&self) -> u8 {
        let in_service = self.highest(ISR).unwrap_or(0);
        self.task_priority().max(in_service & 0xf0)
    }

    pub fn next_vector(&self) -> Option<u8> {
        self.highest(IRR)
            .filter(|vector| vector >> 4 > self.processor_priority() >> 4)
    }

    pub fn acknowledge(&mut self) -> Option<u8> {
        let vector = self.next_vector()?;
        self.set_bit(IRR, vector, false);
        self.set_bit(ISR, vector, true);
        Some(vector)
    }

    fn request(&mut self, vector: u8, level_triggered: bool) {
        if vector < FIRST_VECTOR {
            self.report(RECEIVE_ILLEGAL_VECTOR);
            return;
        }
        self.set_bit(IRR, vector, true);
        self.set_bit(TMR, vector, level_triggered);
    }

    /// Raises the interrupt of an entry in the local vector table.
    pub fn raise_local(&mut self, entry: u8) {
        if self[entry] & MASKED == 0 {
            self.request(low_u8(self[entry].into()), false);
        }
    }

    fn report(&mut self, error: u32) {
        let is_new = self.errors & error == 0;
        self.errors |= error;
        if is_new {
            self.raise_local(LVT_ERROR);
        }
    }

    /// Whether a message is for this APIC (SDM vol. 3, 12.6.2).
    pub fn is_addressed_by(&self, message: &Message) -> bool {
        if self.mode() == Mode::Disabled {
            return false;
        }
        match message.destination {
            Destination::Physical(BROADCAST) | Destination::Logical(BROADCAST) => true,
            Destination::Only(index) => index == self.index,
            Destination::AllBut(index) => index != self.index,
            Destination::Physical(id) => id == self[ID] >> 24,
            Destination::Logical(set) => self.is_in_logical_set(set),
        }
    }

    fn is_in_logical_set(&self, set: u32) -> bool {
        const FLAT_MODEL: u32 = 0xf;
        if self.mode() == Mode::X2Apic {
            let same_cluster = set >> 16 == self[LDR] >> 16;
            return same_cluster && set & self[LDR] & 0xffff != 0;
        }
        let id = self[LDR] >> 24;
        if self[DFR] >> 28 == FLAT_MODEL {
            return set & id != 0;
        }
        let same_cluster = set >> 4 == id >> 4;
        same_cluster && set & id & 0xf != 0
    }

    pub fn receive(&mut self, message: &Message) {
        match message.delivery {
            Delivery::Fixed | Delivery::LowestPriority if !self.is_enabled() => {}
            Delivery::Fixed | Delivery::LowestPriority => {
                self.request(message.vector, message.level_triggered)
            }
            Delivery::Nmi => self.nmis = self.nmis.min(1) + 1,
            Delivery::Init => {
                self.init = true;
                self.startup = None;
            }
            Delivery::Startup => self.startup = self.startup.or(Some(message.vector)),
        }
    }

    /// Reads a register, if there is such a one to read.
    pub fn read(&self, register: u8, now: u64) -> Option<u32> {
        match register {
            PPR => Some(self.processor_priority().into()),
            CURRENT_COUNT => Some(self.current_count(now)),
            ID | VERSION | TPR | LDR..=ESR | ICR..=INITIAL_COUNT | DIVIDE => Some(self[register]),
            _ => None,
        }
    }

    pub fn write(&mut self, register: u8, value: u32, now: u64) -> Effect {
        let Some(writable) = writable_bits(register) else {
            return Effect::None;
        };
        let value = (self[register] & !writable) | (value & writable);
        let forced_mask = bits_if(!self.is_enabled(), MASKED);
        match register {
            EOI => return self.end_interrupt(),
            ESR => self[ESR] = std::mem::take(&mut self.errors),
            SVR => {
                self[SVR] = value;
                if !self.is_enabled() {
                    self.mask_local_vectors();
                }
            }
            ICR => {
                self[ICR] = value;
                return self.send(value);
            }
            SELF_IPI if self.mode() == Mode::X2Apic => {
                return self.send(SELF_SHORTHAND | value);
            }
            SELF_IPI => {}
            LVT_TIMER => self.set_timer_entry(value | forced_mask),
            LVT_THERMAL..=LVT_ERROR => self[register] = value | forced_mask,
            INITIAL_COUNT => self.set_initial_count(value, now),
            DIVIDE => self.set_divide(value, now),
            _ => self[register] = value,
        }
        Effect::None
    }

    fn end_interrupt(&mut self) -> Effect {
        let Some(vector) = self.highest(ISR) else {
            return Effect::None;
        };
        self.set_bit(ISR, vector, false);
        let level_triggered = self.bit(TMR, vector);
        if level_triggered {
            Effect::EndOfInterrupt(vector)
        } else {
            Effect::None
        }
    }

    fn send(&mut self, command: u32) -> Effect {
        let id = match self.mode() {
            Mode::X2Apic => self[ICR_HIGH],
            _ => widen(self[ICR_HIGH].to_be_bytes()[0]),
        };
        let Some(message) = Message::from_command(command, id, self.index) else {
            return Effect::None;
        };
        if matches!(message.delivery, Delivery::Fixed | Delivery::LowestPriority)
            && message.vector < FIRST_VECTOR
        {
            self.report(SEND_ILLEGAL_VECTOR);
        }
        Effect::Send(message)
    }

    pub fn read_x2apic(&self, register: u8, now: u64) -> Result<u64, Refused> {
        if self.mode() != Mode::X2Apic {
            return Err(Refused);
        }
        match register {
            DFR | ICR_HIGH => Err(Refused),
            ID => Ok(self.index.into()),
            ICR => Ok((u64::from(self[ICR_HIGH]) << 32) | u64::from(self[ICR])),
            _ => self.read(register, now).map(u64::from).ok_or(Refused),
        }
    }

    pub fn write_x2apic(&mut self, register: u8, value: u64, now: u64) -> Result<Effect, Refused> {
        /// Delivery status and remote IRR, which are read-only but not reserved.
        const STATUS: u64 = (1 << 12) | (1 << 14);
        if self.mode() != Mode::X2Apic || matches!(register, ID | LDR | DFR | ICR_HIGH) {
            return Err(Refused);
        }
        let writable = u64::from(writable_bits(register).ok_or(Refused)?);
        let allowed = match register {
            ICR => writable | STATUS | (u64::MAX << 32),
            LVT_TIMER..=LVT_ERROR => writable | STATUS,
            _ => writable,
        };
        if value & !allowed != 0 {
            return Err(Refused);
        }
        if register == ICR {
            self[ICR_HIGH] = low_u32(value >> 32);
        }
        Ok(self.write(register, low_u32(value), now))
    }

    pub fn save(&self, now: u64) -> LocalApicState {
        let registers = (0..64)
            .map(|register| self.read(register, now).unwrap_or(0))
            .collect();
        LocalApicState {
            base: self.base,
            registers,
            tsc_deadline: self.tsc_deadline,
            nmis: self.nmis,
            init: self.init,
            startup: self.startup,
        }
    }

    pub fn restore(&mut self, state: &LocalApicState, now: u64) {
        self.base = state.base;
        self.nmis = state.nmis;
        self.init = state.init;
        self.startup = state.startup;
        self.reset_registers();
        for (register, &value) in self.registers.iter_mut().zip(&state.registers) {
            *register = value;
        }
        self.restore_timer(state.tsc_deadline, now);
    }
}
