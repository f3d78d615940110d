//! The interrupt lines, and the controllers that they lead to.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;
use vmm_x86::layout;

use crate::bits::low_u32;
use crate::bus::{Bus, BusDevice, PortDevice, read_image, value_of};
use crate::saved;

use super::ioapic::{self, LINES};
use super::message::{LocalApics, Msi};
use super::pic;

const IOAPIC_SIZE: u64 = 0x1000;
const TIMER_LINE: u32 = 0;
/// The timer's line, which is the PIC's first, goes to the pin that the cascade leaves free.
const TIMER_PIN: u32 = 2;

struct Controllers {
    registers: saved::Interrupts,
    level_routes: Vec<(u32, Msi)>,
}

/// The PICs and the I/O APIC.
pub struct Interrupts {
    controllers: Mutex<Controllers>,
    /// How many devices hold each line high.
    holders: [AtomicU32; LINES as usize],
    intr: AtomicBool,
    apics: Arc<dyn LocalApics>,
}

impl Interrupts {
    pub(crate) fn new(apics: Arc<dyn LocalApics>, ports: &Bus, mmio: &Bus) -> Arc<Self> {
        let registers = saved::Interrupts {
            pics: pic::reset(),
            ioapic: saved::Ioapic::reset(),
        };
        let controllers = Mutex::new(Controllers {
            registers,
            level_routes: Vec::new(),
        });
        let this = Arc::new(Self {
            controllers,
            holders: Default::default(),
            intr: false.into(),
            apics,
        });
        for first in [pic::MASTER, pic::SLAVE, pic::ELCR] {
            ports.insert_ports(first, 2, this.clone());
        }
        mmio.insert_fixed(layout::IOAPIC, IOAPIC_SIZE, this.clone());
        this
    }

    /// Changes the controllers, then brings the PICs' output up to date.
    fn update<T>(&self, change: impl FnOnce(&mut Controllers) -> T) -> T {
        let mut controllers = self.controllers.lock();
        let result = change(&mut controllers);
        let intr = pic::output(&mut controllers.registers.pics);
        let was_raised = self.intr.swap(intr, SeqCst);
        if intr && !was_raised {
            self.apics.intr_raised();
        }
        result
    }

    /// Whether the PICs ask for an interrupt.
    #[inline]
    pub fn intr(&self) -> bool {
        self.intr.load(SeqCst)
    }

    /// The PICs' interrupt acknowledge cycle, which yields the vector.
    pub fn acknowledge(&self) -> u8 {
        self.update(|controllers| pic::acknowledge(&mut controllers.registers.pics))
    }

    /// A local APIC's broadcast that a level-triggered interrupt has been served.
    pub fn end_of_interrupt(&self, vector: u8) {
        let ioapic = &mut self.controllers.lock().registers.ioapic;
        ioapic.end_of_interrupt(vector, &*self.apics);
    }

    /// Delivers a device's message. A write to any other address than an APIC's is dropped.
    pub fn send(&self, message: Msi) {
        if message.address >> 20 == layout::LOCAL_APIC >> 20 {
            self.apics.send(message);
        }
    }

    /// A device's connection to the line with this number, which is below [`LINES`]. Devices may
    /// share a line.
    pub fn line(self: &Arc<Self>, number: u32) -> Line {
        assert!(number < LINES);
        Line {
            interrupts: self.clone(),
            number,
            high: false.into(),
        }
    }

    fn drive(&self, registers: &mut saved::Interrupts, number: u32, high: bool) {
        pic::set_input(&mut registers.pics, number, high);
        let pin = if number == TIMER_LINE {
            TIMER_PIN
        } else {
            number
        };
        registers.ioapic.set_pin(pin, high, &*self.apics);
    }

    fn publish_routes(&self, controllers: &mut Controllers) {
        let routes = controllers.registers.ioapic.level_routes();
        if routes != controllers.level_routes {
            self.apics.set_level_routes(&routes);
            controllers.level_routes = routes;
        }
    }

    pub(crate) fn save(&self) -> saved::Interrupts {
        self.controllers.lock().registers.clone()
    }

    pub(crate) fn restore(&self, state: &saved::Interrupts) {
        self.update(|controllers| {
            controllers.registers = state.clone();
            self.publish_routes(controllers);
        });
    }
}

impl PortDevice for Interrupts {
    fn read_port(&self, port: u16) -> u8 {
        self.update(|controllers| pic::read(&mut controllers.registers.pics, port))
    }

    fn write_port(&self, port: u16, value: u8) {
        self.update(|controllers| pic::write(&mut controllers.registers.pics, port, value));
    }
}

impl BusDevice for Interrupts {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let value = self.controllers.lock().registers.ioapic.read(offset & !3);
        read_image(&value.to_le_bytes(), offset & 3, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let mut controllers = self.controllers.lock();
        let value = low_u32(value_of(data));
        controllers.registers.ioapic.write(offset, value);
        // Any other write may have changed an entry.
        if offset != ioapic::SELECT {
            // The engine has to know a route before the first interrupt takes it.
            self.publish_routes(&mut controllers);
            controllers.registers.ioapic.serve_levels(&*self.apics);
        }
    }
}

/// One device's output on an interrupt line. The device calls it under its own lock.
pub struct Line {
    interrupts: Arc<Interrupts>,
    number: u32,
    high: AtomicBool,
}

impl Line {
    /// Raises or lowers the output.
    pub fn set(&self, high: bool) {
        if self.high.load(SeqCst) != high {
            self.interrupts.update(|controllers| {
                let level = self.hold(high);
                self.interrupts
                    .drive(&mut controllers.registers, self.number, level);
            });
        }
    }

    /// Makes a rising edge, for an edge-triggered input.
    pub fn pulse(&self) {
        self.interrupts.update(|controllers| {
            self.interrupts
                .drive(&mut controllers.registers, self.number, true);
            self.interrupts
                .drive(&mut controllers.registers, self.number, false);
        });
    }

    /// Records the output without telling the controllers, which restore their own state. Returns
    /// the line's level.
    pub(crate) fn hold(&self, high: bool) -> bool {
        let holders = &self.interrupts.holders[self.number as usize];
        let was_high = self.high.swap(high, SeqCst);
        if high && !was_high {
            holders.fetch_add(1, SeqCst);
        } else if was_high && !high {
            holders.fetch_sub(1, SeqCst);
        }
        holders.load(SeqCst) != 0
    }
}
