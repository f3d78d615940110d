//! QEMU's `pc-testdev` and `isa-debug-exit`, which bare-metal test suites use.

use std::sync::Arc;

use parking_lot::Mutex;
use vmm_memory::to_usize;
use vmm_x86::layout::TEST_DEVICE;

use super::{PowerEvent, PowerSwitch};
use crate::bus::{Bus, BusDevice, read_image, value_of, write_image};
use crate::interrupts::{Interrupts, LINES, Line};
use crate::low_u32;
use crate::saved::TestDevice as State;

#[derive(Clone, Copy)]
enum Part {
    /// Four bytes that read back as they were written.
    Register,
    Exit,
    /// A port for each interrupt line.
    Lines,
    Memory,
}

pub struct TestDevice {
    state: Mutex<State>,
    lines: Vec<Line>,
    power: PowerSwitch,
}

impl TestDevice {
    pub fn new(
        interrupts: &Arc<Interrupts>,
        ports: &Bus,
        mmio: &Bus,
        power: PowerSwitch,
    ) -> Arc<Self> {
        let size = TEST_DEVICE.end - TEST_DEVICE.start;
        let state = Mutex::new(State {
            memory: vec![0; to_usize(size)],
            ..State::default()
        });
        let this = Arc::new(Self {
            state,
            lines: (0..LINES).map(|number| interrupts.line(number)).collect(),
            power,
        });
        for (bus, start, size, part) in [
            (ports, 0xe0, 4, Part::Register),
            (ports, 0xe8, 4, Part::Register),
            (ports, 0xf4, 4, Part::Exit),
            (ports, 0x2000, LINES.into(), Part::Lines),
            (mmio, TEST_DEVICE.start, size, Part::Memory),
        ] {
            bus.insert_fixed(start, size, Arc::new(Window(this.clone(), part)));
        }
        this
    }

    pub fn save(&self) -> State {
        self.state.lock().clone()
    }

    pub fn restore(&self, state: &State) {
        *self.state.lock() = state.clone();
        for (number, line) in self.lines.iter().enumerate() {
            line.hold(state.lines >> number & 1 != 0);
        }
    }
}

struct Window(Arc<TestDevice>, Part);

impl BusDevice for Window {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let state = self.0.state.lock();
        match self.1 {
            Part::Register => read_image(&state.port, offset, data),
            Part::Memory => read_image(&state.memory, offset, data),
            Part::Exit | Part::Lines => data.fill(0),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let device = &self.0;
        match self.1 {
            Part::Register => write_image(&mut device.state.lock().port, offset, data),
            Part::Memory => write_image(&mut device.state.lock().memory, offset, data),
            Part::Exit => (device.power)(PowerEvent::DebugExit(low_u32(value_of(data)))),
            Part::Lines => {
                let (mut state, high) = (device.state.lock(), value_of(data) != 0);
                state.lines = state.lines & !(1 << offset) | u32::from(high) << offset;
                device.lines[to_usize(offset)].set(high);
            }
        }
    }
}
