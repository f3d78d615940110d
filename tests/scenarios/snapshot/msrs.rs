//! What a guest that may be paused, or moved to the other engine, relies on in its MSRs. KVM gives
//! the expected values.

use vmm_testkit::api::json;
use vmm_testkit::{Engine, assets, on_every_engine, tempdir};

use super::{restore, start};

on_every_engine!(has_kvms_machine_check_banks_and_hears_of_each_pause);

fn has_kvms_machine_check_banks_and_hears_of_each_pause(engine: Engine) {
    const BANKS: &str = "\
        banks 0000000000000020\n\
        control 00000000ffffffff\n\
        exception 000000000000000d 0000000000000000 0000000000000000\n\
        status 0000000000000000\n\
        exception 000000000000000d 0000000000000000 0000000000000000\n\
        address 0000000000001234\n\
        stopped at first 0000000000000000";
    let source = json!({"kernel_image_path": assets::guest("platform_msrs", &[])});
    engine.host(|| {
        let directory = tempdir().unwrap();
        let mut monitor = start(engine, directory.path());
        monitor.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": 8}));
        assert_eq!(monitor.process.expect("waiting").trim(), BANKS);
        monitor.pause();
        monitor.resume();
        monitor.process.expect("was paused");
        monitor.save("a", "Full");
        let mut clone = restore(engine, directory.path(), "a");
        clone.process.expect("was paused");
    });
}
