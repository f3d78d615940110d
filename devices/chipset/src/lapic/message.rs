//! Interrupt messages, and whom they address (SDM vol. 3, 12.6 and 12.11).

use crate::bits::low_u8;
use crate::interrupts::Msi;

const ASSERT: u32 = 1 << 14;
const LEVEL: u32 = 1 << 15;
pub const BROADCAST: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Fixed,
    LowestPriority,
    Nmi,
    Init,
    Startup,
}

#[derive(Clone, Copy, Debug)]
pub enum Destination {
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
    pub destination: Destination,
}

/// An xAPIC's destination as an x2APIC's.
pub fn widen(destination: u8) -> u32 {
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
        let delivery = match (word >> 8) & 7 {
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

    /// The message that the processor with index `sender` sends by writing `command` to the low
    /// half of its interrupt command register, with `id` in the destination field.
    pub fn from_command(command: u32, id: u32, sender: u8) -> Option<Self> {
        const LOGICAL: u32 = 1 << 11;
        let shorthand = (command >> 18) & 3;
        let destination = match shorthand {
            0 if command & LOGICAL != 0 => Destination::Logical(id),
            0 => Destination::Physical(id),
            1 => Destination::Only(sender),
            2 => Destination::Physical(BROADCAST),
            _ => Destination::AllBut(sender),
        };
        let mut message = Self::decode(command, destination)?;
        message.level_triggered = false;
        Some(message)
    }
}
