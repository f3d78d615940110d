//! The local APICs' timers and saved state. kvm-unit-tests' `apic` covers their registers from
//! inside a guest.

use std::sync::Arc;

use vmm_chipset::clock::{Clock, Tsc};
use vmm_chipset::interrupts::{LocalApics, Msi};
use vmm_chipset::lapic::{ApicBus, LocalApic};

use vmm_rigs::devices::rig::{MS, through_json};

fn machine(count: u8, time: u64) -> (Arc<Clock>, Arc<ApicBus>, Vec<LocalApic>) {
    let clock = Clock::new(vmm_confine::Confinement::off());
    clock.set(time);
    let bus = ApicBus::new(count, &clock, Tsc::new(2_000_000), |_| ());
    let apics: Vec<_> = (0..count).map(|index| bus.apic(index)).collect();
    apics.iter().for_each(|apic| _ = write(apic, 0xf0, 0x1ff));
    (clock, bus, apics)
}

fn write(apic: &LocalApic, offset: u64, value: u32) -> Option<u8> {
    apic.write(offset, &value.to_le_bytes())
}

#[test]
fn an_armed_timer_interrupts_on_time_after_a_restore() {
    let one_shot = |apic: &LocalApic| {
        _ = [(0x3e0, 0), (0x320, 0x40), (0x380, 5_000_000)]
            .map(|(at, value)| write(apic, at, value))
    };
    let deadline = |apic: &LocalApic| {
        _ = (
            write(apic, 0x320, 0x4_0040),
            apic.write_msr(0x6e0, 20_000_000, 40),
        )
    };
    for arm in [one_shot, deadline] {
        for saved_at in [4 * MS, 10 * MS] {
            let (clock, _, apics) = machine(1, 0);
            arm(&apics[0]);
            clock.advance(saved_at);
            let (clock, _, twins) = machine(1, saved_at);
            twins[0].restore(&through_json(&apics[0].save()));
            if let Some(almost) = (10 * MS - 1).checked_sub(saved_at) {
                clock.advance(almost);
                assert!(!twins[0].requests().interrupt());
                clock.advance(1);
            }
            assert_eq!(twins[0].acknowledge(), Some(0x40));
        }
    }
}

#[test]
fn a_periodic_timer_does_not_drift() {
    let (clock, _, apics) = machine(1, 0);
    _ = [(0x3e0, 0xb), (0x320, 0x2_0040), (0x380, 1_000_000)]
        .map(|(at, value)| write(&apics[0], at, value));
    let served = (0..10_000).filter(|_| {
        clock.advance(MS * 3 / 10);
        apics[0]
            .acknowledge()
            .inspect(|_| _ = write(&apics[0], 0xb0, 0))
            .is_some()
    });
    assert_eq!(served.count(), 3000);
}

#[test]
fn lowest_priority_picks_one_processor_and_its_eoi_is_broadcast() {
    let (_, bus, apics) = machine(3, 0);
    for (index, (apic, priority)) in apics.iter().zip([0x20, 0x10, 0]).enumerate() {
        _ = (
            write(apic, 0xd0, 1 << (24 + index)),
            write(apic, 0x80, priority),
        );
    }
    bus.send(Msi {
        address: 0xfee0_3004,
        data: 0xc150,
    });
    assert_eq!(
        apics.iter().map(LocalApic::acknowledge).collect::<Vec<_>>(),
        [None, Some(0x50), None]
    );
    assert_eq!(write(&apics[1], 0xb0, 0), Some(0x50));
}
