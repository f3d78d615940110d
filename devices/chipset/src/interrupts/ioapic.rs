//! The I/O APIC: an 82093AA with the EOI register of later chipsets.
//!
//! A pin is high when its device asks for service, whatever polarity the guest programs.

use vmm_x86::layout;

use super::{LINES, LocalApics, Msi};
use crate::saved::Ioapic;
use crate::{low_u8, low_u32};

const SELECT: u64 = 0x00;
const WINDOW: u64 = 0x10;
const EOI: u64 = 0x40;

const ID: u8 = 0;
const VERSION: u8 = 1;
const ARBITRATION: u8 = 2;
const FIRST_ENTRY: u8 = 0x10;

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
    const ASSERTED_LEVEL: u32 = 3 << 14;
    let address = layout::LOCAL_APIC | entry >> 56 << 12 | u64::from(entry & LOGICAL != 0) << 2;
    Msi {
        address,
        data: low_u32(entry & (DELIVERY_MODE | 0xff))
            | if is_level(entry) { ASSERTED_LEVEL } else { 0 },
    }
}

impl Ioapic {
    pub(super) fn reset() -> Self {
        Self {
            entries: [MASKED; LINES as usize],
            ..Self::default()
        }
    }

    pub(super) fn set_pin(&mut self, pin: u32, high: bool, apics: &dyn LocalApics) {
        let rose = high && self.levels >> pin & 1 == 0;
        self.levels = self.levels & !(1 << pin) | u32::from(high) << pin;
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
            if self.levels >> pin & 1 != 0
                && is_level(*entry)
                && *entry & (MASKED | REMOTE_IRR) == 0
            {
                *entry |= REMOTE_IRR;
                apics.send(message(*entry));
            }
        }
    }

    fn clear_remote_irr(&mut self, vector: u8) {
        self.entries
            .iter_mut()
            .filter(|entry| low_u8(**entry) == vector)
            .for_each(|entry| *entry &= !REMOTE_IRR);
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

    /// The selected entry's index, and the position of the selected half.
    fn selected_entry(&self) -> Option<(usize, u8)> {
        let index = self.select.checked_sub(FIRST_ENTRY)?;
        (u32::from(index / 2) < LINES).then_some(((index / 2).into(), index % 2 * 32))
    }

    pub(super) fn read(&self, offset: u64) -> u32 {
        match (offset, self.select) {
            (SELECT, select) => select.into(),
            (WINDOW, ID | ARBITRATION) => u32::from(self.id) << 24,
            (WINDOW, VERSION) => (LINES - 1) << 16 | 0x20,
            (WINDOW, _) => self
                .selected_entry()
                .map_or(0, |(pin, shift)| low_u32(self.entries[pin] >> shift)),
            _ => 0,
        }
    }

    /// Returns whether an entry may have changed.
    pub(super) fn write(&mut self, offset: u64, value: u32) -> bool {
        let value = u64::from(value);
        match (offset, self.selected_entry()) {
            (SELECT, _) => self.select = low_u8(value),
            (EOI, _) => self.clear_remote_irr(low_u8(value)),
            (WINDOW, Some((pin, shift))) => {
                let writable = 0xffff_ffff << shift & !(REMOTE_IRR | DELIVERY_STATUS);
                let entry = self.entries[pin] & !writable | value << shift & writable;
                // Before there was an EOI register, this was how software cleared a stuck
                // interrupt.
                self.entries[pin] = if entry & LEVEL == 0 {
                    entry & !REMOTE_IRR
                } else {
                    entry
                };
            }
            (WINDOW, None) if self.select == ID => self.id = low_u8(value >> 24) & 0xf,
            _ => {}
        }
        offset != SELECT
    }
}
