//! What a processor polls its local APIC for.

use super::registers::Apic;
use crate::bits::bits_if;

/// What a local APIC has for its processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requests(pub(super) u8);

impl Requests {
    const INTERRUPT: u8 = 1;
    const NMI: u8 = 2;
    const RESTART: u8 = 4;
    const PIC_CONNECTED: u8 = 8;

    pub(super) fn of(apic: &Apic) -> Self {
        let interrupt = bits_if(apic.next_vector().is_some(), Self::INTERRUPT);
        let nmi = bits_if(apic.nmis != 0, Self::NMI);
        let restart = bits_if(apic.init || apic.startup.is_some(), Self::RESTART);
        let pic_connected = bits_if(apic.passes_pic(), Self::PIC_CONNECTED);
        Self(interrupt | nmi | restart | pic_connected)
    }

    /// Whether [`acknowledge`](super::LocalApic::acknowledge) has a vector.
    #[inline]
    pub fn interrupt(self) -> bool {
        self.0 & Self::INTERRUPT != 0
    }

    /// Whether an NMI waits.
    #[inline]
    pub fn nmi(self) -> bool {
        self.0 & Self::NMI != 0
    }

    /// Whether [`take_restart`](super::LocalApic::take_restart) has something.
    #[inline]
    pub fn restart(self) -> bool {
        self.0 & Self::RESTART != 0
    }

    /// Whether the PICs' output reaches this processor.
    #[inline]
    pub fn pic_connected(self) -> bool {
        self.0 & Self::PIC_CONNECTED != 0
    }
}
