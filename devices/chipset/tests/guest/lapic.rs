//! The local APICs' timers and saved state. kvm-unit-tests' `apic` covers their registers from
//! inside a guest.

use std::sync::Arc;

use vmm_chipset::clock::{Clock, Tsc};
use vmm_chipset::interrupts::{LocalApics, Msi};
use vmm_chipset::lapic::{ApicBus, LocalApic};

use vmm_confine::Confinement;
use vmm_rigs::devices::{MS, through_json};

// The registers, by their offsets (SDM vol. 3, table 12-1).
const TPR: u64 = 0x80;
const EOI: u64 = 0xb0;
const LDR: u64 = 0xd0;
const SVR: u64 = 0xf0;
const LVT_TIMER: u64 = 0x320;
const INITIAL_COUNT: u64 = 0x380;
const DIVIDE: u64 = 0x3e0;
const TSC_DEADLINE_MSR: u32 = 0x6e0;

const VECTOR: u8 = 0x40;
const ONE_SHOT: u32 = VECTOR as u32;
const PERIODIC: u32 = ONE_SHOT | (1 << 17);
const DEADLINE: u32 = ONE_SHOT | (2 << 17);
const DIVIDE_BY_1: u32 = 0xb;
const DIVIDE_BY_2: u32 = 0;
const ADDRESS_BITS: u32 = 40;

/// Enabled APICs, with a TSC of 2 GHz.
struct Machine {
    clock: Arc<Clock>,
    bus: Arc<ApicBus>,
    apics: Vec<LocalApic>,
}

impl Machine {
    fn new(count: u8, time: u64) -> Self {
        let clock = Clock::new(Confinement::off());
        clock.set(time);
        let bus = ApicBus::new(count, &clock, Tsc::new(2_000_000), |_| ());
        let apics: Vec<_> = (0..count).map(|index| bus.apic(index)).collect();
        for apic in &apics {
            write(apic, SVR, 0x1ff);
        }
        Self { clock, bus, apics }
    }
}

fn write(apic: &LocalApic, offset: u64, value: u32) -> Option<u8> {
    apic.write(offset, &value.to_le_bytes())
}

fn arm_count_for_10_ms(apic: &LocalApic) {
    write(apic, DIVIDE, DIVIDE_BY_2);
    write(apic, LVT_TIMER, ONE_SHOT);
    write(apic, INITIAL_COUNT, 5_000_000);
}

fn arm_deadline_for_10_ms(apic: &LocalApic) {
    write(apic, LVT_TIMER, DEADLINE);
    apic.write_msr(TSC_DEADLINE_MSR, 20_000_000, ADDRESS_BITS)
        .unwrap();
}

#[test]
fn an_armed_timer_interrupts_on_time_after_a_restore() {
    for arm in [arm_count_for_10_ms, arm_deadline_for_10_ms] {
        for saved_at in [4 * MS, 10 * MS] {
            let original = Machine::new(1, 0);
            arm(&original.apics[0]);
            original.clock.advance(saved_at);
            let twin = Machine::new(1, saved_at);
            let apic = &twin.apics[0];
            apic.restore(&through_json(&original.apics[0].save()));
            if let Some(almost) = (10 * MS - 1).checked_sub(saved_at) {
                twin.clock.advance(almost);
                assert!(!apic.requests().interrupt());
                twin.clock.advance(1);
            }
            assert_eq!(apic.acknowledge(), Some(VECTOR));
        }
    }
}

#[test]
fn a_periodic_timer_does_not_drift() {
    let machine = Machine::new(1, 0);
    let apic = &machine.apics[0];
    write(apic, DIVIDE, DIVIDE_BY_1);
    write(apic, LVT_TIMER, PERIODIC);
    write(apic, INITIAL_COUNT, 1_000_000);
    let mut served = 0;
    for _ in 0..10_000 {
        machine.clock.advance(MS * 3 / 10);
        let vector = apic.acknowledge();
        if vector.is_some() {
            write(apic, EOI, 0);
            served += 1;
        }
    }
    assert_eq!(served, 3000);
}

#[test]
fn lowest_priority_picks_one_processor_and_its_eoi_is_broadcast() {
    let Machine { bus, apics, .. } = Machine::new(3, 0);
    for (index, priority) in [0x20, 0x10, 0].into_iter().enumerate() {
        write(&apics[index], LDR, 1 << (24 + index));
        write(&apics[index], TPR, priority);
    }
    // Vector 0x50, level-triggered, for the least busy of the first two processors.
    bus.send(Msi {
        address: 0xfee0_3004,
        data: 0xc150,
    });
    let vectors: Vec<_> = apics.iter().map(LocalApic::acknowledge).collect();
    assert_eq!(vectors, [None, Some(0x50), None]);
    assert_eq!(write(&apics[1], EOI, 0), Some(0x50));
}
