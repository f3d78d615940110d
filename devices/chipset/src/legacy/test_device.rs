//! QEMU's `pc-testdev` and `isa-debug-exit`, which bare-metal test suites use.

use std::sync::Arc;

use parking_lot::Mutex;
use vmm_memory::to_usize;
use vmm_x86::layout::TEST_DEVICE;

use super::power::{PowerEvent, PowerSwitch};
use crate::bits::{assign_bits, low_u32};
use crate::bus::{Bus, BusDevice, read_image, value_of, write_image};
use crate::interrupts::{Interrupts, LINES, Line};
use crate::saved::TestDevice as State;

const REGISTER_PORTS: [u64; 2] = [0xe0, 0xe8];
const EXIT_PORT: u64 = 0xf4;
const FIRST_LINE_PORT: u64 = 0x2000;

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
        let window = |part| {
            Arc::new(Window {
                device: this.clone(),
                part,
            })
        };
        for port in REGISTER_PORTS {
            ports.insert_fixed(port, 4, window(Part::Register));
        }
        ports.insert_fixed(EXIT_PORT, 4, window(Part::Exit));
        ports.insert_fixed(FIRST_LINE_PORT, LINES.into(), window(Part::Lines));
        mmio.insert_fixed(TEST_DEVICE.start, size, window(Part::Memory));
        this
    }

    pub fn save(&self) -> State {
        self.state.lock().clone()
    }

    pub fn restore(&self, state: &State) {
        *self.state.lock() = state.clone();
        for (number, line) in self.lines.iter().enumerate() {
            line.hold(state.lines & (1 << number) != 0);
        }
    }
}

struct Window {
    device: Arc<TestDevice>,
    part: Part,
}

impl BusDevice for Window {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let state = self.device.state.lock();
        match self.part {
            Part::Register => read_image(&state.port, offset, data),
            Part::Memory => read_image(&state.memory, offset, data),
            Part::Exit | Part::Lines => data.fill(0),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let device = &self.device;
        match self.part {
            Part::Register => write_image(&mut device.state.lock().port, offset, data),
            Part::Memory => write_image(&mut device.state.lock().memory, offset, data),
            Part::Exit => (device.power)(PowerEvent::DebugExit(low_u32(value_of(data)))),
            Part::Lines => {
                let high = value_of(data) != 0;
                let mut state = device.state.lock();
                assign_bits(&mut state.lines, 1 << offset, high);
                device.lines[to_usize(offset)].set(high);
            }
        }
    }
}
