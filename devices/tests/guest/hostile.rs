//! Random accesses, rings and saved states, none of which may panic or hang a device.

use std::os::unix::net::UnixDatagram;

use serde_json::Value;
use vmm_devices::clock::{Clock, Tsc};
use vmm_devices::lapic::ApicBus;
use vmm_devices::virtio::*;

use crate::driver::{Driver, QUEUE_SIZE, Scratch, table};
use crate::rig::{MS, RAM, Rig};

struct Random(u64);

impl Random {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 ^ self.0 >> 32) % limit
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// Small, huge and arbitrary values are all common.
    fn value(&mut self) -> u64 {
        let choices =
            [self.below(4), self.below(256), u64::MAX - self.below(4), self.below(u64::MAX), 1 << self.below(64)];
        self.pick(&choices)
    }

    /// Changes some numbers of a saved state, as far as its types allow.
    fn corrupt<T: serde::Serialize + serde::de::DeserializeOwned>(&mut self, state: &T) -> T {
        let mut whole = serde_json::to_value(state).unwrap();
        for _ in 0..20 {
            let mut changed = whole.clone();
            let mut node = &mut changed;
            while let Some(count) =
                node.as_array().map(Vec::len).or(node.as_object().map(|fields| fields.len())).filter(|&count| count > 0)
            {
                let index = self.below(count as u64) as usize;
                node = match node {
                    Value::Object(fields) => fields.values_mut().nth(index).unwrap(),
                    _ => &mut node[index],
                };
            }
            *node = node.as_bool().map_or(self.value().into(), |flag| (!flag).into());
            if T::deserialize(&changed).is_ok() {
                whole = changed;
            }
        }
        T::deserialize(whole).unwrap()
    }
}

fn poke_around(rig: &Rig, random: &mut Random, ports: &[(u64, u64)], addresses: &[(u64, u64)], count: usize) {
    for _ in 0..count {
        let (bus, ranges) = random.pick(&[(&rig.chipset.ports, ports), (&rig.chipset.mmio, addresses)]);
        let ((start, length), size) = (random.pick(ranges), random.pick(&[1, 1, 2, 4, 4, 8]));
        let (address, mut data) =
            (start + (random.below(length) & random.pick(&[!0, !3])), random.value().to_le_bytes());
        if random.below(3) == 0 {
            bus.read(address, &mut data[..size])
        } else {
            bus.write(address, &data[..size])
        };
        rig.chipset.clock.advance(random.pick(&[0, 1000, MS]));
    }
}

#[test]
fn the_chipset_takes_any_access_and_any_state() {
    let ports = [
        (0x20, 2),
        (0xa0, 2),
        (0x4d0, 2),
        (0x40, 4),
        (0x60, 5),
        (0x70, 2),
        (0x3f8, 8),
        (0x510, 2),
        (0x600, 16),
        (0x2000, 24),
    ];
    let addresses = [(0xfec0_0000, 1), (0xfec0_0010, 1), (0xfec0_0000, 0x50), (0xff00_fff0, 16)];
    let (mut rig, mut random) = (Rig::new(), Random(1));
    for _ in 0..10 {
        poke_around(&rig, &mut random, &ports, &addresses, 20_000);
        rig.chipset.interrupts.acknowledge();
        let state = rig.chipset.save();
        rig = rig.reborn();
        assert_eq!(rig.chipset.save(), state);
        rig.chipset.restore(&random.corrupt(&state));
    }
}

#[test]
fn local_apics_take_any_access_and_any_state() {
    let (clock, mut random) = (Clock::new(), Random(2));
    let bus = ApicBus::new(2, &clock, Tsc::new(3_000_000), |_| ());
    let mut accepted = 0;
    for step in 0..100_000 {
        let (apic, register, value) = (bus.apic(random.pick(&[0, 1])), random.below(0x48), random.value());
        match random.below(6) {
            0 => apic.read(register * 16 + random.pick(&[0, 0, 3, 15]), &mut [0; 4]),
            1 | 2 => _ = apic.write(register * 16, &value.to_le_bytes()[..4]),
            3 => _ = (apic.read_msr(0x800 + register as u32), apic.write_msr(0x800 + register as u32, value, 40)),
            4 => _ = (apic.write_msr(0x6e0, value, 40), apic.write(0xf0, &[0xff, 1, 0, 0])),
            _ => accepted += apic.acknowledge().inspect(|_| _ = apic.write(0xb0, &[0; 4])).into_iter().count(),
        }
        clock.advance(random.below(MS));
        if step % 1000 == 0 {
            apic.restore(&random.corrupt(&apic.save()));
            apic.take_restart();
            _ = apic.write_msr(0x1b, 0xfee0_0000 | random.pick(&[0, 0x800, 0x800, 0xc00]), 40);
        }
    }
    assert!(accepted > 100, "the accesses never reached delivery");
}

fn abuse<M: Model>(model: impl Fn() -> M) {
    let mut random = Random(3);
    for pci in [false, true] {
        let mut driver = Driver::start(model(), pci);
        for round in 0..150 {
            for queue in 0..usize::from(driver.device.model.queue_count()) {
                let buffer = table(queue) + 0x4000;
                driver.poke(buffer, &[(); 16].map(|()| random.value().to_le_bytes()).concat());
                for index in 0..QUEUE_SIZE {
                    let (wild, size) = (random.value(), random.value() as u32);
                    let address = random.pick(&[buffer, buffer, buffer, buffer, table(queue), RAM - 64, wild]);
                    let size = random.pick(&[0, 4, 16, 24, 44, 64, 4096, size]);
                    driver.describe(queue, index, (address, size, random.pick(&[0, 1, 1, 2, 2, 3, 4]), index + 1));
                }
                driver.offer(queue, random.below(QUEUE_SIZE.into()) as u16);
            }
            std::thread::sleep(std::time::Duration::from_micros(300));
            if round % 10 == 0 {
                _ = driver.bus.restore(&random.corrupt(&driver.bus.save()));
                let registers = [(0xfec1_0000, 0x140), (0xfed0_8000, 0x100), (0xc000_8000, 0x40), (0xc000_e000, 0x80)];
                poke_around(&driver.rig, &mut random, &[(0xcf8, 8)], &registers, 500);
                driver = Driver::start(model(), pci);
            }
            driver.initialize();
        }
        // The thread is alive if it still reports a fault.
        driver.poke(table(1 % usize::from(driver.device.model.queue_count())) + 0x1002, &[0, 1]);
        driver.notify(0);
        crate::rig::eventually(|| (driver.status() & 0x40 != 0).then_some(()));
    }
}

#[test]
fn virtio_devices_take_any_ring_and_any_state() {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |info| {
        hook(info);
        if std::thread::current().name().is_some_and(|name| name.starts_with("virtio ")) {
            std::process::abort();
        }
    }));
    let image = Scratch::with(&[0; 1 << 16]);
    let balloon = BalloonOptions {
        statistics_interval_s: 1,
        free_page_hinting: true,
        free_page_reporting: true,
        ..Default::default()
    };
    abuse(|| Block::open(&image.0, BlockOptions::default()).unwrap());
    abuse(|| Net::on_socket(UnixDatagram::pair().unwrap().0, NetOptions::default()).unwrap());
    let host = crate::share::Host::new();
    abuse(|| host.share(true));
    abuse(|| Vsock::new(3, None).unwrap());
    abuse(|| Entropy::new(Limits::default()));
    abuse(|| Balloon::new(balloon));
    abuse(|| Pmem::open(&image.0, true, 1 << 32, Limits::default()).unwrap());
    abuse(|| Hotplug::new(RAM / 2..RAM, 2 << 20));
}
