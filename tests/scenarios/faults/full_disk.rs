//! A full disk under the cache, a share, persistent memory, the console and the log.

use std::fs;
use std::path::Path;

use vmm_testkit::api::json;
use vmm_testkit::namespace::isolated;
use vmm_testkit::{Process, assets, output, run_in, shell, tempdir};

use super::{busybox_layout, idle_monitor, shell_vm};
use crate::api::{BOOT_ARGS, root_drive, shell_disk};
use crate::run::Sandbox;

const FULL: &str = "No space left";

/// Runs `body` with a directory that has room for 4 MiB.
fn on_small_disk(body: impl FnOnce(&Path)) {
    assets::any_kernel();
    isolated(|| {
        let directory = tempdir().unwrap();
        output(shell(r#"mount -t tmpfs -o size=4M small "$1""#).arg(directory.path()));
        body(directory.path());
        output(shell(r#"umount -l "$1""#).arg(directory.path()));
    });
}

fn fill(directory: &Path) {
    run_in(directory, "! cat /dev/zero >>filler");
}

#[test]
fn a_run_says_that_its_cache_is_full_and_works_once_there_is_room() {
    let layout = busybox_layout();
    on_small_disk(|cache| {
        let run = |size: &str| {
            let script = r#"
                mount -o remount,size=$1 "$VMM_CACHE"
                exec "$vmm" run --mem 128M --image "$2:1" echo done"#;
            let sandbox = Sandbox::soft();
            let mut command = sandbox.on_host(script);
            command.env("VMM_CACHE", cache).arg(size).arg(&layout);
            Process::run(&mut command, "")
        };
        // First the image does not fit, and then the template does not.
        run("64K")
            .expect_status(125)
            .expect_stderr(FULL)
            .expect_stderr("image");
        run("8M").expect_status(125).expect_stderr(FULL);
        assert_eq!(run_in(cache, "ls run | cut -d- -f1"), "root\n");
        run("256M").expect_status(0).expect_stdout("done");
    });
}

#[test]
fn the_guest_hears_that_its_share_is_full() {
    on_small_disk(|directory| {
        let mut guest = Process::start(&mut shell_vm(directory, "--share .:/share:rw"));
        fill(directory);
        let refusal = guest.ask("echo first 2>&1 >/share/file");
        assert!(refusal.contains(FULL), "{refusal}");
        fs::remove_file(directory.join("filler")).unwrap();
        guest.ask("echo second >/share/file");
        assert_eq!(
            fs::read_to_string(directory.join("file")).unwrap(),
            "second\n"
        );
    });
}

#[test]
fn persistent_memory_has_its_room_from_the_start() {
    let kernel = assets::cloud_kernel();
    let root = shell_disk();
    on_small_disk(|directory| {
        let pmem = json!({"id": "p", "path_on_host": "pmem"});
        let file = directory.join("pmem");
        let resize = |size: u64| fs::File::create(&file).unwrap().set_len(size).unwrap();
        resize(2 << 20);
        let mut monitor = idle_monitor(directory);
        monitor.api.put("/pmem/p", &pmem);
        monitor.api.put("/drives/root", &root_drive(&root));
        let source = json!({"kernel_image_path": kernel, "boot_args": BOOT_ARGS});
        monitor.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": 256}));
        monitor.process.expect("ready");
        fill(directory);
        let guest = &mut monitor.process;
        guest.ask("until [ -b /dev/pmem0 ]; do sleep 0.1; done");
        guest.ask("yes | dd of=/dev/pmem0 bs=1M count=2 iflag=fullblock conv=fsync");
        assert!(fs::read(&file).unwrap() == b"y\n".repeat(1 << 20));
        drop(monitor);

        resize(8 << 20);
        let refusal = idle_monitor(directory).api.refusal("PUT", "/pmem/p", &pmem);
        assert!(refusal.contains(FULL), "{refusal}");
    });
}

#[test]
fn a_guest_outlives_a_full_disk_under_its_console_log_and_metrics() {
    on_small_disk(|directory| {
        let mut monitor = idle_monitor(directory);
        monitor.api.put_all(&[
            ("/logger", json!({"log_path": "log"})),
            ("/metrics", json!({"metrics_path": "metrics"})),
            ("/serial", json!({"serial_out_path": "console"})),
        ]);
        fill(directory);
        let source = json!({"kernel_image_path": assets::guest("multiboot", &[])});
        monitor.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": 16}));
        monitor.process.finish().expect_status(0);
        assert_eq!(run_in(directory, "cat console metrics"), "");
    });
}
