//! Pausing, saving and restoring the devices.

use std::os::unix::net::UnixDatagram;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use serde_json::json;
use vmm_rigs::devices::Part::{In, Out};
use vmm_rigs::devices::{Driver, Part, RUNNING, Rig, Transport, eventually};
use vmm_virtio::balloon::{Balloon, BalloonOptions};
use vmm_virtio::block::Block;
use vmm_virtio::entropy::Entropy;
use vmm_virtio::hotplug::Hotplug;
use vmm_virtio::net::{Net, NetOptions};
use vmm_virtio::pmem::{Pmem, PmemFile};
use vmm_virtio::vsock::Vsock;
use vmm_virtio::{Counter, Error, Fault, Limits, MalformedState, Model, ModelState, Session};

use crate::block::{READ, header, read_only_disk, writable_disk};
use crate::host::{Host, ImageFile};

/// The one test that every kind gets: a request that is notified but not served before a save is
/// served after it.
fn round_trip<M: Model>(model: impl Fn() -> M, queue: usize, request: &[Part]) {
    for transport in Transport::BOTH {
        let mut driver = Driver::start(model(), transport);
        driver.call(queue, request);
        driver.bus.pause();
        driver.bus.save();
        driver.submit(queue, request);
        let mut twin = driver.reborn(model());
        twin.used(queue);
        twin.await_interrupt();
        twin.bus.save();
        // Snapshot format 1 demands this field of every kind.
        let state = serde_json::to_value(twin.device.model.save()).unwrap();
        assert!(state["limiters"].is_array());
        assert_eq!(twin.try_used(queue), None, "{}", twin.device.model.name());
        assert_eq!(twin.status(), RUNNING, "{}", twin.device.model.name());
        assert_eq!(twin.device.model.config(), driver.device.model.config());
    }
}

#[test]
fn every_device_survives_a_save_and_restore() {
    let image = ImageFile::with(&[1; 4096]);
    let host = Host::new();

    let disk = || writable_disk(&image);
    round_trip(disk, 0, &[Out(&header(READ, 1)), In(513)]);

    let net = || {
        let (ours, _) = UnixDatagram::pair().unwrap();
        Net::on_socket(ours, NetOptions::default()).unwrap()
    };
    round_trip(net, 1, &[Out(&[0; 72])]);

    round_trip(|| Vsock::new(3, None).unwrap(), 1, &[Out(&[0; 44])]);
    round_trip(|| host.read_only_share(), 1, &[Out(&[0; 40]), In(16)]);
    round_trip(|| Entropy::new(Limits::default()), 0, &[In(16)]);

    let balloon = || Balloon::new(BalloonOptions::default());
    round_trip(balloon, 0, &[Out(&0xf00u32.to_le_bytes())]);

    let pmem = || {
        let file = PmemFile::new(image.open(), false).unwrap();
        Pmem::new(file, 1 << 32, Limits::default())
    };
    round_trip(pmem, 0, &[Out(&[0; 4]), In(4)]);

    let hotplug = || Hotplug::new(1 << 32..1 << 33, 2 << 20);
    round_trip(hotplug, 0, &[Out(&[3; 24]), In(10)]);
}

/// A disk whose requests take for as long as the test holds `gate`.
struct SlowDisk {
    disk: Block,
    gate: Mutex<()>,
    is_busy: AtomicBool,
}

impl Model for SlowDisk {
    fn device_id(&self) -> u32 {
        self.disk.device_id()
    }

    fn name(&self) -> &'static str {
        self.disk.name()
    }

    fn features(&self) -> u64 {
        self.disk.features()
    }

    fn queue_count(&self) -> u8 {
        1
    }

    fn config(&self) -> Vec<u8> {
        self.disk.config()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        while let Some(chain) = session.pop(0)? {
            self.is_busy.store(true, SeqCst);
            drop(self.gate.lock());
            session.complete(0, chain.head, 0)?;
        }
        Ok(())
    }

    fn counters(&self) -> Vec<Counter> {
        self.disk.counters()
    }

    fn save(&self) -> ModelState {
        self.disk.save()
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        self.disk.restore(state)
    }
}

#[test]
fn a_slow_disk_holds_up_neither_its_registers_nor_a_pause() {
    let image = ImageFile::with(&[0; 1024]);
    for transport in Transport::BOTH {
        let disk = SlowDisk {
            disk: read_only_disk(&image),
            gate: Mutex::new(()),
            is_busy: AtomicBool::new(false),
        };
        let mut driver = Driver::start(disk, transport);
        let device = driver.device.clone();
        let held = device.model.gate.lock();
        driver.submit(0, &[In(1)]);
        eventually(|| device.model.is_busy.load(SeqCst).then_some(()));
        driver.submit(0, &[In(1)]);
        driver.bus.pause();
        driver.bus.resume();
        assert_eq!(driver.status(), RUNNING);
        assert_eq!(driver.config(0, 8), 2);
        assert_eq!(driver.try_used(0), None);
        drop(held);
        driver.used(0);
        driver.used(0);
    }
}

#[test]
fn the_state_of_other_devices_is_refused() {
    let entropy = || Entropy::new(Limits::default());
    let state = Driver::start(entropy(), Transport::Mmio).bus.save();

    let balloon = Balloon::new(BalloonOptions::default());
    let other_kind = Driver::attach(Rig::new(), balloon, Transport::Mmio);
    assert!(matches!(
        other_kind.bus.restore(&state),
        Err(Error::Mismatch)
    ));

    let other_transport = Driver::attach(Rig::new(), entropy(), Transport::Pci);
    assert!(matches!(
        other_transport.bus.restore(&state),
        Err(Error::Mismatch)
    ));
}

#[test]
fn a_malformed_state_of_a_model_is_refused_and_changes_nothing() {
    let driver = Driver::start(Balloon::new(BalloonOptions::default()), Transport::Mmio);
    driver.bus.pause();
    let before = driver.bus.save();
    let mut damaged = serde_json::to_value(&before).unwrap();
    damaged["devices"][0]["registers"]["status"] = json!(0);
    damaged["devices"][0]["model"]["balloon"]["target_pages"] = json!("many");
    let outcome = driver
        .bus
        .restore(&serde_json::from_value(damaged).unwrap());
    assert!(matches!(
        outcome,
        Err(Error::Malformed {
            device: "balloon",
            ..
        })
    ));
    assert_eq!(driver.bus.save(), before);
}
