//! Disk and network throughput on KVM, with fio and iperf3 in the same Debian guest under each
//! monitor.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use vmm_testkit::api::json;
use vmm_testkit::engine::has_hardware_kvm;
use vmm_testkit::{Process, assets, namespace, output, rig, shell};

use super::compare::Comparison;
use super::options::{BesideFirecracker, Peer};
use crate::error::Result;
use crate::{host, setup};

/// How long each job lasts.
const SECONDS: u32 = 3;
const ROWS: [&str; 6] = [
    "Random reads of 4 KiB, 16 at once, thousands/s",
    "Random writes of 4 KiB, 16 at once, thousands/s",
    "Sequential reads of 1 MiB, MiB/s",
    "Sequential writes of 1 MiB, MiB/s",
    "TCP from the guest, Mbit/s",
    "TCP to the guest, Mbit/s",
];
const FIO_JOBS: &str = "\
    --name=randread --stonewall --rw=randread --bs=4k --iodepth=16 \
    --name=randwrite --stonewall --rw=randwrite --bs=4k --iodepth=16 \
    --name=read --stonewall --rw=read --bs=1m --iodepth=1 \
    --name=write --stonewall --rw=write --bs=1m --iodepth=1";
const BOOT_ARGS: &str = "console=ttyS0 quiet reboot=k panic=-1 mitigations=off cryptomgr.notests \
    noxsave i8042.nokbd";

/// Loads the drivers, and runs a shell in the root disk. There is no sysfs, where fio finds a cache
/// line size that it cannot work with under some monitors in the rig.
const INITRD: &str = r#"
    mkdir -p root/mnt root/dev index/lib/modules
    cp "$(command -v busybox)" root
    cp -rs "$(dirname "$1")"/lib/modules/* index/lib/modules
    depmod -b index "$(ls index/lib/modules)"
    modprobe -d "$PWD/index" -S "$(ls index/lib/modules)" --show-depends \
        -a virtio_mmio virtio_pci virtio_blk virtio_net |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >modules
    xargs cp -t root <modules
    {
        echo '#!/busybox sh'
        sed 's|.*/|/busybox insmod /|' modules
        echo '/busybox mount -t devtmpfs dev /dev; /busybox mount -rt ext4 /dev/vda /mnt'
        echo '/busybox mount --move /dev /mnt/dev'
        echo '/busybox mount -t proc proc /mnt/proc; /busybox mount -t tmpfs tmp /mnt/tmp'
        echo '/busybox stty -echo; echo shell has started; PS1= exec /busybox chroot /mnt /bin/sh'
    } >root/init
    chmod +x root/init
    (cd root && find . | cpio --quiet -o -H newc) >initrd
    rm -r root index modules"#;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    options: BesideFirecracker,
    /// Puts the devices on PCI, in place of MMIO
    #[arg(long)]
    enable_pci: bool,
    /// Says that this process has KVM and a network namespace of its own
    #[arg(long, hide = true)]
    in_place: bool,
}

struct Setup {
    runs: u16,
    vmm: PathBuf,
    peer: Peer,
    enable_pci: bool,
    kernel: PathBuf,
    initrd: PathBuf,
    root_disk: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result {
    if !rig::is_inside() && !arguments.in_place {
        setup::install(&["iperf3"])?;
    }
    let kernel = assets::cloud_kernel();
    let setup = Setup {
        runs: arguments.options.common.runs,
        vmm: arguments.options.common.monitors.vmm()?,
        peer: arguments.options.peer()?,
        enable_pci: arguments.enable_pci,
        kernel: assets::vmlinux(&kernel),
        initrd: assets::cached("io-initrd", INITRD, &[&kernel]).join("initrd"),
        root_disk: assets::debian_disk(),
    };
    if arguments.in_place {
        setup.measure()
    } else {
        setup.run_again_in_place()
    }
}

impl Setup {
    fn run_again_in_place(&self) -> Result {
        let program = host::this_program()?;
        let mut again = if has_hardware_kvm() {
            namespace::unshared(program)
        } else {
            Command::new(program)
        };
        again.args(["bench", "io", "--in-place"]);
        again.args(["--runs", &self.runs.to_string()]);
        again.arg("--vmm").arg(&self.vmm);
        again.arg(self.peer.option).arg(&self.peer.program);
        if self.enable_pci {
            again.arg("--enable-pci");
        }

        let patience = Duration::from_secs(600 + 200 * u64::from(self.runs));
        let finished = if has_hardware_kvm() {
            Process::start(&mut again).with_patience(patience).finish()
        } else {
            // Firecracker needs a processor with XSAVE. The guests do without, since the rig
            // mishandles their XSETBV.
            rig::run_on("max", &again, patience)
        };
        finished.expect_status(0);
        print!("{}", finished.stdout);
        Ok(())
    }

    /// Both guests stay up throughout, and one idles while the other is measured.
    fn measure(&self) -> Result {
        let directory = host::temporary_directory()?;
        let _server = Process::start(Command::new("iperf3").arg("--server"));
        let mut ours = self.boot(&self.vmm, 0, directory.path())?;
        let mut theirs = self.boot(&self.peer.program, 1, directory.path())?;
        let comparison = Comparison {
            runs: self.runs,
            peer: self.peer.name,
            rows: ROWS,
        };
        comparison.print(|| ours.one_round(), || theirs.one_round());
        Ok(())
    }

    /// `side` tells the guests' disks, TAP devices and subnets apart.
    fn boot(&self, monitor: &Path, side: u8, directory: &Path) -> Result<Guest> {
        let disk = format!("disk{side}");
        let tap = format!("tap{side}");
        let host_address = format!("192.168.{side}.1");
        let prepare = format!(
            "head -c 128M /dev/zero >{disk}; ip tuntap add {tap} mode tap
            ip addr add {host_address}/24 dev {tap}; ip link set {tap} up"
        );
        output(shell(&prepare).current_dir(directory));
        let config = json!({
            "boot-source": {
                "kernel_image_path": self.kernel,
                "initrd_path": self.initrd,
                "boot_args": BOOT_ARGS,
            },
            "machine-config": {"vcpu_count": 1, "mem_size_mib": 512},
            "drives": [
                {
                    "drive_id": "root",
                    "path_on_host": self.root_disk,
                    "is_root_device": true,
                    "is_read_only": true,
                },
                {"drive_id": "data", "path_on_host": disk, "is_root_device": false},
            ],
            "network-interfaces": [{"iface_id": "n", "host_dev_name": tap}],
        });
        host::write(&directory.join("config"), &config.to_string())?;

        let mut command = Command::new(monitor);
        command.env("VMM_ACCEL", "kvm").current_dir(directory);
        command.args(["--no-api", "--config-file", "config"]);
        if self.enable_pci {
            command.arg("--enable-pci");
        }
        let mut shell = Process::start(&mut command);
        shell.expect("shell has started");
        shell.ask(&format!(
            "PATH=/bin:/sbin; ip addr add 192.168.{side}.2/24 dev eth0; ip link set eth0 up"
        ));
        Ok(Guest {
            shell,
            host_address,
        })
    }
}

struct Guest {
    shell: Process,
    host_address: String,
}

impl Guest {
    fn one_round(&mut self) -> [f64; ROWS.len()] {
        const KIB_IN_A_THOUSAND_REQUESTS: f64 = 4000.0;
        const KIB_IN_A_MIB: f64 = 1024.0;
        let [random_reads, random_writes, reads, writes] = self.disk_kib_per_second();
        let sent = self.network_mbit_per_second("");
        let received = self.network_mbit_per_second("--reverse");
        [
            random_reads / KIB_IN_A_THOUSAND_REQUESTS,
            random_writes / KIB_IN_A_THOUSAND_REQUESTS,
            reads / KIB_IN_A_MIB,
            writes / KIB_IN_A_MIB,
            sent,
            received,
        ]
    }

    fn disk_kib_per_second(&mut self) -> [f64; 4] {
        let fio = format!(
            "fio --minimal --filename=/dev/vdb --direct=1 --ioengine=libaio --time_based \
             --runtime={SECONDS} --gtod_reduce=1 {FIO_JOBS}"
        );
        // Fields 7 and 48 of fio's terse format are the KiB/s read and written.
        let figures = self.figures(&fio, "busybox awk -F';' '{ print $7 + $48 }'");
        figures.try_into().expect("fio reports each job")
    }

    fn network_mbit_per_second(&mut self, direction: &str) -> f64 {
        let iperf = format!(
            "iperf3 --client {} --time {SECONDS} --interval 0 --format m {direction}",
            self.host_address
        );
        self.figures(&iperf, "busybox awk '/receiver/ { print $(NF - 2) }'")[0]
    }

    /// The report is cut down in the guest, since each byte on its console costs several exits.
    fn figures(&mut self, command: &str, filter: &str) -> Vec<f64> {
        let script = format!("{command} </dev/null >/tmp/report; {filter} /tmp/report");
        let text = self.shell.ask(&script);
        let figures: std::result::Result<_, _> = text.lines().map(str::parse).collect();
        figures.unwrap_or_else(|_| panic!("{command} said: {text}"))
    }
}
