//! What a command of `vmm run` finds around it. The expected values are those of `docker run`.

use vmm_testkit::output;

use crate::run::Sandbox;

/// Shell functions for a script on the host. `fresh` makes `own`, a root with BusyBox alone, and
/// `run SCRIPT [FLAG]...` runs a script in it.
const OWN_ROOT: &str = r#"
    fresh() { rm -rf own; mkdir own; cp -a "$root/bin" own; }
    run() { script=$1; shift; "$vmm" run --timeout 5m --rootfs own "$@" -- sh -ec "$script"; }
"#;

fn on_own_root(sandbox: &Sandbox, script: &str) -> String {
    output(&mut sandbox.on_host(&format!("{OWN_ROOT}{script}")))
}

/// The ways in which a root can have, or lack, the file `etc/$name`.
const SHAPES: [&str; 8] = [
    ":",
    "touch own/etc",
    "ln -s nowhere own/etc",
    "mkdir own/etc; touch own/etc/$name",
    "mkdir own/etc; ln -s ../run/absent/$name own/etc",
    "mkdir own/etc; ln -s /dev/zero own/etc/$name",
    "mkdir own/etc; mkfifo own/etc/$name",
    "mkdir own/config; ln -s config own/etc; echo stale >own/etc/$name; chmod 600 own/etc/$name",
];

#[test]
fn the_machines_names_resolve_whatever_the_root_has_in_etc() {
    let sandbox = Sandbox::soft();
    for shape in SHAPES {
        let script = format!(
            r#"fresh; name=hosts; {shape}
            run 'hostname -i; hostname -f; cat /etc/hostname; echo $HOSTNAME
                ping -c1 localhost >/dev/null; readlink /etc/mtab'"#
        );
        let printed = on_own_root(&sandbox, &script);
        assert_eq!(
            printed, "127.0.0.1\nvmm\nvmm\nvmm\n/proc/mounts\n",
            "{shape}"
        );
    }
}

#[test]
fn a_network_brings_a_resolver_whatever_the_root_has_in_etc() {
    let sandbox = Sandbox::soft();
    for shape in SHAPES {
        let script = format!(
            r#"fresh; name=resolv.conf; {shape}
            run 'grep -m1 -e nameserver -e stale /etc/resolv.conf; hostname -i' --net user -u 7"#
        );
        let printed = on_own_root(&sandbox, &script);
        assert_eq!(printed, "nameserver 10.0.2.3\n10.0.2.15\n", "{shape}");
    }
}

#[test]
fn the_roots_own_hosts_add_names_and_override_none() {
    let script = r#"
        fresh; mkdir own/etc
        printf '192.0.2.1 vmm\n127.0.0.9 database' >own/etc/hosts
        run 'hostname -i | cut -d" " -f1; ping -c1 database | head -n1 | cut -d" " -f3'"#;
    let printed = on_own_root(&Sandbox::soft(), script);
    assert_eq!(printed, "127.0.0.1\n(127.0.0.9):\n");
}

#[test]
fn the_kernels_filesystems_are_mounted_whatever_the_root_has_there() {
    let script = r#"
        fresh; touch own/proc; ln -s nowhere own/sys; ln -s bin own/dev
        run 'for place in /proc /sys /dev/pts /dev/shm /dev/mqueue; do
                grep " $place " /proc/mounts | cut -d" " -f3
            done
            stat -c %a /tmp /dev/shm /dev/mqueue'"#;
    let printed = on_own_root(&Sandbox::soft(), script);
    let expected = "proc\nsysfs\ndevpts\ntmpfs\nmqueue\n1777\n1777\n1777\n";
    assert_eq!(printed, expected);
}

#[test]
fn a_user_may_do_what_one_may_in_a_container() {
    let program = r#"python3 -c '
import os, resource, socket, stat
print(*resource.getrlimit(resource.RLIMIT_NOFILE), *resource.getrlimit(resource.RLIMIT_NPROC))
print(len([os.open("/dev/null", os.O_RDONLY) for _ in range(70_000)]))
print(socket.create_server((socket.gethostname(), 80)).getsockname())
socket.socket(socket.AF_INET, socket.SOCK_DGRAM, socket.IPPROTO_ICMP)
os.open("/dev/fuse", os.O_RDWR)
terminal = os.fstat(os.openpty()[1])
print(stat.filemode(terminal.st_mode), terminal.st_uid, terminal.st_gid, oct(os.umask(0)))'"#;
    let finished = Sandbox::soft().with_hosts_programs("-u 1000 --mem 256M", program);
    let expected = "1048576 1048576 -1 -1\n70000\n('127.0.0.1', 80)\ncrw--w---- 1000 5 0o22\n";
    assert_eq!(finished.expect_status(0).stdout, expected);
}

#[test]
fn a_user_is_in_its_own_group_and_in_those_that_list_it() {
    let script = r#"
        fresh; mkdir own/etc
        printf '%s\n' root:x:0:0::/root: ann:x:1000:100::/home/ann: >own/etc/passwd
        printf '%s\n' root:x:0:root wheel:x:10:root users:x:100:ann staff:x:50:ann >own/etc/group
        for user in 0 ann 1000 ann: ann:wheel :staff 7 7:8; do
            run 'echo $(id -u) $(id -g) $(grep Groups /proc/self/status) $HOME' -u $user
        done"#;
    let expected = "\
        0 0 Groups: 0 10 /root\n\
        1000 100 Groups: 50 100 /home/ann\n\
        1000 100 Groups: 50 100 /home/ann\n\
        1000 100 Groups: 50 100 /home/ann\n\
        1000 10 Groups: 10 /home/ann\n\
        0 50 Groups: 50 /root\n\
        7 0 Groups: 0 /\n\
        7 8 Groups: 8 /\n";
    assert_eq!(on_own_root(&Sandbox::soft(), script), expected);
}

#[test]
fn an_images_volumes_are_directories() {
    let script = r#"
        tar -cf root.tar -C "$root" .
        umoci init --layout layout; umoci new --image layout:1
        umoci raw add-layer --image layout:1 root.tar
        umoci config --image layout:1 --config.volume /var/lib/data --config.volume /etc
        "$vmm" run --image ./layout:1 -- stat -c '%F %a' /var/lib/data /etc/passwd"#;
    let printed = output(&mut Sandbox::soft().on_host(script));
    assert_eq!(printed, "directory 755\nregular file 644\n");
}
