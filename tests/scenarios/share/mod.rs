//! Shared directories, with Linux's virtiofs driver.

mod beside_the_host;
mod differential;
mod local;
mod random_program;

use std::fs;
use std::path::Path;

use vmm_testkit::net::{random_bytes, sha256};
use vmm_testkit::{Engine, Process, assets, on_both_engines, output, shell, tempdir};

use crate::linux::check_log_and_power_off;
use crate::run::Sandbox;
use crate::vmm;

on_both_engines!(the_host_sees_what_the_guest_did_and_no_more);

/// Everyday changes to a directory. Their outcome in the guest must be the same as on the host.
const WORK: &str = "
    mkdir -p a/b many; echo one >a/b/f; echo two >>a/b/f; ln a/b/f hard; ln -s a/b/f soft
    mkfifo pipe
    mv a c; cat c/b/f hard; rm c/b/f; cat hard; echo three >g; mv g hard; cat hard
    readlink soft
    echo 0123456789 >t; truncate -s 4 t; chmod 751 t; touch -d '2001-02-03 04:05:06' t; stat -c %Y t
    exec 3<>gone; rm gone; echo still >&3; stat -L -c '%h %s' /proc/self/fd/3; exec 3>&-
    i=0; while [ $i -lt 300 ]; do : >many/file-with-a-long-name-$i; i=$((i+1)); done
    ls many | wc -l
    rmdir many 2>/dev/null || rm -r many; cp big copy; sha256sum copy
    find . | sort | xargs stat -c '%n %F %a'; cat t";

fn the_host_sees_what_the_guest_did_and_no_more(engine: Engine) {
    let kernel = assets::cloud_kernel();
    engine.host(|| {
        for transport in [None, Some("--enable-pci")] {
            let directory = tempdir().unwrap();
            let directory = directory.path();
            let prepare = "mkdir rw ro reference; echo secret >secret; echo fixed >ro/f
                ln -s ../secret ro/up; ln -s $PWD/secret ro/absolute";
            on_host(directory, prepare);
            let big = random_bytes(3 << 20);
            fs::write(directory.join("rw/big"), &big).unwrap();
            fs::write(directory.join("reference/big"), &big).unwrap();

            let mut command = vmm(engine, &kernel);
            command.args(["--share", "rw:/work/deep:rw", "--share", "ro:/ro"]);
            let mut guest = Process::start(command.args(transport).current_dir(directory));
            guest.ask("");
            check_everyday_work(&mut guest, directory, &big);
            check_what_is_refused(&mut guest, directory);
            check_log_and_power_off(guest);
        }
    });
}

/// BusyBox's shell under `vmm run`, with its errors in its output.
fn shell_in(sandbox: &Sandbox, flags: &str) -> Process {
    let run = format!(r#"exec "$vmm" run --rootfs "$root" {flags} -- sh"#);
    let mut guest = Process::start(&mut sandbox.on_host(&run));
    guest.ask("exec 2>&1");
    guest
}

/// Runs a script with the guest's own tools, umask and time zone.
fn on_host(directory: &Path, script: &str) -> String {
    let mut command = shell(r#"umask 022; TZ=UTC busybox sh -c "$1""#);
    command.arg(script).current_dir(directory);
    output(&mut command).trim().into()
}

fn check_everyday_work(guest: &mut Process, directory: &Path, big: &[u8]) {
    let in_guest = guest.ask(&format!("cd /work/deep{WORK}"));
    assert_eq!(in_guest, on_host(directory, &format!("cd reference{WORK}")));

    let listing =
        "find . | sort | xargs stat -c '%n %F %a'; cat hard t; stat -c %Y t; sha256sum <copy";
    let seen = on_host(&directory.join("rw"), listing);
    assert_eq!(seen, on_host(&directory.join("reference"), listing));
    assert!(seen.ends_with(&sha256(big)), "{seen}");

    on_host(directory, "echo changed >rw/hard");
    assert_eq!(guest.ask("sleep 2; cat hard"), "changed");
}

fn check_what_is_refused(guest: &mut Process, directory: &Path) {
    let answer = guest.ask("chmod 6755 t; mknod null c 1 3 2>&1");
    assert!(answer.contains("not permitted"), "{answer}");
    assert_eq!(on_host(directory, "stat -c %a rw/t"), "755");

    let attempts = "mount -o remount,rw /ro; cd /ro; cat f up absolute ../secret
        echo x >f; rm f; mkdir d; chmod 0 f; ln f g";
    let answers = guest.ask(&format!("({attempts}) 2>&1"));
    assert_eq!(answers.matches("fixed").count(), 1, "{answers}");
    assert_eq!(answers.matches("No such file").count(), 3, "{answers}");
    assert_eq!(answers.matches("Read-only").count(), 5, "{answers}");
    let left = on_host(directory, "ls ro; cat ro/f");
    assert_eq!(left, "absolute\nf\nup\nfixed");
}
