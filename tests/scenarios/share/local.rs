//! What programs expect of a local filesystem.

use std::fs;
use std::os::unix::fs::MetadataExt;

use vmm_testkit::namespace::isolated;
use vmm_testkit::{Process, assets, run_in};

use crate::run::{Sandbox, busybox_root};

fn with_empty_share() -> Sandbox {
    let sandbox = Sandbox::soft();
    fs::create_dir(sandbox.directory.path().join("share")).unwrap();
    sandbox
}

const IN_THE_SHARE: &str = "--share share:/share:rw --workdir /share";

#[test]
fn corners_behave_as_on_the_host() {
    let script = r#"
        exec 2>&1; export LC_ALL=C; top=$PWD
        mkfifo pipe; exec 3<>pipe; rm pipe; stat -L -c '%F %h' /proc/self/fd/3
        mkfifo kept; exec 4<>kept; ln kept lost; rm lost; sleep 1.1; stat -c '%F %h' - <&4
        mkdir gone; cd gone; rmdir ../gone; ls -A; stat -c %F .; cd "$top"
        (umask 0; mkdir open; : >open/file; stat -c %a open open/file)
        truncate -s 64M sparse; echo data >>sparse; cp sparse copy; cmp sparse copy; du -m copy
        name=$(printf %0200d 0)
        python3 -Sc "if 1:
            import os
            for _ in range(30): os.mkdir('$name'); os.chdir('$name')
            open('deep', 'w').write('deep\n'); print(open('deep').read())
            sparse = os.open('$top/sparse', os.O_RDONLY)
            print(os.lseek(sparse, 0, os.SEEK_DATA))"
        rm -r "$name"; ls"#;
    let sandbox = with_empty_share();
    let expected = run_in(&sandbox.directory, &format!("mkdir own; cd own{script}"));
    let finished = sandbox.with_hosts_programs(IN_THE_SHARE, script);
    assert_eq!(finished.expect_status(0).stdout, expected);
}

#[test]
fn what_a_process_that_is_left_behind_has_written_to_a_mapping_arrives() {
    const SIZE: usize = 8 << 20;
    let script = format!(
        r#"exec python3 -Sc "if 1:
            import mmap, os, signal
            reader, writer = os.pipe()
            if os.fork() == 0:
                os.closerange(0, 3)
                file = os.open('mapped', os.O_CREAT | os.O_RDWR)
                os.ftruncate(file, {SIZE})
                mapping = mmap.mmap(file, {SIZE})
                mapping[:] = bytes([1]) * {SIZE}
                os.write(writer, b'.')
                signal.pause()
            os.read(reader, 1)""#
    );
    let sandbox = with_empty_share();
    let finished = sandbox.with_hosts_programs(&format!("--cpus 2 {IN_THE_SHARE}"), &script);
    finished.expect_status(0);
    let bytes = fs::read(sandbox.directory.path().join("share/mapped")).unwrap();
    assert_eq!(bytes.iter().filter(|&&byte| byte == 1).count(), SIZE);
}

#[test]
fn single_files_are_shared_and_a_named_user_owns_every_share() {
    let sandbox = with_empty_share();
    let prepare = "echo bob:x:1234:99::/:/bin/sh >passwd; echo host >log; git init -q share";
    run_in(&sandbox.directory, prepare);
    let flags = format!(
        "--user bob --share passwd:/etc/passwd --share log:/new/place/log:rw {IN_THE_SHARE}"
    );
    let script = "stat -c '%U %g' . /new/place/log; echo guest >>/new/place/log; ls /new/place
        echo text >file; git add file; git status --short
        echo 2>/dev/null >>/etc/passwd || echo refused";
    let finished = sandbox.with_hosts_programs(&flags, script);
    assert_eq!(
        finished.expect_status(0).stdout,
        "bob 99\nbob 99\nlog\nA  file\nrefused\n"
    );
    assert_eq!(run_in(&sandbox.directory, "cat log"), "host\nguest\n");
    let owner = |name| {
        sandbox
            .directory
            .path()
            .join(name)
            .metadata()
            .unwrap()
            .uid()
    };
    assert_eq!(owner("share/file"), owner("share"));
}

/// A user namespace with one user stands for a monitor without privileges.
#[test]
fn owners_last_though_the_monitor_may_not_give_files_away() {
    assets::any_kernel();
    busybox_root();
    isolated(|| {
        let script = r#"
            run() {
                unshare --map-root-user "$vmm" run --rootfs "$root" --share share:/s:rw -w /s \
                    -- sh -ec "$1"
            }
            run 'mkdir home; ln -s home link; chown -h ann:users home link
                su ann -c "echo >home/own; echo 2>/dev/null >denied || echo refused"
                sleep 1.1; stat -c "%n %u:%g" home link home/own'
            run 'stat -c "%n %u:%g" home/own; chown 0:0 home; stat -c "%n %u:%g" home'
            stat -c %u share/home share/home/own"#;
        let expected = "refused\nhome 1000:100\nlink 1000:100\nhome/own 1000:100\n\
            home/own 1000:100\nhome 0:0\n0\n0\n";
        let finished = Process::run(&mut with_empty_share().on_host(script), "");
        assert_eq!(finished.expect_status(0).stdout, expected);
    });
}

#[test]
fn nothing_that_the_guest_sets_gives_privileges_on_the_host() {
    let sandbox = with_empty_share();
    let prepare =
        "cd share; for name in appended emptied cut; do echo >$name; chmod 6755 $name; done
        : >file; setfattr -n user.host -v 1 file";
    run_in(&sandbox.directory, prepare);
    let script = "echo >>appended; : >emptied; truncate -s 9 cut
        setfattr -n user.guest -v 2 file; setfattr -n trusted.guest -v 3 file
        setcap cap_sys_admin=ep file; getcap file; getfattr -m - file | sort";
    let finished = sandbox.with_hosts_programs(IN_THE_SHARE, script);
    assert_eq!(
        finished.expect_status(0).stdout.trim(),
        "file cap_sys_admin=ep\n\n# file: file\nsecurity.capability\ntrusted.guest\nuser.guest\nuser.host"
    );
    let look = "cd share; stat -c %a appended emptied cut; getcap file
        getfattr -m '^trusted' file; getfattr --only-values -n user.guest file";
    assert_eq!(run_in(&sandbox.directory, look), "755\n755\n755\n2");
}
