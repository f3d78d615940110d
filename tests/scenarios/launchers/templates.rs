//! Firecracker's static CPU templates.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Engine, assets, on_every_engine, tempdir};

use crate::api::{BOOT_ARGS, root_drive, shell_disk};
use crate::program;

on_every_engine!(a_template_for_the_other_vendor_starts_only_in_software);

fn monitor(engine: Engine, directory: &Path) -> Monitor {
    Monitor::start(program().args(["--accel", engine.accel()]), directory)
}

fn with_template(name: &str) -> Value {
    json!({"vcpu_count": 1, "mem_size_mib": 256, "cpu_template": name})
}

fn flags_of(cpuinfo: &str) -> HashSet<&str> {
    let line = cpuinfo.lines().find(|line| line.starts_with("flags"));
    line.unwrap().split_whitespace().collect()
}

/// The models and the flags are those of Firecracker's templates, by Linux's names.
#[test]
fn a_static_template_shows_an_older_processor_on_any_host_and_outlasts_a_snapshot() {
    const OF_IVY_BRIDGE: &str = "sse4_2 aes avx f16c fsgsbase smep rdrand xsaveopt";
    const OF_HASWELL: &str = "avx2 bmi1 bmi2 fma movbe abm invpcid";
    const LATER: &str = "adx rdseed sha_ni clwb clflushopt umip rdpid xsavec pdpe1gb fsrm";
    let hosts_info = fs::read_to_string("/proc/cpuinfo").unwrap();
    let on_host = flags_of(&hosts_info);
    let source = json!({"kernel_image_path": assets::cloud_kernel(), "boot_args": BOOT_ARGS});
    for (name, model, is_haswell) in [("C3", "6 62 4", false), ("T2S", "6 63 2", true)] {
        let directory = tempdir().unwrap();
        let mut first = monitor(Engine::Soft, directory.path());
        first.api.put("/drives/root", &root_drive(&shell_disk()));
        first.boot(&source, &with_template(name));
        first.process.expect("ready");
        first.save("a", "Full");
        let mut clone = monitor(Engine::Soft, directory.path());
        clone.load("a", false);
        assert_eq!(clone.api.get("/machine-config")["cpu_template"], name);

        let identify = r"awk -F: '/^(cpu family|model|stepping)\t/ { print $2 }' /proc/cpuinfo";
        assert_eq!(clone.process.ask(&format!("{identify} | xargs")), model);
        let info = clone.process.ask("cat /proc/cpuinfo");
        let in_guest = flags_of(&info);
        for (flags, are_shown) in [
            (OF_IVY_BRIDGE, true),
            (OF_HASWELL, is_haswell),
            (LATER, false),
        ] {
            for flag in flags.split(' ').filter(|flag| on_host.contains(flag)) {
                assert_eq!(in_guest.contains(flag), are_shown, "{name}: {flag}");
            }
        }
    }
}

#[test]
fn the_last_cpu_template_counts_whether_it_is_static_or_custom() {
    let directory = tempdir().unwrap();
    let api = &mut monitor(Engine::Soft, directory.path()).api;
    api.put("/cpu-config", &json!({"kvm_capabilities": ["56"]}));
    for name in ["C3", "T2", "T2S", "T2CL", "T2A"] {
        api.put("/machine-config", &with_template(name));
        api.patch("/machine-config", &json!({"vcpu_count": 2}));
        let configuration = api.get("/vm/config");
        assert_eq!(configuration["machine-config"]["cpu_template"], name);
        assert_eq!(configuration["cpu-config"], Value::Null);
    }
    api.patch("/machine-config", &json!({"cpu_template": "None"}));
    assert_eq!(api.get("/machine-config").get("cpu_template"), None);
    api.put("/machine-config", &with_template("T2"));
    api.put("/cpu-config", &json!({}));
    assert_eq!(api.get("/machine-config").get("cpu_template"), None);
}

fn a_template_for_the_other_vendor_starts_only_in_software(engine: Engine) {
    let source = json!({"kernel_image_path": assets::guest("multiboot", &[])});
    engine.host(|| {
        let is_amd = fs::read_to_string("/proc/cpuinfo")
            .unwrap()
            .contains("AuthenticAMD");
        let (name, maker) = if is_amd {
            ("T2", "Intel")
        } else {
            ("T2A", "Amd")
        };
        let directory = tempdir().unwrap();
        let mut monitor = monitor(engine, directory.path());
        monitor.api.put("/boot-source", &source);
        monitor.api.put("/machine-config", &with_template(name));
        if engine != Engine::Soft {
            let start = json!({"action_type": "InstanceStart"});
            let refusal = monitor.api.refusal("PUT", "/actions", &start);
            let reason = format!("{name} needs a processor made by {maker}");
            assert!(refusal.contains(&reason), "{refusal}");
            monitor.api.put("/machine-config", &with_template("None"));
        }
        monitor.api.act("InstanceStart");
        monitor.process.finish().expect_status(0);
    });
}
