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
    fs::File::create(file("disk"))
        .unwrap()
        .set_len(64 << 20)
        .unwrap();
    let mut guest = Process::start(&mut shell_vm(
        directory.path(),
        "--disk disk --share .:/share:rw --cpus 2",
    ));
    guest.send(
        r#"keep() { n=0; while printf '%0512d' $n | dd of=$1 seek=$n conv=notrunc,fsync 2>/dev/null; do echo "$2 $n."; n=$((n + 1)); done; }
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
        let numbers = finished
            .stdout
            .split(name)
            .filter_map(|rest| rest.split_once('.')?.0.trim().parse().ok());
        let expected: String = (0..=numbers.max().unwrap())
            .map(|number: u32| format!("{number:0512}"))
            .collect();
        assert!(
            expected.len() > 20 * 512
                && fs::read(file(name))
                    .unwrap()
                    .starts_with(expected.as_bytes()),
            "{name}"
        );
    }
}

/// A pull links in the manifest, the tag, the configuration, the layer and the root, and writes the last two in pieces.
#[test]
fn a_pull_that_is_killed_at_any_step_leaves_only_whole_entries() {
    let (layout, _) = (busybox_layout(), assets::any_kernel());
    let script = r#"
        serve 127.0.0.1:5000
        push "$1:1" 127.0.0.1:5000/tools
        export DOCKER_CONFIG=.; unset REGISTRY_AUTH_FILE XDG_RUNTIME_DIR
        echo "{\"auths\": {\"127.0.0.1:5000\": {\"auth\": \"$(printf ann:secret | base64)\"}}}" >config.json
        run() { "$@" "$vmm" run --mem 128M --image 127.0.0.1:5000/tools cat /bin/busybox; }
        entries() { find cache/run -type f ! -name '.*' ! -name 'template-*' "$@"; }
        run >/dev/null
        entries -printf '%f %s\n' >whole
        for step in linkat:when=1 linkat:when=2 linkat:when=3 write:when=20 linkat:when=4 fdatasync:when=5; do
            entries -delete
            run strace -o /dev/null -e inject=$step:signal=KILL >/dev/null 2>&1 || echo $? $(entries | wc -l)
            entries -printf '%f %s\n' | grep -vxFf whole || :
            run | cmp - "$root/bin/busybox"
        done"#;
    isolated(|| {
        let printed = output(
            Sandbox::soft()
                .on_host(&format!("{REGISTRY}{script}"))
                .arg(&layout),
        );
        assert_eq!(printed, "137 0\n137 1\n137 2\n137 3\n137 3\n137 4\n");
    });
}
