//! The registers and saved states of the PC's devices and of the local APICs, as time passes.

use vmm_chipset::bus::Bus;
use vmm_chipset::clock::{SECOND, Tsc};
use vmm_chipset::lapic::{ApicBus, LocalApic};
use vmm_memory::{Memory, RegionSpec};

use crate::input::Input;
use crate::json::corrupt;
use vmm_rigs::devices::rig::{MS, RAM, Rig};

#[rustfmt::skip]
pub(crate) const PORTS: [(u64, u64); 11] = [
    (0x20, 2), (0xa0, 2), (0x4d0, 2), (0x40, 4), (0x60, 5), (0x70, 2), (0x3f8, 8), (0x510, 12), (0x600, 16),
    (0x2000, 24), (0xe0, 24),
];
const ADDRESSES: [(u64, u64); 4] = [
    (0xfec0_0000, 1),
    (0xfec0_0010, 1),
    (0xfec0_0000, 0x50),
    (0xff00_fff0, 16),
];

/// Reads or writes in one of the ranges, which are starts and sizes.
pub(crate) fn access(input: &mut Input, bus: &Bus, ranges: &[(u64, u64)]) {
    let ((start, length), size) = (input.pick(ranges), input.pick(&[1, 1, 2, 4, 4, 8]));
    let address = start + (input.below(length) & input.pick(&[!0, !(size as u64 - 1)]));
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
        input.pick(&[0x30, 0x31, 0x32, 0x38, 0x3e, 0xb, 0x8])
    };
    match input.below(16) {
        0 => apic.read(register * 16 + input.pick(&[0, 0, 3, 15]), &mut [0; 4]),
        1..=5 => _ = apic.write(register * 16, &input.value().to_le_bytes()[..4]),
        6 => _ = apic.read_msr(0x800 + register as u32),
        7 | 8 => _ = apic.write_msr(0x800 + register as u32, input.value(), 40),
        9 => _ = apic.write_msr(0x6e0, input.value(), 40),
        10 => {
            _ = apic.write_msr(
                0x1b,
                input.mostly(0xfee0_0000) | input.pick(&[0xc00, 0x800, 0]),
                40,
            )
        }
        11 => {
            _ = (
                apic.write(0xf0, &[0xff, 1, 0, 0]),
                apic.write(0x300, &[input.number(1) as u8, 0, 4, 0]),
            )
        }
        12 => {
            _ = (
                apic.take_restart(),
                apic.take_nmi(),
                apic.set_cr8(input.below(16) as u8),
            )
        }
        13 => apic.restore(&corrupt(input, apic.save())),
        _ => return apic.acknowledge().is_some(),
    }
    false
}

/// Returns whether an interrupt got through a local APIC or the I/O APIC.
pub fn run(data: &[u8]) -> bool {
    crate::jail::abort_on_panic();
    let (input, memory) = (
        &mut Input(data),
        Memory::new(vec![RegionSpec::ram(0, RAM)], 1).unwrap(),
    );
    // The test device's state is large, so a machine that has one is not saved.
    let has_test_devices = input.one_in(8);
    let (mut rig, mut delivered) = (Rig::with(memory.clone(), has_test_devices), false);
    let clock = rig.chipset.clock.clone();
    let apics = ApicBus::new(2, &clock, Tsc::new(3_000_000), |_| ());
    for _ in 0..400 {
        let chipset = &rig.chipset;
        match input.below(128) {
            _ if input.is_empty() => break,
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
                [&clock, &chipset.clock]
                    .iter()
                    .for_each(|clock| clock.advance(duration));
            }
            118 | 119 => _ = chipset.interrupts.acknowledge(),
            120 => chipset.interrupts.end_of_interrupt(input.number(1) as u8),
            121 | 122 => _ = chipset.serial.offer_input(input.bytes(40)),
            123 => chipset.serial.send_break(),
            124 => _ = (chipset.press_ctrl_alt_del(), chipset.press_power_button()),
            125 => {
                _ = rig
                    .outputs
                    .serial_full
                    .fetch_not(std::sync::atomic::Ordering::SeqCst)
            }
            _ if has_test_devices => {}
            126 => chipset.restore(&corrupt(input, chipset.save())),
            _ => {
                let (state, now) = (chipset.save(), chipset.clock.now());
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
