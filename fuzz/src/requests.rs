//! Well-formed requests of Firecracker's API, for the target `api` to start from.

use serde_json::{Value, json};

pub struct Example {
    pub method: &'static str,
    pub path: &'static str,
    /// The key of the section of a config file that stands for it, if one does.
    pub key: Option<&'static str>,
    pub body: Value,
}

impl Example {
    fn in_file(self, key: &'static str) -> Self {
        Self {
            key: Some(key),
            ..self
        }
    }
}

pub fn put(path: &'static str, body: Value) -> Example {
    Example {
        method: "PUT",
        path,
        key: None,
        body,
    }
}

pub fn patch(path: &'static str, body: Value) -> Example {
    Example {
        method: "PATCH",
        ..put(path, body)
    }
}

/// One of each request that has a body, in an order in which they succeed.
pub fn examples() -> Vec<Example> {
    let bucket = json!({"size": 1000, "one_time_burst": 10, "refill_time": 100});
    let limiter = json!({"bandwidth": bucket, "ops": bucket});
    let modifier = json!({"register": "ecx", "bitmap": "0b0x"});
    let leaf = json!({"leaf": "0x1", "subleaf": "0", "flags": 0, "modifiers": [modifier]});
    let msr = json!({"addr": "0x1a0", "bitmap": "0bx1"});
    vec![
        put(
            "/boot-source",
            json!({"kernel_image_path": "kernel", "initrd_path": "disk", "boot_args": "a"}),
        )
        .in_file("boot-source"),
        put(
            "/machine-config",
            json!({
                "vcpu_count": 1,
                "mem_size_mib": 4,
                "smt": false,
                "track_dirty_pages": true,
                "huge_pages": "None",
                "cpu_template": "None",
            }),
        )
        .in_file("machine-config"),
        patch(
            "/machine-config",
            json!({"vcpu_count": 2, "mem_size_mib": 8, "smt": true}),
        ),
        put(
            "/cpu-config",
            json!({"kvm_capabilities": ["!7"], "cpuid_modifiers": [leaf], "msr_modifiers": [msr]}),
        )
        .in_file("cpu-config"),
        put(
            "/logger",
            json!({"log_path": "log", "level": "Debug", "show_level": true, "module": "vmm"}),
        )
        .in_file("logger"),
        put(
            "/metrics",
            json!({"metrics_path": "metrics", "emit_id": true, "properties": {"a": "b"}}),
        )
        .in_file("metrics"),
        put(
            "/drives/a",
            json!({
                "drive_id": "a",
                "path_on_host": "disk",
                "is_root_device": true,
                "partuuid": "a",
                "is_read_only": false,
                "cache_type": "Writeback",
                "io_engine": "Sync",
                "rate_limiter": limiter,
            }),
        )
        .in_file("drives"),
        put(
            "/pmem/a",
            json!({"id": "a", "path_on_host": "disk", "root_device": false, "read_only": true}),
        )
        .in_file("pmem"),
        put(
            "/network-interfaces/a",
            json!({
                "iface_id": "a",
                "host_dev_name": "tap0",
                "guest_mac": "06:00:00:00:00:01",
                "mtu": 1500,
                "rx_rate_limiter": limiter,
            }),
        )
        .in_file("network-interfaces"),
        put(
            "/mmds/config",
            json!({"network_interfaces": ["a"], "version": "V2", "ipv4_address": "169.254.7.7"}),
        )
        .in_file("mmds-config"),
        put("/vsock", json!({"guest_cid": 3, "uds_path": "vsock"})).in_file("vsock"),
        put("/entropy", json!({"rate_limiter": limiter})).in_file("entropy"),
        put(
            "/balloon",
            json!({
                "amount_mib": 1,
                "deflate_on_oom": true,
                "stats_polling_interval_s": 1,
                "free_page_hinting": true,
                "free_page_reporting": true,
            }),
        )
        .in_file("balloon"),
        put(
            "/hotplug/memory",
            json!({"total_size_mib": 128, "block_size_mib": 2, "slot_size_mib": 128}),
        )
        .in_file("memory-hotplug"),
        put(
            "/serial",
            json!({"serial_out_path": "serial", "rate_limiter": bucket}),
        ),
        put("/mmds", json!({"a": {"b": "c", "d": [1]}})),
        put("/actions", json!({"action_type": "InstanceStart"})),
        patch("/mmds", json!({"a": {"b": null, "e": {"f": "g"}}})),
        patch(
            "/drives/a",
            json!({"drive_id": "a", "path_on_host": "disk", "rate_limiter": limiter}),
        ),
        patch("/pmem/a", json!({"id": "a", "rate_limiter": limiter})),
        patch(
            "/network-interfaces/a",
            json!({"iface_id": "a", "tx_rate_limiter": limiter}),
        ),
        patch("/balloon", json!({"amount_mib": 2})),
        patch(
            "/balloon/statistics",
            json!({"stats_polling_interval_s": 2}),
        ),
        patch(
            "/balloon/hinting/start",
            json!({"acknowledge_on_stop": true}),
        ),
        patch("/hotplug/memory", json!({"requested_size_mib": 2})),
        put("/actions", json!({"action_type": "FlushMetrics"})),
        put("/actions", json!({"action_type": "SendCtrlAltDel"})),
        patch("/vm", json!({"state": "Paused"})),
        put(
            "/snapshot/create",
            json!({"snapshot_path": "state", "mem_file_path": "memory", "snapshot_type": "Diff"}),
        ),
        patch("/vm", json!({"state": "Resumed"})),
        put(
            "/snapshot/load",
            json!({
                "snapshot_path": "state",
                "resume_vm": true,
                "clock_realtime": true,
                "mem_backend": {"backend_type": "File", "backend_path": "memory"},
                "huge_pages": "Snapshot",
                "network_overrides": [],
            }),
        ),
    ]
}
