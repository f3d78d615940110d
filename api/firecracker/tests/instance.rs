//! Requests that describe a machine are held to the machine's own checks, when they come.

use serde_json::{Value, from_value, json};
use vmm_confine::Confinement;
use vmm_firecracker::{Caller, Instance, InstanceOptions, Request};
use vmm_machine::spec::{Boot, KernelSpec, MachineSpec};

fn instance(pci: bool) -> Instance {
    let mut spec = MachineSpec::new(Boot::Kernel(KernelSpec::default()));
    spec.devices.pci = pci;
    let options = InstanceOptions {
        id: "test".into(),
        spec,
        confinement: Confinement::off(),
        caller: Caller::Unconfined,
        metadata_limit: 0,
    };
    Instance::new(options).unwrap()
}

fn refusal(instance: &mut Instance, request: Request) -> Option<String> {
    instance.apply(request).err().map(|fault| fault.to_string())
}

fn machine(body: Value) -> Request {
    Request::PutMachineConfiguration(from_value(body).unwrap())
}

#[test]
fn devices_are_limited_by_their_transport_and_can_still_be_replaced() {
    let image = tempfile::NamedTempFile::new().unwrap();
    let drive = |id: usize| {
        let body = json!({
            "drive_id": id.to_string(),
            "is_root_device": false,
            "path_on_host": image.path(),
        });
        Request::PutGuestDriveByID(from_value(body).unwrap())
    };
    // An I/O APIC has 24 pins, of which 0 to 4, 8 and 9 are taken. A PCI bus has 32 slots, and the
    // host bridge has one.
    for (pci, room) in [(false, 17), (true, 31)] {
        let mut instance = instance(pci);
        for id in 0..room {
            assert_eq!(refusal(&mut instance, drive(id)), None);
        }
        let reason = refusal(&mut instance, drive(room)).unwrap();
        assert!(reason.contains(&format!("room for {room} devices")));
        assert_eq!(refusal(&mut instance, drive(0)), None);
    }
}

#[test]
fn memory_that_no_machine_can_start_with_is_refused_at_once() {
    let mut instance = instance(false);
    let too_small = machine(json!({"vcpu_count": 1, "mem_size_mib": 1}));
    let reason = refusal(&mut instance, too_small).unwrap();
    assert!(reason.starts_with("mem_size_mib: "), "{reason}");
    let least = machine(json!({"vcpu_count": 1, "mem_size_mib": 2}));
    assert_eq!(refusal(&mut instance, least), None);
}

#[test]
fn a_conflict_is_blamed_on_the_field_that_the_request_has() {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(4096).unwrap();
    let balloon = |mib: u32| {
        let body = json!({"amount_mib": mib, "deflate_on_oom": false});
        Request::PutBalloon(from_value(body).unwrap())
    };
    let root_drive = |id: &str| {
        let body = json!({"drive_id": id, "is_root_device": true, "path_on_host": image.path()});
        Request::PutGuestDriveByID(from_value(body).unwrap())
    };
    let root_pmem = json!({"id": "p", "root_device": true, "path_on_host": image.path()});
    let root_pmem = Request::PutGuestPmemByID(from_value(root_pmem).unwrap());
    let endless = json!({"rate_limiter": {"ops": {"size": 1, "refill_time": u64::MAX}}});
    let endless = Request::PutEntropyDevice(from_value(endless).unwrap());
    let shrunk = machine(json!({"vcpu_count": 1, "mem_size_mib": 32}));

    let mut instance = instance(false);
    assert_eq!(refusal(&mut instance, balloon(64)), None);
    assert_eq!(refusal(&mut instance, root_drive("a")), None);
    for (request, field) in [
        (balloon(129), "amount_mib"),
        (shrunk, "mem_size_mib"),
        (root_drive("b"), "is_root_device"),
        (root_pmem, "root_device"),
        (endless, "rate_limiter.ops.refill_time"),
    ] {
        let reason = refusal(&mut instance, request).unwrap();
        assert!(reason.starts_with(&format!("{field}: ")), "{reason}");
    }
}
