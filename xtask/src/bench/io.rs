//! Disk and network throughput on KVM, with fio and iperf3 in the same Debian guest under each monitor.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use vmm_testkit::api::json;
use vmm_testkit::engine::has_hardware_kvm;
use vmm_testkit::{Process, assets, namespace, output, rig, shell, tempdir};

use crate::{Result, setup};

const SECONDS: u32 = 3;
/// Loads the drivers, and runs a shell in the root disk. There is no sysfs, where fio finds a cache line size that
/// it cannot work with under some monitors in the rig.
const INITRD: &str = r#"
    mkdir -p root/mnt root/dev index/lib/modules
    cp "$(command -v busybox)" root
    cp -rs "$(dirname "$1")"/lib/modules/* index/lib/modules
    depmod -b index "$(ls index/lib/modules)"
    modprobe -d "$PWD/index" -S "$(ls index/lib/modules)" --show-depends -a virtio_mmio virtio_pci virtio_blk virtio_net |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >modules
    xargs cp -t root <modules
    {
        echo '#!/busybox sh'
        sed 's|.*/|/busybox insmod /|' modules
        echo '/busybox mount -t devtmpfs dev /dev; /busybox mount -rt ext4 /dev/vda /mnt; /busybox mount --move /dev /mnt/dev'
        echo '/busybox mount -t proc proc /mnt/proc; /busybox mount -t tmpfs tmp /mnt/tmp'
        echo '/busybox stty -echo; echo shell has started; PS1= exec /busybox chroot /mnt /bin/sh'
    } >root/init
    chmod +x root/init
    (cd root && find . | cpio --quiet -o -H newc) >initrd
    rm -r root index modules"#;

#[derive(clap::Args)]
pub struct IoOptions {
    #[command(flatten)]
    common: super::Options,
    /// Firecracker's program
    #[arg(long, value_name = "FILE")]
    firecracker: PathBuf,
    /// Puts the devices on PCI, in place of MMIO
    #[arg(long)]
    enable_pci: bool,
    /// Says that this process has KVM and a network namespace of its own
    #[arg(long, hide = true)]
    in_place: bool,
}

pub fn run(options: &IoOptions) -> Result {
    if !rig::is_inside() && !options.in_place {
        setup::install(&[setup::TESTS, "iperf3"])?;
    }
    let find = |path: &Path| {
        path.canonicalize()
            .map_err(|error| format!("cannot use {}: {error}", path.display()))
    };
    let (firecracker, vmm) = (find(&options.firecracker)?, find(&options.common.vmm()?)?);
    let kernel = assets::cloud_kernel();
    let files = [
        assets::vmlinux(&kernel),
        assets::cached("io-initrd", INITRD, &[&kernel]).join("initrd"),
        assets::debian_disk(),
    ];
    if options.in_place {
        measure(options, [&vmm, &firecracker], &files);
        return Ok(());
    }
    let program =
        std::env::current_exe().map_err(|error| format!("cannot find this program: {error}"))?;
    let mut again = if has_hardware_kvm() {
        namespace::unshared(program)
    } else {
        Command::new(program)
    };
    again.args([
        "bench",
        "io",
        "--in-place",
        "--runs",
        &options.common.runs.to_string(),
    ]);
    again
        .arg("--vmm")
        .arg(vmm)
        .arg("--firecracker")
        .arg(firecracker)
        .args(options.enable_pci.then_some("--enable-pci"));
    let patience = Duration::from_secs(600 + 200 * u64::from(options.common.runs));
    let finished = if has_hardware_kvm() {
        Process::start(&mut again).with_patience(patience).finish()
    } else {
        // Firecracker needs a processor with XSAVE. The guests do without, since the rig mishandles their XSETBV.
        rig::run_on("max", &again, patience)
    };
    print!("{}", finished.expect_status(0).stdout);
    Ok(())
}

/// Both guests stay up throughout, and one idles while the other is measured.
fn measure(options: &IoOptions, monitors: [&Path; 2], [kernel, initrd, root]: &[PathBuf; 3]) {
    let directory = tempdir().unwrap();
    let _server = Process::start(Command::new("iperf3").arg("--server"));
    let [ours, theirs] = [0, 1].map(|side| {
        let prepare = format!(
            "head -c 128M /dev/zero >disk{side}; ip tuntap add tap{side} mode tap
            ip addr add 192.168.{side}.1/24 dev tap{side}; ip link set tap{side} up"
        );
        output(shell(&prepare).current_dir(&directory));
        let boot_args = "console=ttyS0 quiet reboot=k panic=-1 mitigations=off cryptomgr.notests noxsave i8042.nokbd";
        let config = json!({
            "boot-source": {"kernel_image_path": kernel, "initrd_path": initrd, "boot_args": boot_args},
            "machine-config": {"vcpu_count": 1, "mem_size_mib": 512},
            "drives": [
                {"drive_id": "root", "path_on_host": root, "is_root_device": true, "is_read_only": true},
                {"drive_id": "data", "path_on_host": format!("disk{side}"), "is_root_device": false},
            ],
            "network-interfaces": [{"iface_id": "n", "host_dev_name": format!("tap{side}")}],
        });
        std::fs::write(directory.path().join("config"), config.to_string()).unwrap();
        let mut command = Command::new(monitors[side]);
        command
            .env("VMM_ACCEL", "kvm")
            .args(["--no-api", "--config-file", "config"])
            .args(options.enable_pci.then_some("--enable-pci"));
        let mut guest = Process::start(command.current_dir(&directory));
        guest.expect("shell has started");
        guest.ask(&format!("PATH=/bin:/sbin; ip addr add 192.168.{side}.2/24 dev eth0; ip link set eth0 up"));
        let guest = RefCell::new(guest);
        move || one_round(&mut guest.borrow_mut(), side)
    });
    let rows = [
        "Random reads of 4 KiB, 16 at once, thousands/s",
        "Random writes of 4 KiB, 16 at once, thousands/s",
        "Sequential reads of 1 MiB, MiB/s",
        "Sequential writes of 1 MiB, MiB/s",
        "TCP from the guest, Mbit/s",
        "TCP to the guest, Mbit/s",
    ];
    options
        .common
        .compare("Firecracker", rows, [&ours, &theirs]);
}

fn one_round(guest: &mut Process, side: usize) -> [f64; 6] {
    // The reports are cut down in the guest, since each byte on its console costs several exits.
    let mut figures = |command: String, filter: &str| -> Vec<f64> {
        let text = guest.ask(&format!(
            "{command} </dev/null >/tmp/report; {filter} /tmp/report"
        ));
        text.lines()
            .map(|line| {
                line.parse()
                    .unwrap_or_else(|_| panic!("{command} said: {text}"))
            })
            .collect()
    };
    let jobs = [
        ("randread", "4k", 16),
        ("randwrite", "4k", 16),
        ("read", "1m", 1),
        ("write", "1m", 1),
    ];
    let jobs = jobs.map(|(kind, size, depth)| {
        format!("--name={kind} --stonewall --rw={kind} --bs={size} --iodepth={depth}")
    });
    let fio = format!(
        "fio --minimal --filename=/dev/vdb --direct=1 --ioengine=libaio --time_based --runtime={SECONDS} \
        --gtod_reduce=1 {}",
        jobs.join(" ")
    );
    // Fields 7 and 48 of fio's terse format are the KiB/s read and written.
    let disk = figures(fio, "busybox awk -F';' '{ print $7 + $48 }'");
    let [sent, received] = ["", "--reverse"].map(|direction| {
        let iperf = format!(
            "iperf3 --client 192.168.{side}.1 --time {SECONDS} --interval 0 --format m {direction}"
        );
        figures(iperf, "busybox awk '/receiver/ { print $(NF - 2) }'")[0]
    });
    [
        disk[0] / 4e3,
        disk[1] / 4e3,
        disk[2] / 1024.0,
        disk[3] / 1024.0,
        sent,
        received,
    ]
}
