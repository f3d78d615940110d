//! The I/O APIC: an 82093AA with the EOI register of later chipsets.
//!
//! A pin is high when its device asks for service, whatever polarity the guest programs.

use vmm_x86::layout;

use super::message::{LocalApics, Msi};
use crate::bits::{assign_bits, bits_if, low_u8, low_u32};
use crate::saved::Ioapic;

/// The number of interrupt lines, and of the I/O APIC's pins.
pub const LINES: u32 = 24;

pub const SELECT: u64 = 0x00;
const WINDOW: u64 = 0x10;
const EOI: u64 = 0x40;

const ID: u8 = 0;
const VERSION: u8 = 1;
const ARBITRATION: u8 = 2;
const FIRST_ENTRY: u8 = 0x10;

/// The version that has the EOI register, and the number of the last entry.
const VERSION_VALUE: u32 = ((LINES - 1) << 16) | 0x20;

const VECTOR: u64 = 0xff;
const DELIVERY_MODE: u64 = 7 << 8;
const LOWEST_PRIORITY: u64 = 1 << 8;
const LOGICAL: u64 = 1 << 11;
const DELIVERY_STATUS: u64 = 1 << 12;
const REMOTE_IRR: u64 = 1 << 14;
const LEVEL: u64 = 1 << 15;
const MASKED: u64 = 1 << 16;

/// NMI, INIT and the like count as edge-triggered whatever the entry says.
fn is_level(entry: u64) -> bool {
    entry & LEVEL != 0 && entry & DELIVERY_MODE <= LOWEST_PRIORITY
}

fn message(entry: u64) -> Msi {
    const LOGICAL_DESTINATION: u64 = 1 << 2;
    const ASSERTED_LEVEL: u32 = 3 << 14;
    let destination = entry >> 56;
    let mode = bits_if(entry & LOGICAL != 0, LOGICAL_DESTINATION);
    let trigger = bits_if(is_level(entry), ASSERTED_LEVEL);
    Msi {
        address: layout::LOCAL_APIC | (destination << 12) | mode,
        data: low_u32(entry & (DELIVERY_MODE | VECTOR)) | trigger,
    }
}

/// One of the two 32-bit registers of an entry.
struct Half {
    pin: usize,
    shift: u8,
}

impl Ioapic {
    pub(super) fn reset() -> Self {
        Self {
            entries: [MASKED; LINES as usize],
            ..Self::default()
        }
    }

    pub(super) fn set_pin(&mut self, pin: u32, high: bool, apics: &dyn LocalApics) {
        let rose = high && self.levels & (1 << pin) == 0;
        assign_bits(&mut self.levels, 1 << pin, high);
        let entry = self.entries[pin as usize];
        if is_level(entry) {
            self.serve_levels(apics);
        } else if rose && entry & MASKED == 0 {
            apics.send(message(entry));
        }
    }

    /// Sends the message of each level-triggered pin that is high and not being served.
    pub(super) fn serve_levels(&mut self, apics: &dyn LocalApics) {
        for (pin, entry) in self.entries.iter_mut().enumerate() {
            let is_high = self.levels & (1 << pin) != 0;
            if is_high && is_level(*entry) && *entry & (MASKED | REMOTE_IRR) == 0 {
                *entry |= REMOTE_IRR;
                apics.send(message(*entry));
            }
        }
    }

    fn clear_remote_irr(&mut self, vector: u8) {
        for entry in &mut self.entries {
            if low_u8(*entry) == vector {
                *entry &= !REMOTE_IRR;
            }
        }
    }

    pub(super) fn end_of_interrupt(&mut self, vector: u8, apics: &dyn LocalApics) {
        self.clear_remote_irr(vector);
        self.serve_levels(apics);
    }

    /// Masked pins are included, since a handler may mask its pin before its EOI.
    pub(super) fn level_routes(&self) -> Vec<(u32, Msi)> {
        (0..)
            .zip(self.entries)
            .filter(|&(_, entry)| is_level(entry))
            .map(|(pin, entry)| (pin, message(entry)))
            .collect()
    }

    fn selected_half(&self) -> Option<Half> {
        let index = self.select.checked_sub(FIRST_ENTRY)?;
        let half = Half {
            pin: usize::from(index / 2),
            shift: (index % 2) * 32,
        };
        (half.pin < self.entries.len()).then_some(half)
    }

    pub(super) fn read(&self, offset: u64) -> u32 {
        match offset {
            SELECT => self.select.into(),
            WINDOW => self.read_selected(),
            _ => 0,
        }
    }

    fn read_selected(&self) -> u32 {
        match self.select {
            ID | ARBITRATION => u32::from(self.id) << 24,
            VERSION => VERSION_VALUE,
            _ => match self.selected_half() {
                Some(Half { pin, shift }) => low_u32(self.entries[pin] >> shift),
                None => 0,
            },
        }
    }

    pub(super) fn write(&mut self, offset: u64, value: u32) {
        let value = u64::from(value);
        match offset {
            SELECT => self.select = low_u8(value),
            EOI => self.clear_remote_irr(low_u8(value)),
            WINDOW => self.write_selected(value),
            _ => {}
        }
    }

    fn write_selected(&mut self, value: u64) {
        if self.select == ID {
            self.id = low_u8(value >> 24) & 0xf;
        } else if let Some(Half { pin, shift }) = self.selected_half() {
            let writable = (0xffff_ffff << shift) & !(REMOTE_IRR | DELIVERY_STATUS);
            let entry = &mut self.entries[pin];
            *entry = (*entry & !writable) | ((value << shift) & writable);
            // Before there was an EOI register, this was how software cleared a stuck interrupt.
            if *entry & LEVEL == 0 {
                *entry &= !REMOTE_IRR;
            }
        }
    }
}
