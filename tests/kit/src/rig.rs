//! The nested rig: Linux's own `kvm_amd` on the AMD-V that QEMU emulates, with the host's files
//! seen read-only.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::{FULL_RUN, Finished, PROGRAM, Process, RELEASED_PROGRAM, assets, tempdir, tsc};

/// The variable that is set for a program in the rig.
const MARKER: &str = "VMM_IN_RIG";
/// QEMU 7.2 lets a nested guest's XSETBV through without an exit, so that KVM has the wrong XCR0
/// and Linux warns.
pub(crate) const WITHOUT_XSAVE: &str =
    "max,-xsave,-xsaveopt,-xgetbv1,-avx,-avx2,-fma,-f16c,-vaes,-pku,-mpx";
/// At VMRUN, QEMU 7.2 changes the processor's pending interrupts without its lock, and so can lose
/// the notice of a timer that expires just then. The rig would never be scheduled again. Any later
/// interrupt makes QEMU look at the APIC anew, so the rig's serial port gets a byte this often.
const NUDGE_PERIOD: Duration = Duration::from_millis(200);
const STATUS: &str = "rig: exit status ";
/// The variables that a program in the rig has from this process.
const INHERITED: [&str; 5] = ["PATH", "CI", FULL_RUN, PROGRAM, RELEASED_PROGRAM];
const CMDLINE: &str =
    "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check tsc=reliable";

/// Whether this process runs in the rig.
pub fn is_inside() -> bool {
    std::env::var_os(MARKER).is_some()
}

fn initramfs() -> PathBuf {
    let script = r#"
        kernel=$(dirname "$1")
        mkdir -p root/bin root/host root/share index/lib/modules
        cp "$(command -v busybox)" root/bin
        order=$(find "$kernel" -path '*lib/modules/*/modules.order')
        cp -rs "$(dirname "$order")" index/lib/modules
        release=$(ls index/lib/modules)
        depmod -b index "$release"
        modprobe -d "$PWD/index" -S "$release" --show-depends \
            -a virtio_pci 9pnet_virtio 9p kvm-amd tun |
            awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >modules
        xargs cp -t root <modules
        {
            echo '#!/bin/busybox sh'
            sed 's|.*/|busybox insmod /|; s|/kvm.ko|& force_emulation_prefix=1|' modules
            options=trans=virtio,msize=512000,cache=loose,ro
            for share in host share; do
                echo "busybox mount -t 9p -o $options $share /$share"
            done
            for mount in 'proc proc /host/proc' 'sysfs sys /host/sys' 'devtmpfs dev /host/dev'; do
                echo "busybox mount -t $mount"
            done
            echo 'busybox mkdir /host/dev/shm /host/dev/pts'
            echo 'busybox mount -t tmpfs -o size=90% shm /host/dev/shm'
            echo 'busybox mount -t devpts pts /host/dev/pts'
            echo 'busybox ip link set lo up'
            echo 'busybox stty -opost -echo'
            echo 'busybox cp /share/script /host/dev/shm'
            # Moving the root, and not only changing it, leaves user namespaces allowed.
            echo 'cd /host; busybox mount --move . /'
            echo 'exec busybox chroot . /bin/sh /dev/shm/script'
        } >root/init
        chmod +x root/init
        (cd root && find . | cpio --quiet -o -H newc) >initramfs
        rm -r root index modules"#;
    assets::cached("rig", script, &[&assets::generic_kernel()]).join("initramfs")
}

fn quote(word: &OsStr) -> String {
    format!("'{}'", word.to_str().unwrap().replace('\'', r"'\''"))
}

/// Runs `command` in a new rig, where it can write to its temporary directory only. Both its
/// streams become `stdout`.
pub fn run(command: &Command, timeout: Duration) -> Finished {
    run_on(WITHOUT_XSAVE, command, timeout)
}

/// Like [`run`], on the processor that QEMU calls `cpu`.
pub fn run_on(cpu: &str, command: &Command, timeout: Duration) -> Finished {
    let share = tempdir().unwrap();
    std::fs::write(share.path().join("script"), script(command)).unwrap();
    let process = Process::start(&mut qemu(cpu, share.path())).with_patience(timeout);
    process.keep_sending(b' ', NUDGE_PERIOD);

    let mut finished = process.finish();
    let Some((stdout, rest)) = finished.stdout.rsplit_once(STATUS) else {
        panic!("the rig failed: {finished}")
    };
    let status = rest.split_whitespace().next();
    finished.code = status.and_then(|status| status.parse().ok());
    finished.stdout = stdout.into();
    finished
}

/// The script that runs `command` in the rig, prints its status, and ends the rig.
fn script(command: &Command) -> String {
    let mut variables = vec![
        (MARKER, "1".into()),
        ("TMPDIR", "/dev/shm".into()),
        ("VMM_CACHE", assets::cache().into_os_string()),
    ];
    for name in INHERITED {
        if let Some(value) = std::env::var_os(name) {
            variables.push((name, value));
        }
    }
    let export = |(name, value): (_, OsString)| format!("export {name}={}\n", quote(&value));
    let exports: String = variables.into_iter().map(export).collect();

    let directory = quote(std::env::current_dir().unwrap().as_os_str());
    let program = quote(command.get_program());
    let arguments = command.get_args().map(quote).collect::<Vec<_>>().join(" ");
    format!(
        "{exports}
        cd {directory}
        {program} {arguments} </dev/null
        echo \"{STATUS}$?\"
        stty sane
        busybox reboot -f\n"
    )
}

fn qemu(cpu: &str, share: &Path) -> Command {
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.args("-M q35 -accel tcg -m 4096 -nodefaults".split(' '));
    qemu.args("-serial stdio -display none -no-reboot".split(' '));
    // QEMU's TSC is the host's. On a busy host, Linux can misjudge its rate several times over.
    let cmdline = format!("{CMDLINE} tsc_early_khz={}", tsc::rate_khz());
    qemu.args(["-cpu", cpu, "-append", &cmdline]);
    let kernel = assets::vmlinux(&assets::generic_kernel());
    qemu.arg("-kernel").arg(kernel);
    qemu.arg("-initrd").arg(initramfs());
    for (tag, path) in [("host", Path::new("/")), ("share", share)] {
        qemu.arg("-virtfs").arg(format!(
            "local,path={},mount_tag={tag},security_model=none,readonly=on,multidevs=remap",
            path.display()
        ));
    }
    qemu
}
