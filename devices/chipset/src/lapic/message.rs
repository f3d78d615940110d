//! Interrupt messages, and whom they address (SDM vol. 3, 12.6 and 12.11).

use super::registers::{Apic, DFR, ID, LDR, Mode};
use crate::interrupts::Msi;
use crate::{low_u8, low_u32};

const ASSERT: u32 = 1 << 14;
const LEVEL: u32 = 1 << 15;
const BROADCAST: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Fixed,
    LowestPriority,
    Nmi,
    Init,
    Startup,
}

#[derive(Clone, Copy, Debug)]
enum Destination {
    Physical(u32),
    Logical(u32),
    /// The processor with this index.
    Only(u8),
    AllBut(u8),
}

#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub vector: u8,
    pub delivery: Delivery,
    pub level_triggered: bool,
    destination: Destination,
}

fn widen(destination: u8) -> u32 {
    if destination == 0xff {
        BROADCAST
    } else {
        destination.into()
    }
}

impl Message {
    /// SMI and ExtINT are not offered, and the message that ends a level means nothing to these
    /// processors.
    fn decode(word: u32, destination: Destination) -> Option<Self> {
        let deasserts = word & (LEVEL | ASSERT) == LEVEL;
        let delivery = match word >> 8 & 7 {
            0 => Delivery::Fixed,
            1 => Delivery::LowestPriority,
            4 => Delivery::Nmi,
            5 if !deasserts => Delivery::Init,
            6 => Delivery::Startup,
            _ => return None,
        };
        Some(Self {
            vector: low_u8(word.into()),
            delivery,
            level_triggered: word & LEVEL != 0,
            destination,
        })
    }

    pub fn from_msi(Msi { address, data }: Msi) -> Option<Self> {
        const LOGICAL: u64 = 1 << 2;
        const REDIRECTION_HINT: u64 = 1 << 3;
        let id = widen(low_u8(address >> 12));
        let destination = if address & LOGICAL != 0 {
            Destination::Logical(id)
        } else {
            Destination::Physical(id)
        };
        let mut message = Self::decode(data, destination)?;
        if address & REDIRECTION_HINT != 0 && message.delivery == Delivery::Fixed {
            message.delivery = Delivery::LowestPriority;
        }
        Some(message)
    }

    /// The message that a write of the interrupt command register sends.
    pub fn from_command(command: u64, sender: &Apic) -> Option<Self> {
        const LOGICAL: u64 = 1 << 11;
        let id = if sender.mode() == Mode::X2Apic {
            low_u32(command >> 32)
        } else {
            widen(low_u8(command >> 56))
        };
        let destination = match command >> 18 & 3 {
            0 if command & LOGICAL != 0 => Destination::Logical(id),
            0 => Destination::Physical(id),
            1 => Destination::Only(sender.index),
            2 => Destination::Physical(BROADCAST),
            _ => Destination::AllBut(sender.index),
        };
        Self::decode(low_u32(command), destination).map(|message| Self {
            level_triggered: false,
            ..message
        })
    }

    pub fn addresses(&self, apic: &Apic) -> bool {
        let logical = apic[LDR];
        match (self.destination, apic.mode()) {
            (_, Mode::Disabled) => false,
            (Destination::Physical(BROADCAST) | Destination::Logical(BROADCAST), _) => true,
            (Destination::Only(index), _) => index == apic.index,
            (Destination::AllBut(index), _) => index != apic.index,
            (Destination::Physical(id), _) => id == apic[ID] >> 24,
            (Destination::Logical(set), Mode::X2Apic) => {
                set >> 16 == logical >> 16 && set & logical & 0xffff != 0
            }
            // The flat model, then the cluster model.
            (Destination::Logical(set), _) if apic[DFR] >> 28 == 0xf => set & logical >> 24 != 0,
            (Destination::Logical(set), _) => {
                set >> 4 == logical >> 28 && set & logical >> 24 & 0xf != 0
            }
        }
    }
}
