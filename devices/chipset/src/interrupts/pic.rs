//! Two cascaded 8259A interrupt controllers, with the PIIX's edge/level control registers.

use crate::bits::{assign_bits, bits_if};
use crate::saved::Pic;

pub const MASTER: u16 = 0x20;
pub const SLAVE: u16 = 0xa0;
pub const ELCR: u16 = 0x4d0;

const CASCADE: u8 = 2;
const SPURIOUS: u8 = 7;
/// The timer, keyboard, cascade, RTC and FPU inputs are always edge-triggered.
const ELCR_MASKS: [u8; 2] = [0xf8, 0xde];

/// A write to the command port that has this bit is ICW1.
const ICW1: u8 = 1 << 4;
const ICW1_SINGLE: u8 = 1 << 1;
const ICW1_NEEDS_ICW4: u8 = 1 << 0;
const ICW4_AUTO_EOI: u8 = 1 << 1;
const ICW4_SPECIAL_FULLY_NESTED: u8 = 1 << 4;
const OCW2_ROTATE: u8 = 1 << 7;
const OCW2_SPECIFIC: u8 = 1 << 6;
const OCW2_EOI: u8 = 1 << 5;
/// Any other write to the command port is OCW3 if it has this bit, and otherwise OCW2.
const OCW3: u8 = 1 << 3;
const OCW3_CHANGE_SPECIAL_MASK: u8 = 1 << 6;
const OCW3_SPECIAL_MASK: u8 = 1 << 5;
const OCW3_POLL: u8 = 1 << 2;
const OCW3_CHANGE_READ: u8 = 1 << 1;
const OCW3_READ_ISR: u8 = 1 << 0;
/// In the answer to a poll.
const POLL_INTERRUPT: u8 = 1 << 7;

// The bits of `Pic::expected_words`.
const EXPECT_ICW2: u8 = 1 << 0;
const EXPECT_ICW3: u8 = 1 << 1;
const EXPECT_ICW4: u8 = 1 << 2;

/// One of the pair, and its index.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Chip {
    Master,
    Slave,
}

impl Chip {
    fn at(port: u16) -> Self {
        if port & !1 == MASTER {
            Self::Master
        } else {
            Self::Slave
        }
    }
}

/// Each chip has a command port and then a data port.
fn is_data_port(port: u16) -> bool {
    port & 1 == 1
}

/// The pair after a BIOS has initialized it, which clears the masks (8259A data sheet, ICW1).
pub fn reset() -> [Pic; 2] {
    [0x08, 0x70].map(|vector_base| Pic {
        vector_base,
        ..Pic::default()
    })
}

pub fn set_input(pics: &mut [Pic; 2], line: u32, high: bool) {
    if line != u32::from(CASCADE)
        && let Some(pic) = pics.get_mut(line as usize / 8)
    {
        pic.set_input(1 << (line % 8), high);
    }
}

/// Feeds the slave's output to the master, and returns the master's.
pub fn output([master, slave]: &mut [Pic; 2]) -> bool {
    let slave_output = slave.request(Chip::Slave).is_some();
    assign_bits(&mut master.irr, 1 << CASCADE, slave_output);
    master.request(Chip::Master).is_some()
}

pub fn acknowledge([master, slave]: &mut [Pic; 2]) -> u8 {
    let input = master.take_request(Chip::Master).unwrap_or(SPURIOUS);
    if input != CASCADE {
        return master.vector_base | input;
    }
    let input = slave.take_request(Chip::Slave).unwrap_or(SPURIOUS);
    slave.vector_base | input
}

pub fn read(pics: &mut [Pic; 2], port: u16) -> u8 {
    if port & !1 == ELCR {
        return pics[usize::from(port - ELCR)].elcr;
    }
    let chip = Chip::at(port);
    let pic = &mut pics[chip as usize];
    if pic.poll {
        pic.poll = false;
        let input = pic.take_request(chip);
        input.map_or(0, |input| POLL_INTERRUPT | input)
    } else if is_data_port(port) {
        pic.imr
    } else if pic.read_isr {
        pic.isr
    } else {
        pic.irr
    }
}

pub fn write(pics: &mut [Pic; 2], port: u16, value: u8) {
    if port & !1 == ELCR {
        let index = usize::from(port - ELCR);
        pics[index].elcr = value & ELCR_MASKS[index];
        return;
    }
    let pic = &mut pics[Chip::at(port) as usize];
    if is_data_port(port) {
        pic.write_data(value);
    } else if value & ICW1 != 0 {
        pic.write_icw1(value);
    } else if value & OCW3 != 0 {
        pic.write_ocw3(value);
    } else {
        pic.write_ocw2(value);
    }
}

impl Pic {
    fn set_input(&mut self, bit: u8, high: bool) {
        let is_level = self.elcr & bit != 0;
        let was_high = self.levels & bit != 0;
        if is_level {
            assign_bits(&mut self.irr, bit, high);
        } else if high && !was_high {
            self.irr |= bit;
        }
        assign_bits(&mut self.levels, bit, high);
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
            .find(|input| inputs & (1 << input) != 0)
    }

    /// The input that may interrupt now.
    fn request(&self, chip: Chip) -> Option<u8> {
        let mut blocking = if self.special_mask {
            self.isr & !self.imr
        } else {
            self.isr
        };
        let requests = self.irr & !self.imr;
        if chip == Chip::Master
            && self.special_fully_nested
            && self.most_urgent(requests) == Some(CASCADE)
        {
            blocking &= !(1 << CASCADE);
        }
        if self.rank(requests) >= self.rank(blocking) {
            return None;
        }
        self.most_urgent(requests)
    }

    fn take_request(&mut self, chip: Chip) -> Option<u8> {
        let input = self.request(chip)?;
        let is_level = self.elcr & (1 << input) != 0;
        if !is_level {
            self.irr &= !(1 << input);
        }
        if !self.auto_eoi {
            self.isr |= 1 << input;
        } else if self.rotate_on_auto_eoi {
            self.first_priority = (input + 1) & 7;
        }
        Some(input)
    }

    fn write_icw1(&mut self, value: u8) {
        let icw3 = bits_if(value & ICW1_SINGLE == 0, EXPECT_ICW3);
        let icw4 = bits_if(value & ICW1_NEEDS_ICW4 != 0, EXPECT_ICW4);
        *self = Self {
            expected_words: EXPECT_ICW2 | icw3 | icw4,
            elcr: self.elcr,
            levels: self.levels,
            irr: self.levels & self.elcr,
            ..Self::default()
        };
    }

    fn write_ocw2(&mut self, value: u8) {
        let rotate = value & OCW2_ROTATE != 0;
        let specific = value & OCW2_SPECIFIC != 0;
        let end = value & OCW2_EOI != 0;
        if !specific && !end {
            self.rotate_on_auto_eoi = rotate;
            return;
        }
        let input = if specific {
            Some(value & 7)
        } else {
            self.most_urgent(self.isr)
        };
        let Some(input) = input else {
            return;
        };
        if end {
            self.isr &= !(1 << input);
        }
        if rotate {
            self.first_priority = (input + 1) & 7;
        }
    }

    fn write_ocw3(&mut self, value: u8) {
        self.poll = value & OCW3_POLL != 0;
        if value & OCW3_CHANGE_READ != 0 {
            self.read_isr = value & OCW3_READ_ISR != 0;
        }
        if value & OCW3_CHANGE_SPECIAL_MASK != 0 {
            self.special_mask = value & OCW3_SPECIAL_MASK != 0;
        }
    }

    fn write_data(&mut self, value: u8) {
        // The lowest bit that is set.
        let next_word = self.expected_words & self.expected_words.wrapping_neg();
        self.expected_words &= !next_word;
        match next_word {
            EXPECT_ICW2 => self.vector_base = value & 0xf8,
            // The cascade's wiring is fixed.
            EXPECT_ICW3 => {}
            EXPECT_ICW4 => {
                self.auto_eoi = value & ICW4_AUTO_EOI != 0;
                self.special_fully_nested = value & ICW4_SPECIAL_FULLY_NESTED != 0;
            }
            _ => self.imr = value,
        }
    }
}
