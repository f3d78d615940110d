//! Two cascaded 8259A interrupt controllers, with the PIIX's edge/level control registers.

use crate::saved::Pic;

pub const MASTER: u16 = 0x20;
pub const SLAVE: u16 = 0xa0;
pub const ELCR: u16 = 0x4d0;

const CASCADE: u8 = 2;
const SPURIOUS: u8 = 7;
/// The timer, keyboard, cascade, RTC and FPU inputs are always edge-triggered.
const ELCR_MASKS: [u8; 2] = [0xf8, 0xde];

/// The pair after a BIOS has initialized it, which clears the masks (8259A data sheet, ICW1).
pub fn reset() -> [Pic; 2] {
    [0x08, 0x70].map(|vector_base| Pic {
        vector_base,
        ..Pic::default()
    })
}

pub fn set_input(pics: &mut [Pic; 2], line: u32, high: bool) {
    if let Some(pic) = pics
        .get_mut(line as usize / 8)
        .filter(|_| line != u32::from(CASCADE))
    {
        pic.set_input(1 << (line % 8), high);
    }
}

/// Feeds the slave's output to the master, and returns the master's.
pub fn output([master, slave]: &mut [Pic; 2]) -> bool {
    master.irr = master.irr & !(1 << CASCADE) | u8::from(slave.request(false).is_some()) << CASCADE;
    master.request(true).is_some()
}

pub fn acknowledge([master, slave]: &mut [Pic; 2]) -> u8 {
    match master.take_request(true) {
        Some(CASCADE) => slave.vector_base | slave.take_request(false).unwrap_or(SPURIOUS),
        input => master.vector_base | input.unwrap_or(SPURIOUS),
    }
}

pub fn read(pics: &mut [Pic; 2], port: u16) -> u8 {
    if port & !1 == ELCR {
        return pics[usize::from(port & 1)].elcr;
    }
    let is_master = port & !1 == MASTER;
    let pic = &mut pics[usize::from(!is_master)];
    if std::mem::take(&mut pic.poll) {
        pic.take_request(is_master).map_or(0, |input| 0x80 | input)
    } else if port & 1 == 1 {
        pic.imr
    } else if pic.read_isr {
        pic.isr
    } else {
        pic.irr
    }
}

pub fn write(pics: &mut [Pic; 2], port: u16, value: u8) {
    let (odd, chip) = (usize::from(port & 1), usize::from(port & !1 == SLAVE));
    match port & !1 {
        ELCR => pics[odd].elcr = value & ELCR_MASKS[odd],
        _ if odd == 1 => pics[chip].write_data(value),
        _ => pics[chip].write_command(value),
    }
}

impl Pic {
    fn set_input(&mut self, bit: u8, high: bool) {
        let is_level = self.elcr & bit != 0;
        if high && (is_level || self.levels & bit == 0) {
            self.irr |= bit;
        } else if !high && is_level {
            self.irr &= !bit;
        }
        self.levels = if high {
            self.levels | bit
        } else {
            self.levels & !bit
        };
    }

    /// The rank of the most urgent of these inputs: 0 is first, and 8 means that there is none.
    fn rank(&self, inputs: u8) -> u32 {
        inputs
            .rotate_right(self.first_priority.into())
            .trailing_zeros()
    }

    fn most_urgent(&self, inputs: u8) -> Option<u8> {
        (0..8)
            .map(|rank| self.first_priority.wrapping_add(rank) & 7)
            .find(|input| inputs >> input & 1 != 0)
    }

    /// The input that may interrupt now.
    fn request(&self, is_master: bool) -> Option<u8> {
        let mut blocking = if self.special_mask {
            self.isr & !self.imr
        } else {
            self.isr
        };
        let requests = self.irr & !self.imr;
        if is_master && self.special_fully_nested && self.most_urgent(requests) == Some(CASCADE) {
            blocking &= !(1 << CASCADE);
        }
        (self.rank(requests) < self.rank(blocking)).then(|| self.most_urgent(requests))?
    }

    fn take_request(&mut self, is_master: bool) -> Option<u8> {
        let input = self.request(is_master)?;
        self.irr &= !(1 << input) | self.elcr;
        if !self.auto_eoi {
            self.isr |= 1 << input;
        } else if self.rotate_on_auto_eoi {
            self.first_priority = (input + 1) & 7;
        }
        Some(input)
    }

    fn write_command(&mut self, value: u8) {
        let bit = |number: u8| value >> number & 1 != 0;
        if bit(4) {
            // ICW1. ICW3 follows unless the chip is alone, and ICW4 if bit 0 asks for it.
            let expected_words = 1 | u8::from(!bit(1)) << 1 | u8::from(bit(0)) << 2;
            let (elcr, levels) = (self.elcr, self.levels);
            *self = Self {
                expected_words,
                elcr,
                levels,
                irr: levels & elcr,
                ..Self::default()
            };
        } else if bit(3) {
            // OCW3.
            self.poll = bit(2);
            self.read_isr = if bit(1) { bit(0) } else { self.read_isr };
            self.special_mask = if bit(6) { bit(5) } else { self.special_mask };
        } else {
            // OCW2.
            let (rotate, specific, end) = (bit(7), bit(6), bit(5));
            if !specific && !end {
                self.rotate_on_auto_eoi = rotate;
            } else if let Some(input) = if specific {
                Some(value & 7)
            } else {
                self.most_urgent(self.isr)
            } {
                self.isr &= !(u8::from(end) << input);
                self.first_priority = if rotate {
                    (input + 1) & 7
                } else {
                    self.first_priority
                };
            }
        }
    }

    fn write_data(&mut self, value: u8) {
        match self.expected_words.trailing_zeros() {
            0 => self.vector_base = value & 0xf8,
            // The cascade's wiring is fixed.
            1 => {}
            2 => {
                (self.auto_eoi, self.special_fully_nested) = (value & 0x02 != 0, value & 0x10 != 0)
            }
            _ => self.imr = value,
        }
        self.expected_words &= self.expected_words.wrapping_sub(1);
    }
}
