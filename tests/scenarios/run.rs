//! `vmm run`.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use vmm::sandbox::{self, ExitStatus, Root};
use vmm_testkit::{
    Engine, Finished, Process, TempDir, assets, namespace, on_both_engines, output, run_in, shell,
    tempdir,
};

use crate::program;

on_both_engines!(
    behaves_as_a_local_command,
    hostile_commands_end_in_time,
    runs_python_from_a_registry
);

/// A directory with BusyBox and two users.
pub fn busybox_root() -> PathBuf {
    let script = r#"
        mkdir -p root/bin root/etc
        cp "$(command -v busybox)" root/bin
        for name in $(busybox --list); do
            [ -e "root/bin/$name" ] || ln -s busybox "root/bin/$name"
        done
        printf 'root:x:0:0::/root:/bin/sh\nann:x:1000:100::/home/ann:/bin/sh\n' >root/etc/passwd
        printf 'users:x:100:\nstaff:x:50:bob,ann\n' >root/etc/group
        chmod -R a+rX root
        mke2fs -q -t ext4 -d root root.ext4 16M"#;
    assets::cached("busybox-root", script, &[]).join("root")
}

/// A directory to work in, with a cache and a place for temporary files of its own.
pub struct Sandbox {
    pub directory: TempDir,
    engine: Engine,
    kernel: PathBuf,
}

impl Sandbox {
    pub fn new(engine: Engine, kernel: &Path) -> Self {
        Self {
            directory: tempdir().unwrap(),
            engine,
            kernel: kernel.into(),
        }
    }

    pub fn soft() -> Self {
        Self::new(Engine::Soft, &assets::any_kernel())
    }

    fn prepare(&self, command: &mut Command) {
        command.current_dir(&self.directory);
        command.env("TMPDIR", self.directory.path());
        command.env("VMM_CACHE", "cache");
        command.env("VMM_ACCEL", self.engine.accel());
        command.env("VMM_KERNEL", &self.kernel);
    }

    /// `vmm run` with the BusyBox root, to which flags can be added.
    fn run(&self) -> Command {
        let mut command = program();
        self.prepare(&mut command);
        command.args(["run", "--rootfs"]).arg(busybox_root());
        command
    }

    /// The same with these flags, up to the command.
    fn command(&self, flags: &str) -> Command {
        let mut command = self.run();
        command.args(flags.split_whitespace()).arg("--");
        command
    }

    pub fn script(&self, flags: &str, script: &str) -> Finished {
        Process::run(self.command(flags).args(["sh", "-c", script]), "")
    }

    /// A script of the host, in which `$vmm` is the program and `$root` the BusyBox root.
    pub fn on_host(&self, script: &str) -> Command {
        let mut command = shell(script);
        self.prepare(&mut command);
        command.env("vmm", program().get_program());
        command.env("root", busybox_root());
        command
    }

    /// A script that runs with the host's `/usr` as its own.
    pub fn with_hosts_programs(&self, flags: &str, script: &str) -> Finished {
        let setup = "mkdir bare; for name in bin sbin lib lib64; do ln -s usr/$name bare; done";
        let run = format!(
            r#"{setup}; exec "$vmm" run --rootfs bare --share /usr:/usr {flags} -- sh -ec "$1""#
        );
        Process::run(self.on_host(&run).arg(script), "")
    }
}

fn behaves_as_a_local_command(engine: Engine) {
    let kernel = assets::any_kernel();
    busybox_root();
    engine.host(|| {
        let sandbox = Sandbox::new(engine, &kernel);
        check_arguments_variables_and_streams(&sandbox);
        check_identity(&sandbox);
        check_statuses(&sandbox);
        check_streaming_and_signals(&sandbox);
    });
}

fn check_arguments_variables_and_streams(sandbox: &Sandbox) {
    let long = "x".repeat(100_000);
    let odd = ["", "a b", "$HOME;'\"\\", "line\nfeed", "--", "é", &long];
    let script =
        r#"cat; printf '[%s]' "$@" "$A" "$PASSED" "$SECRET"; printf error >/dev/stderr; exit 7"#;
    let mut command = sandbox.run();
    command.args(["-e", "A= a=b\n", "-e", "PASSED"]);
    command.env("PASSED", "on").env("SECRET", "kept");
    command.args(["--", "sh", "-c", script, "sh"]).args(odd);
    let finished = Process::run(&mut command, "input");

    let words = odd.iter().chain(&[" a=b\n", "on", ""]);
    let printed: String = words.map(|word| format!("[{word}]")).collect();
    finished.expect_status(7);
    assert!(finished.stdout == format!("input{printed}"), "{finished}");
    assert_eq!(finished.stderr, "error");
}

fn check_identity(sandbox: &Sandbox) {
    let flags = "--user ann --workdir /new/place --cpus 2";
    let expected =
        "uid=1000(ann) gid=100(users) groups=50(staff),100(users)\n/home/ann /new/place\n2\n";
    let finished = sandbox.script(flags, "id; echo $HOME $PWD; nproc");
    finished.expect_stdout(expected);
}

fn check_statuses(sandbox: &Sandbox) {
    let signalled = sandbox.script("", "kill -USR1 $$");
    signalled.expect_status(128 + libc::SIGUSR1);
    let with_a_child = sandbox.script("", "sleep 1000 & echo left");
    with_a_child.expect_status(0).expect_stdout("left");
    sandbox
        .script("--user nobody", "")
        .expect_status(125)
        .expect_stderr("do not have nobody");
    for (program, status) in [
        ("/etc/passwd", 126),
        ("/bin", 126),
        ("missing", 127),
        ("/bin/sh/below", 127),
    ] {
        let finished = Process::run(sandbox.command("").arg(program), "");
        finished.expect_status(status).expect_stderr(program);
    }
}

fn check_streaming_and_signals(sandbox: &Sandbox) {
    let script =
        "trap 'echo caught; exit 3' TERM; echo ready; read line; echo $line; sleep 1000 & wait";
    let mut running = Process::start(sandbox.command("").args(["sh", "-c", script]));
    running.expect("ready");
    running.send("ping\n");
    running.expect("ping");
    running.terminate();
    running.finish().expect_status(3).expect_stdout("caught");

    let closed_pipe = r#"
        { "$vmm" run --rootfs "$root" yes || echo $? >status; } | head -1
        cat status"#;
    assert_eq!(output(&mut sandbox.on_host(closed_pipe)), "y\n141\n");
}

fn hostile_commands_end_in_time(engine: Engine) {
    let kernel = assets::any_kernel();
    busybox_root();
    engine.host(|| {
        let sandbox = Sandbox::new(engine, &kernel);
        let run = |flags: &str, script| sandbox.script(&format!("--mem 128M {flags}"), script);
        run("--timeout 1s", "trap '' TERM; while :; do :; done").expect_status(124);
        // Either the time runs out, or the memory does and the kernel picks the shell.
        let bomb = run(
            "--timeout 3s",
            "bomb() { bomb | bomb & }; bomb 2>/dev/null; while :; do :; done",
        );
        assert!(matches!(bomb.code, Some(124 | 137)), "{bomb}");
        run("", "exec tail /dev/zero").expect_status(137);
        run("", "reboot -f")
            .expect_status(125)
            .expect_stderr("the guest shut itself down");
        let panic = run("", "echo 1 >/proc/sys/vm/panic_on_oom; exec tail /dev/zero");
        panic.expect_status(125).expect_stderr("kernel panicked");
        assert_eq!(panic.stdout, "");

        let mut command = sandbox.command("--mem 128M --timeout 1s");
        command.stdin(Stdio::null()).stdout(Stdio::piped());
        let mut unread = command.arg("yes").spawn().unwrap();
        assert_eq!(unread.wait().unwrap().code(), Some(124));
        let list = "find . ! -type d ! -name .template ! -name .root | cut -c-16 | sort";
        let left = run_in(&sandbox.directory, list);
        assert_eq!(
            left,
            "./cache/run/root\n./cache/run/temp\n./cache/run/temp\n"
        );
    });
}

#[test]
fn our_own_failures_have_status_125() {
    let sandbox = Sandbox::soft();
    for (flags, message) in [
        ("--rootfs missing true", "root missing"),
        ("--image ./missing true", "image ./missing"),
        ("--rootfs $root --timeout soon true", "soon"),
        (
            "--rootfs $root --kernel $root/etc/passwd true",
            "etc/passwd",
        ),
        (
            "--rootfs $root --max-image-size 1M true",
            "--max-image-size",
        ),
        ("--rootfs $root --share missing:/a true", "missing"),
        (
            "--rootfs $root --share .:/etc/passwd true",
            "cannot mount a share",
        ),
        ("--rootfs $root/etc/passwd true", "cannot mount the root"),
        ("--rootfs $root", "no command"),
        ("true", "--rootfs"),
    ] {
        Process::run(&mut sandbox.on_host(&format!("$vmm run {flags}")), "")
            .expect_status(125)
            .expect_stderr(message);
    }
}

#[test]
fn directories_of_the_root_can_be_renamed_and_removed() {
    let script = "mv /etc /moved && cat /moved/group && rm -r /moved && mkdir /etc && ls -A /etc";
    assert_eq!(
        Sandbox::soft().script("", script).expect_status(0).stdout,
        "users:x:100:\nstaff:x:50:bob,ann\n"
    );
}

#[test]
fn an_installed_program_finds_the_kernel_that_came_with_it() {
    let script = r#"
        mkdir -p usr/bin usr/lib/vmm
        cp "$vmm" usr/bin/vmm; cp "$VMM_KERNEL" usr/lib/vmm/bzImage; ln -s usr/bin/vmm link
        ln -s "$(dirname "$VMM_KERNEL")/lib/modules" usr/lib
        unset VMM_KERNEL
        ./link doctor | grep -c "$(pwd -P)/usr/lib/vmm/bzImage"
        release=$(./link run --rootfs "$root" uname -r)
        grep -qaF "$release (" usr/lib/vmm/bzImage && echo "$release" | cut -c-2"#;
    assert_eq!(output(&mut Sandbox::soft().on_host(script)), "1\n6.\n");
}

#[test]
fn a_hundred_mebibytes_pass_through_cat_unchanged() {
    let script = r#"
        head -c 100M /dev/urandom >in
        "$vmm" run --rootfs "$root" cat <in >out
        cmp in out; wc -c <out"#;
    assert_eq!(output(&mut Sandbox::soft().on_host(script)), "104857600\n");
}

/// The cloud kernel has no VMGenID driver, and its drivers are modules.
#[test]
fn runs_share_nothing_but_a_template_that_is_mended_when_damaged() {
    check_that_runs_share_nothing(&assets::cloud_kernel());
}

#[test]
fn runs_share_nothing_on_the_small_kernel_either() {
    if assets::skips_small_kernel() {
        return;
    }
    check_that_runs_share_nothing(&assets::small_kernel().join("bzImage"));
}

/// Has a run leave its marks, and checks its clock. Returns the random bytes that it has drawn.
fn leave_marks(sandbox: &Sandbox) -> String {
    let script = "ls /mark /tmp/mark; touch /mark /tmp/mark; rm /bin/ls
        od -An -N16 -tx8 /dev/urandom; date +%s";
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let before = now();
    let finished = sandbox.script("", script);
    let after = now();
    let lines: Vec<_> = finished.expect_status(0).stdout.lines().collect();
    let [random, time] = lines[..] else {
        panic!("{finished}")
    };
    let time = time.parse().unwrap();
    assert!((before..=after).contains(&time), "{finished}");
    random.into()
}

fn check_that_runs_share_nothing(kernel: &Path) {
    let sandbox = Sandbox::new(Engine::Soft, kernel);
    let inodes = || run_in(&sandbox.directory, "ls -i cache/run");
    let first = leave_marks(&sandbox);
    let made = inodes();
    std::thread::sleep(Duration::from_secs(2));
    assert_ne!(leave_marks(&sandbox), first);
    assert_eq!(inodes(), made);

    for entry in fs::read_dir(sandbox.directory.path().join("cache/run")).unwrap() {
        let path = entry.unwrap().path();
        let file = fs::File::options().write(true).open(path).unwrap();
        file.write_all_at(&[7; 4096], 1024).unwrap();
    }
    assert_ne!(leave_marks(&sandbox), first);

    let disk = busybox_root().with_extension("ext4");
    let script = r#"
        cp "$1" disk
        "$vmm" run --rootfs disk sh -c 'echo new >/etc/passwd; cat /etc/passwd'
        cmp "$1" disk"#;
    assert_eq!(output(sandbox.on_host(script).arg(disk)), "new\n");
}

#[test]
fn two_hundred_runs_twenty_at_a_time_each_return_their_own_output() {
    let script = r#"
        seq 200 | xargs -P20 -I{} sh -c 'echo {} $(echo {} | "$vmm" run --rootfs "$root" cat)' |
            sort -n"#;
    let expected: String = (1..=200)
        .map(|number| format!("{number} {number}\n"))
        .collect();
    assert_eq!(output(&mut Sandbox::soft().on_host(script)), expected);
}

#[test]
fn a_terminal_follows_the_windows_size_and_takes_ctrl_c() {
    let script = r#"
        tmux() { command tmux -S socket -f /dev/null "$@"; }
        await() {
            for _ in $(seq 3000); do tmux capture-pane -p | grep -q "$1" && return; sleep 0.1; done
            false
        }
        trap 'tmux capture-pane -p >&2; tmux kill-server' EXIT
        guest='trap "stty size" WINCH; stty size; while :; do sleep 0.1; done'
        tmux new -d -x 91 -y 31 "stty -g >before; $vmm run -t --rootfs $root sh -c '$guest'
            s=\$?; stty -g >after; echo status \$s; read x"
        await '31 91'
        tmux resize-window -x 72 -y 22
        await '22 72'
        tmux send-keys C-c
        await 'status 130'
        cmp before after"#;
    output(&mut Sandbox::soft().on_host(script));
}

#[test]
fn make_and_gcc_build_in_a_writable_share() {
    let sandbox = Sandbox::soft();
    let source = sandbox.directory.path().join("source");
    fs::create_dir(&source).unwrap();
    fs::write(
        source.join("hello.c"),
        "#include <stdio.h>\nint main(void) { printf(\"%d\\n\", 6 * 7); }\n",
    )
    .unwrap();
    fs::write(source.join("Makefile"), "CC = gcc\nhello: hello.o\n").unwrap();
    sandbox
        .with_hosts_programs("--share source:/source:rw --workdir /source", "make")
        .expect_status(0);
    let on_the_host = run_in(&source, "LC_ALL=C ls; ./hello; make -q");
    assert_eq!(on_the_host, "Makefile\nhello\nhello.c\nhello.o\n42\n");
}

/// Shell functions that start Debian's registry, with the login `ann:secret`, push to it, and print
/// Docker's config file with that login.
pub const REGISTRY: &str = r#"
    serve() {
        perl -e 'print "ann:", crypt("secret", q($2b$04$......................)), "\n"' >htpasswd
        printf '%s\n' 'version: 0.1' "http: {addr: '$1', $2}" \
            'storage: {filesystem: {rootdirectory: store}}' \
            'auth: {htpasswd: {realm: test, path: htpasswd}}' >registry.yml
        docker-registry serve registry.yml >/dev/null 2>&1 &
        registry=$!
        trap 'kill $registry 2>/dev/null || :' EXIT
        for _ in $(seq 3000); do
            curl --noproxy '*' -so /dev/null "$1/v2/" && break
            sleep 0.1
        done
    }
    push() {
        skopeo --insecure-policy copy -q --dest-tls-verify=false --dest-creds ann:secret \
            "oci:$1" "docker://$2"
    }
    login() { echo "{\"auths\": {\"$1\": {\"auth\": \"$(printf ann:secret | base64)\"}}}"; }"#;

fn python_layout() -> PathBuf {
    let script = r#"
        . /etc/os-release
        mmdebstrap --quiet --variant=extract --include=python3 "$VERSION_CODENAME" root.tar
        umoci init --layout layout
        umoci new --image layout:3
        umoci raw add-layer --image layout:3 root.tar
        umoci config --image layout:3 --config.entrypoint python3 --config.entrypoint -c \
            --config.cmd 'print("default")' --config.env FACTOR=6 --config.user 12:34 \
            --config.workingdir /usr
        rm root.tar"#;
    assets::cached("python-image", script, &[]).join("layout")
}

/// On the software engine, it runs as a user who cannot open `/dev/kvm`.
fn runs_python_from_a_registry(engine: Engine) {
    let kernel = assets::any_kernel();
    let layout = python_layout();
    busybox_root();
    let script = r#"
        serve 127.0.0.1:5000
        push "$1:3" 127.0.0.1:5000/python:3
        cp "$vmm" vmm; cp "$VMM_KERNEL" bzImage
        modules=$(dirname "$VMM_KERNEL")/lib; [ ! -d "$modules" ] || cp -r "$modules" .
        unset DOCKER_CONFIG REGISTRY_AUTH_FILE XDG_RUNTIME_DIR
        export HOME=$PWD
        if [ "$VMM_ACCEL" = soft ]; then
            unset VMM_ACCEL
            chown 65534 . 2>/dev/null && user='setpriv --reuid 65534 --regid 65534 --clear-groups'
        fi
        run() {
            $user ./vmm run --kernel bzImage --image 127.0.0.1:5000/python:3 --timeout 20m "$@"
        }
        run 2>&1 || echo status $?
        mkdir .docker
        login 127.0.0.1:5000 >.docker/config.json
        echo '{"n": 7}' | run -- "$2"
        kill $registry
        run"#;
    let handler = "import json, os, sys
product = json.load(sys.stdin)['n'] * int(os.environ['FACTOR'])
print(product, os.getuid(), os.getgid(), os.getcwd())";
    engine.host_isolated(|| {
        let sandbox = Sandbox::new(engine, &kernel);
        let mut command = sandbox.on_host(&format!("{REGISTRY}{script}"));
        let printed = output(command.arg(&layout).arg(handler));
        let expected = "`docker login`\nstatus 125\n42 12 34 /usr\ndefault\n";
        assert!(printed.ends_with(expected), "{printed}");
    });
}

#[test]
fn a_root_disk_past_the_limit_is_refused() {
    let script = r#"truncate -s $(((1 << 40) + 512)) huge; exec "$vmm" run --rootfs huge -- true"#;
    Process::run(&mut Sandbox::soft().on_host(script), "")
        .expect_status(125)
        .expect_stderr("larger than 1 TiB");
}

/// The guest's kernel finds the capability behind attributes of several sizes, on this file and on
/// those before it.
#[test]
fn an_images_file_capabilities_hold() {
    const CAP_NET_RAW: u32 = 1 << 13;
    let script = format!(
        r#"python3 - "$root/bin/busybox" <<'END'
import struct, sys, tarfile
capability = struct.pack("<5I", 0x2000001, {CAP_NET_RAW}, 0, 0, 0).decode()
with tarfile.open("layer", "w", format=tarfile.PAX_FORMAT) as layer:
    for name, size in [(".", 1), ("a", 5000), ("grep", 42)]:
        member = layer.gettarinfo("." if name == "." else sys.argv[1], name)
        member.type, member.mode = tarfile.DIRTYPE if name == "." else tarfile.REGTYPE, 0o755
        member.pax_headers = {{"SCHILY.xattr.user.filler": "x" * size}}
        if name == "grep":
            member.pax_headers["SCHILY.xattr.security.capability"] = capability
        layer.addfile(member, open(sys.argv[1], "rb") if member.size else None)
END
        umoci init --layout layout; umoci new --image layout:1
        umoci raw add-layer --image layout:1 layer
        exec "$vmm" run --image ./layout:1 -u 1000 -- /grep CapEff /proc/self/status"#
    );
    assert_eq!(
        output(&mut Sandbox::soft().on_host(&script)),
        format!("CapEff:\t{CAP_NET_RAW:016x}\n")
    );
}

#[test]
fn a_registry_elsewhere_needs_a_trusted_certificate_and_gets_a_helpers_login() {
    let sandbox = Sandbox::soft();
    busybox_root();
    let script = r#"
        exec 2>&1
        unset ALL_PROXY HTTPS_PROXY HTTP_PROXY all_proxy https_proxy http_proxy
        unset REGISTRY_AUTH_FILE XDG_RUNTIME_DIR
        ip address add 192.0.2.1 dev lo
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
            -keyout key -out cert -subj /CN=test \
            -addext subjectAltName=IP:192.0.2.1 -addext basicConstraints=CA:false 2>/dev/null
        serve 192.0.2.1:5000 'tls: {certificate: cert, key: key}'
        tar -cf root.tar -C "$root" .
        umoci init --layout layout; umoci new --image layout:1
        umoci raw add-layer --image layout:1 root.tar
        push layout:1 192.0.2.1:5000/tools
        printf '%s\n' '#!/bin/sh' 'echo "{\"Username\": \"ann\", \"Secret\": \"secret\"}"' \
            >docker-credential-test
        chmod +x docker-credential-test
        echo '{"credHelpers": {"192.0.2.1:5000": "test"}}' >config.json
        export DOCKER_CONFIG=. PATH=$PWD:$PATH
        "$vmm" run --image 192.0.2.1:5000/tools echo untrusted || echo status $?
        SSL_CERT_FILE=cert "$vmm" run --image 192.0.2.1:5000/tools echo trusted"#;
    namespace::isolated(|| {
        let printed = output(&mut sandbox.on_host(&format!("{REGISTRY}{script}")));
        assert!(printed.contains("certificate"), "{printed}");
        assert!(printed.ends_with("status 125\ntrusted\n"), "{printed}");
    });
}

#[test]
fn the_library_runs_commands_from_several_threads() {
    let mut command = sandbox::Command::new(Root::Path(busybox_root()));
    command
        .kernel(assets::any_kernel())
        .args(["sh", "-c", "cat; echo $A >&2; exit 3"])
        .env("A", "b");
    std::thread::scope(|scope| {
        for input in [b"one".to_vec(), vec![0xff; 3 << 20]] {
            let command = &command;
            scope.spawn(move || {
                let output = command.output(&input).unwrap();
                assert_eq!(output.status, ExitStatus::Code(3));
                assert!(output.stdout == input);
                assert_eq!(output.stderr, b"b\n");
            });
        }
    });
    let mut waiting = command.spawn().unwrap();
    waiting.signaller().signal(9);
    assert_eq!(waiting.wait().unwrap(), ExitStatus::Signal(9));
    // Only the machines' threads are confined, so this one can still open files.
    assert!(fs::File::open("/proc/self/status").is_ok());
}
