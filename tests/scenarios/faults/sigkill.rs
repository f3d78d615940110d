//! SIGKILL in the middle of writes and pulls.

use std::fs;

use vmm_testkit::namespace::isolated;
use vmm_testkit::{Process, assets, output, tempdir};

use super::{busybox_layout, shell_vm};
use crate::run::{REGISTRY, Sandbox};

#[test]
fn every_write_that_the_guest_saw_finish_is_on_the_disk_or_in_the_share() {
    let directory = tempdir().unwrap();
    let file = |name: &str| directory.path().join(name);
    let disk = fs::File::create(file("disk")).unwrap();
    disk.set_len(64 << 20).unwrap();
    let flags = "--disk disk --share .:/share:rw --cpus 2";
    let mut guest = Process::start(&mut shell_vm(directory.path(), flags));
    guest.send(
        r#"keep() {
            n=0
            while printf '%0512d' $n | dd of=$1 seek=$n conv=notrunc,fsync 2>/dev/null; do
                echo "$2 $n."; n=$((n + 1))
            done
        }
        keep /dev/vda disk & keep /share/file file
        "#,
    );
    // The writers race, so either may be the first to get there.
    if !guest.expect("disk 20.").contains("file 20.") {
        guest.expect("file 20.");
    }
    let finished = guest.kill();
    assert_eq!(finished.signal, Some(libc::SIGKILL));
    for name in ["disk", "file"] {
        let number_at_the_start = |text: &str| text.split_once('.')?.0.trim().parse::<u32>().ok();
        let reports = finished.stdout.split(name);
        let last = reports.filter_map(number_at_the_start).max().unwrap();
        assert!(last >= 20, "{name}");
        let expected: String = (0..=last).map(|number| format!("{number:0512}")).collect();
        let found = fs::read(file(name)).unwrap();
        assert!(found.starts_with(expected.as_bytes()), "{name}");
    }
}

/// A pull links in the manifest, the tag, the configuration, the layer and the root, and writes the
/// last two in pieces.
#[test]
fn a_pull_that_is_killed_at_any_step_leaves_only_whole_entries() {
    let layout = busybox_layout();
    assets::any_kernel();
    let script = r#"
        serve 127.0.0.1:5000
        push "$1:1" 127.0.0.1:5000/tools
        export DOCKER_CONFIG=.; unset REGISTRY_AUTH_FILE XDG_RUNTIME_DIR
        login 127.0.0.1:5000 >config.json
        run() { "$@" "$vmm" run --mem 128M --image 127.0.0.1:5000/tools cat /bin/busybox; }
        entries() { find cache/run -type f ! -name '.*' ! -name 'template-*' "$@"; }
        run >/dev/null
        entries -printf '%f %s\n' >whole
        for step in linkat:when=1 linkat:when=2 linkat:when=3 write:when=20 \
            linkat:when=4 fdatasync:when=5; do
            entries -delete
            run strace -o /dev/null -e inject=$step:signal=KILL >/dev/null 2>&1 ||
                echo $? $(entries | wc -l)
            entries -printf '%f %s\n' | grep -vxFf whole || :
            run | cmp - "$root/bin/busybox"
        done"#;
    isolated(|| {
        let sandbox = Sandbox::soft();
        let printed = output(sandbox.on_host(&format!("{REGISTRY}{script}")).arg(&layout));
        assert_eq!(printed, "137 0\n137 1\n137 2\n137 3\n137 3\n137 4\n");
    });
}
