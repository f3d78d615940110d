//! The registers and saved states of the PC's devices and of the local APICs, as time passes.

use std::sync::atomic::Ordering::SeqCst;

use vmm_chipset::bus::Bus;
use vmm_chipset::clock::{SECOND, Tsc};
use vmm_chipset::lapic::{ApicBus, LocalApic};
use vmm_memory::{Memory, RegionSpec};
use vmm_x86::{layout, msr};

use crate::input::Input;
use crate::json::corrupt;
use vmm_rigs::devices::{MS, RAM, Rig};

/// Each device's first port, and how many to try.
pub(crate) const PORTS: [(u64, u64); 11] = [
    (0x20, 2),    // The master PIC.
    (0xa0, 2),    // The slave PIC.
    (0x4d0, 2),   // Their edge/level control.
    (0x40, 4),    // The PIT.
    (0x60, 5),    // The keyboard controller, and port B.
    (0x70, 2),    // The RTC.
    (0x3f8, 8),   // The serial port.
    (0x510, 12),  // fw_cfg.
    (0x600, 16),  // ACPI's registers.
    (0x2000, 24), // The test device's interrupt lines.
    (0xe0, 24),   // Its registers, and the debug exit.
];
/// The same for physical addresses.
const ADDRESSES: [(u64, u64); 4] = [
    (0xfec0_0000, 1),    // The I/O APIC's index.
    (0xfec0_0010, 1),    // Its window.
    (0xfec0_0000, 0x50), // All of it.
    (0xff00_fff0, 16),   // The end of the test device's memory.
];

// A local APIC's registers, by their offsets divided by 16.
const TPR: u64 = 0x08;
const EOI: u64 = 0x0b;
const SVR: u64 = 0x0f;
const ICR: u64 = 0x30;
const ICR_HIGH: u64 = 0x31;
const LVT_TIMER: u64 = 0x32;
const INITIAL_COUNT: u64 = 0x38;
const DIVIDE: u64 = 0x3e;
const FIRST_X2APIC_MSR: u32 = 0x800;
const ADDRESS_BITS: u32 = 40;

/// Reads or writes in one of the ranges, which are starts and sizes.
pub(crate) fn access(input: &mut Input, bus: &Bus, ranges: &[(u64, u64)]) {
    let (start, length) = input.pick(ranges);
    let size = input.pick(&[1, 1, 2, 4, 4, 8]);
    let offset = input.below(length);
    let alignment = input.pick(&[1, size as u64]);
    let address = start + offset - offset % alignment;
    if input.one_in(3) {
        bus.read(address, &mut [0; 8][..size]);
    } else {
        bus.write(address, &input.value().to_le_bytes()[..size]);
    }
}

/// Returns whether the APIC has delivered an interrupt.
fn use_apic(input: &mut Input, apic: &LocalApic) -> bool {
    let register = if input.flag() {
        input.below(0x48)
    } else {
        input.pick(&[ICR, ICR_HIGH, LVT_TIMER, INITIAL_COUNT, DIVIDE, EOI, TPR])
    };
    let x2apic_msr = FIRST_X2APIC_MSR + register as u32;
    match input.below(16) {
        0 => apic.read(register * 16 + input.pick(&[0, 0, 3, 15]), &mut [0; 4]),
        1..=5 => _ = apic.write(register * 16, &input.value().to_le_bytes()[..4]),
        6 => _ = apic.read_msr(x2apic_msr),
        7 | 8 => _ = apic.write_msr(x2apic_msr, input.value(), ADDRESS_BITS),
        9 => _ = apic.write_msr(msr::TSC_DEADLINE, input.value(), ADDRESS_BITS),
        10 => {
            const X2APIC: u64 = 0xc00;
            const XAPIC: u64 = 0x800;
            let address = input.mostly(layout::LOCAL_APIC);
            let mode = input.pick(&[X2APIC, XAPIC, 0]);
            _ = apic.write_msr(msr::APIC_BASE, address | mode, ADDRESS_BITS);
        }
        11 => {
            const ENABLED: u32 = 0x1ff;
            const TO_SELF: u32 = 1 << 18;
            let vector = input.number(1) as u32;
            apic.write(SVR * 16, &ENABLED.to_le_bytes());
            apic.write(ICR * 16, &(TO_SELF | vector).to_le_bytes());
        }
        12 => {
            apic.take_restart();
            apic.take_nmi();
            apic.set_cr8(input.below(16) as u8);
        }
        13 => apic.restore(&corrupt(input, apic.save())),
        _ => return apic.acknowledge().is_some(),
    }
    false
}

/// Returns whether an interrupt got through a local APIC or the I/O APIC.
pub fn run(data: &[u8]) -> bool {
    crate::jail::abort_on_panic();
    let input = &mut Input(data);
    let memory = Memory::new(vec![RegionSpec::ram(0, RAM)], 1).unwrap();
    // The test device's state is large, so a machine that has one is not saved.
    let has_test_devices = input.one_in(8);
    let mut rig = Rig::with(memory.clone(), has_test_devices);
    let mut delivered = false;
    // The APICs keep this clock when the chipset is replaced.
    let clock = rig.chipset.clock.clone();
    let apics = ApicBus::new(2, &clock, Tsc::new(3_000_000), |_| ());
    for _ in 0..400 {
        let chipset = &rig.chipset;
        let action = input.below(128);
        if input.is_empty() {
            break;
        }
        match action {
            0..64 => access(input, &chipset.ports, &PORTS),
            64..72 => access(input, &chipset.mmio, &ADDRESSES),
            72..76 => rig.route(input.below(24), input.number(3)),
            76..84 => rig.outb(&[(0x70, input.below(16) as u8), (0x71, input.number(1) as u8)]),
            84..108 => {
                let apic = apics.apic(input.pick(&[0, 1]));
                delivered |= use_apic(input, &apic);
            }
            108..118 => {
                let duration = if input.one_in(64) {
                    SECOND
                } else {
                    input.pick(&[1000, 100_000, MS])
                };
                clock.advance(duration);
                chipset.clock.advance(duration);
            }
            118 | 119 => _ = chipset.interrupts.acknowledge(),
            120 => chipset.interrupts.end_of_interrupt(input.number(1) as u8),
            121 | 122 => _ = chipset.serial.offer_input(input.bytes(40)),
            123 => chipset.serial.send_break(),
            124 => {
                chipset.press_ctrl_alt_del();
                chipset.press_power_button();
            }
            125 => _ = rig.outputs.serial_full.fetch_not(SeqCst),
            _ if has_test_devices => {}
            126 => chipset.restore(&corrupt(input, chipset.save())),
            _ => {
                let state = chipset.save();
                let now = chipset.clock.now();
                rig = Rig::with(memory.clone(), false);
                rig.chipset.clock.set(now);
                rig.chipset.restore(&state);
                assert_eq!(rig.chipset.save(), state);
            }
        }
        delivered |= !rig.vectors().is_empty();
    }
    delivered
}
