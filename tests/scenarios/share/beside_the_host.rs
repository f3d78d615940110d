//! The host uses a shared directory while the guest does.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use vmm_testkit::namespace::isolated;
use vmm_testkit::{Process, assets, run_in};

use super::shell_in;
use crate::run::{Sandbox, busybox_root};

/// A shell in the guest, which works in the share.
struct Both {
    guest: Process,
    share: PathBuf,
}

impl Both {
    fn on_host(&self, script: &str) -> String {
        run_in(&self.share, script).trim().into()
    }

    /// Has the guest run `script`, while the host does `step` again and again.
    fn race(&mut self, script: &str, mut step: impl FnMut(&Path) + Send) -> String {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) && self.share.exists() {
                    step(&self.share);
                    std::thread::sleep(Duration::from_micros(200));
                }
            });
            let ask = std::panic::AssertUnwindSafe(|| self.guest.ask(script));
            let answer = std::panic::catch_unwind(ask);
            is_over.store(true, Ordering::Relaxed);
            answer.unwrap()
        })
    }
}

#[test]
fn what_the_host_changes_meanwhile_loses_nothing() {
    let sandbox = Sandbox::soft();
    let share = sandbox.directory.path().join("share");
    fs::create_dir(&share).unwrap();
    let guest = shell_in(&sandbox, "--share share:/share:rw --workdir /share");
    let both = &mut Both { guest, share };
    check_appends(both);
    check_that_an_open_sees_changes(both);
    check_open_files_that_move(both);
    check_a_working_directory_that_moves(both);
    check_a_file_that_is_replaced_all_the_time(both);
}

fn check_appends(both: &mut Both) {
    both.guest.ask("exec 3>>log; echo guest >&3");
    both.on_host("echo host >>log");
    both.guest.ask("echo guest >&3; exec 3>&-");
    assert_eq!(both.on_host("cat log"), "guest\nhost\nguest");
    assert_eq!(both.guest.ask("cat log"), "guest\nhost\nguest");
    // BusyBox's `cat` uses `sendfile`, before which Linux does not ask for the size.
    both.guest.ask("echo guest >second");
    both.on_host("echo host >>second");
    assert_eq!(both.guest.ask("cat second"), "guest\nhost");

    // Lines of this length never cross the end of a page, where an old guest would split them.
    let path = both.share.join("busy");
    let mut log = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .unwrap();
    let mut hosts_lines = 0;
    let script = "for n in $(seq 500); do echo 'a guest'; done >>busy";
    both.race(script, |_| {
        log.write_all(b"my host\n").unwrap();
        hosts_lines += 1;
    });
    let lines = fs::read_to_string(path).unwrap();
    assert_eq!(lines.matches("a guest\n").count(), 500);
    assert_eq!(lines.matches("my host\n").count(), hosts_lines);
}

fn check_that_an_open_sees_changes(both: &mut Both) {
    for contents in ["short", "a good deal longer", "less"] {
        both.on_host(&format!("echo {contents} >note"));
        assert_eq!(both.guest.ask("cat note"), contents);
    }
    both.on_host("sleep 0.1");
    assert_eq!(both.guest.ask("cat note note"), "less\nless");
    both.on_host("touch -r note time; echo more >note; touch -r time note");
    assert_eq!(both.guest.ask("cat note"), "more");
    both.on_host("echo replaced >new; mv new note");
    assert_eq!(both.guest.ask("cat note"), "replaced");

    both.on_host("ln -s one link");
    assert_eq!(both.guest.ask("readlink link"), "one");
    both.on_host("rm link; ln -s two link");
    assert_eq!(both.guest.ask("sleep 1.1; readlink link"), "two");
}

fn check_open_files_that_move(both: &mut Both) {
    both.on_host("echo first >moves; echo second >goes");
    both.guest.ask("exec 3<moves 4<goes 5>>moves");
    both.on_host("mv moves moved; rm goes");
    let script = "echo more >&5; cat <&3; cat /proc/self/fd/3 /proc/self/fd/4; cat <&4";
    assert_eq!(
        both.guest.ask(script),
        "first\nmore\nfirst\nmore\nsecond\nsecond"
    );
}

fn check_a_working_directory_that_moves(both: &mut Both) {
    both.guest
        .ask("mkdir -p old/work far; cd old/work; echo one >one");
    both.on_host("mv old far/new; mkdir -p old/work");
    assert_eq!(both.guest.ask("echo two >two; cat one; cd /share"), "one");
    assert_eq!(both.on_host("ls far/new/work; ls old/work"), "one\ntwo");

    // A path goes by its names, though the guest has them cached.
    both.guest.ask("mkdir output; ls output");
    both.on_host("mv output earlier; mkdir output");
    both.guest.ask("echo >output/result");
    assert_eq!(both.on_host("ls earlier; ls output/*"), "output/result");
}

fn check_a_file_that_is_replaced_all_the_time(both: &mut Both) {
    both.on_host("echo whole >state");
    let script = "for n in $(seq 500); do read -r line <state && echo $line; done | uniq -c";
    let answer = both.race(script, |share| {
        fs::write(share.join("next"), "whole\n").unwrap();
        fs::rename(share.join("next"), share.join("state")).unwrap();
    });
    assert_eq!(answer, "500 whole");
}

#[test]
fn mounts_in_a_share_keep_their_files_apart() {
    assets::any_kernel();
    busybox_root();
    isolated(|| {
        let sandbox = Sandbox::soft();
        // Each new tmpfs counts its inodes from the start.
        let script = r#"
            mkdir -p share/a share/b share/c/again
            trap 'umount share/a share/b share/c/again' EXIT
            for name in a b; do
                mount -t tmpfs -o size=1m $name share/$name
                echo $name >share/$name/file
                ln share/$name/file share/$name/link
            done
            echo c >share/c/file
            mount --bind share/c share/c/again
            "$vmm" run --rootfs "$root" --share share:/s -- sh -ec '
                cp -a /s/a /s/b /tmp; cat /tmp/a/file /tmp/b/file /s/c/again/file
                stat -c %i /s/[ab]/* | uniq | wc -l
                stat -f -c %b /s/a'"#;
        Process::run(&mut sandbox.on_host(script), "")
            .expect_status(0)
            .expect_stdout("a\nb\nc\n2\n256\n");
    });
}
