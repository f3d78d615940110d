//! Has a released monitor write the snapshots that all later ones must load.
//!
//! An archive has a full snapshot, taken after one round of the puppet's, and a diff onto it, taken
//! after the second. Beside each is what that monitor answers to `GET /vm/config` once it has
//! loaded it.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::puppet::machine::{self, EveryDevice, Transport};
use vmm_testkit::{assets, namespace, net, shell, state_file};

use crate::error::{Error, Result};
use crate::{host, setup};

/// Packs the snapshots into `$1`. A hole in a diff means something, so holes are kept exactly.
const PACK: &str = r#"
    tar -c --sparse --hole-detection=seek --owner=0 --group=0 --numeric-owner --mtime=@0 \
        full.state full.memory full.config diff.state diff.memory diff.config | gzip -9n >"$1""#;
/// The interface whose place the user-mode network takes.
const STAND_IN: &str = "stand_in";

#[derive(clap::Args)]
pub struct Fixtures {
    /// The released monitor
    #[arg(value_name = "FILE")]
    vmm: PathBuf,
    /// Where to put the archives
    #[arg(value_name = "DIR")]
    output: PathBuf,
}

impl Fixtures {
    pub fn run(&self) -> Result {
        if !namespace::is_inside() {
            setup::install(&["iproute2 nasm"])?;
            let mut again = namespace::unshared(host::this_program()?);
            let source = again.args(std::env::args_os().skip(1)).exec();
            return Err(Error::start(&again, source));
        }
        namespace::raise_loopback();
        net::make_tap();
        let vmm = host::absolute(&self.vmm)?;
        let output = host::absolute(&self.output)?;
        for (transport, name) in [(Transport::Mmio, "mmio"), (Transport::Pci, "pci")] {
            let directory = host::temporary_directory()?;
            let maker = Maker {
                vmm: &vmm,
                transport,
                directory: directory.path(),
            };
            maker.write_snapshots()?;
            let archive = output.join(format!("every-device-{name}.tar.gz"));
            host::run(shell(PACK).arg(archive).current_dir(&directory))?;
        }
        Ok(())
    }
}

struct Maker<'a> {
    vmm: &'a Path,
    transport: Transport,
    directory: &'a Path,
}

impl Maker<'_> {
    fn launch(&self) -> Monitor {
        let mut command = Command::new(self.vmm);
        command.args(["--accel", "soft", "--cpu", "x86-64-v2"]);
        if self.transport == Transport::Pci {
            command.arg("--enable-pci");
        }
        Monitor::start(&mut command, self.directory)
    }

    fn write_snapshots(&self) -> Result {
        let machine = EveryDevice::new(self.transport, self.directory);
        self.save_an_untouched_machine()?;
        self.add_what_no_request_can()?;

        let mut monitor = self.launch();
        monitor.load("untouched", true);
        machine.start_devices(&mut monitor);
        machine.use_devices(&mut monitor, 0);
        monitor.save("full", "Full");
        monitor.resume();
        machine.use_devices(&mut monitor, 1);
        monitor.save("diff", "Diff");
        stop(monitor);

        for name in ["full", "diff"] {
            let mut monitor = self.launch();
            // The guest does not run, so any memory will do.
            monitor.load_with(name, json!({}));
            let config = monitor.api.get("/vm/config");
            stop(monitor);
            let path = self.directory.join(format!("{name}.config"));
            host::write(&path, &format!("{config:#}"))?;
        }
        Ok(())
    }

    fn save_an_untouched_machine(&self) -> Result {
        // A snapshot names its kernel, so that must have no path of this host.
        let kernel = self.directory.join("puppet");
        fs::copy(assets::guest("puppet", &[]), &kernel).map_err(Error::file("write", &kernel))?;
        let mut monitor = self.launch();
        monitor.api.put_all(&requests());
        let size = json!({"vcpu_count": 2, "mem_size_mib": 8, "track_dirty_pages": true});
        monitor.boot(&json!({"kernel_image_path": "puppet"}), &size);
        monitor.save("untouched", "Full");
        stop(monitor);
        Ok(())
    }

    /// Format 1 has room for the user-mode network, shares and firmware. But the first release
    /// saves only through its API, and refuses their flags beside the API's. It does load a state
    /// file that names them, and saves them again.
    fn add_what_no_request_can(&self) -> Result {
        const VIRTIO_ID_NET: u32 = 1;
        const VIRTIO_ID_FS: u32 = 26;
        const ROM_SIZE: usize = 64 << 10;
        let path = self.directory.join("untouched.state");
        let file = fs::read(&path).map_err(Error::file("read", &path))?;
        let mut state = state_file::decode(&file);

        let devices = &mut state["machine"]["devices"];
        array(&mut devices["nets"]).retain(|net| net["iface_id"] != STAND_IN);
        devices["user_net"] = json!({
            "allow": [{"network": "192.168.5.0", "prefix": 24, "port": 80}],
            "publish": [{"host": "127.0.0.1:8000", "guest_port": 80, "protocol": "Udp"}],
            "resolver": "127.0.0.1:53",
        });
        match self.transport {
            Transport::Mmio => {
                devices["shares"] = json!([{
                    "directory": machine::SHARE,
                    "mount_point": "/share",
                    "writable": true,
                    "owner": [12, 34],
                }]);
                // Before its driver comes, a share has the registers of any device with two queues.
                let saved = array(&mut state["virtio"]["devices"]);
                let net = saved.iter().find(|device| device["kind"] == VIRTIO_ID_NET);
                let mut share = net.expect("the machine has a network").clone();
                share["kind"] = VIRTIO_ID_FS.into();
                saved.push(share);
            }
            Transport::Pci => {
                let mut rom = vec![0; ROM_SIZE - machine::FIRMWARE_END.len()];
                rom.extend(machine::FIRMWARE_END);
                let digits: String = rom.iter().map(|byte| format!("{byte:02x}")).collect();
                state["machine"]["rom"] = digits.into();
            }
        }
        fs::write(&path, state_file::encode(&state)).map_err(Error::file("write", &path))
    }
}

fn array(value: &mut Value) -> &mut Vec<Value> {
    value.as_array_mut().expect("format 1 has a list here")
}

/// SIGTERM, so that the monitor removes its socket.
fn stop(monitor: Monitor) {
    monitor.process.terminate();
    monitor.process.finish();
}

/// Every device, with a value that is not the default wherever the puppet can live with one.
fn requests() -> Vec<(&'static str, Value)> {
    let limiter = |operations: u32| {
        json!({
            "bandwidth": {"size": 1 << 30, "refill_time": 100, "one_time_burst": 4096},
            "ops": {"size": operations, "refill_time": 200},
        })
    };
    let disk = json!({
        "drive_id": machine::DISK,
        "path_on_host": machine::DISK,
        "is_root_device": true,
        "partuuid": "1234abcd-01",
        "cache_type": "Writeback",
        "rate_limiter": limiter(1001),
    });
    let constant_disk = json!({
        "drive_id": machine::CONSTANT_DISK,
        "path_on_host": machine::CONSTANT_DISK,
        "is_root_device": false,
        "is_read_only": true,
    });
    let tap = json!({
        "iface_id": "eth",
        "host_dev_name": net::TAP,
        "guest_mac": machine::GUEST_MAC.map(|byte| format!("{byte:02x}")).join(":"),
        "mtu": 1400,
        "rx_rate_limiter": limiter(1002),
        "tx_rate_limiter": limiter(1003),
    });
    let stand_in = json!({"iface_id": STAND_IN, "host_dev_name": "tap1"});
    let metadata = json!({
        "network_interfaces": ["eth"],
        "ipv4_address": machine::METADATA,
        "version": "V2",
        "imds_compat": true,
    });
    let pmem = json!({"id": "p", "path_on_host": machine::PMEM, "rate_limiter": limiter(1004)});
    let vsock = json!({"guest_cid": machine::GUEST_CID, "uds_path": machine::VSOCK});
    let balloon = json!({
        "amount_mib": 0,
        "deflate_on_oom": true,
        "stats_polling_interval_s": 1,
        "free_page_hinting": true,
        "free_page_reporting": true,
    });
    let bitmap = format!("0b0{}", "x".repeat(machine::HIDDEN_FEATURE));
    let template = json!({
        "cpuid_modifiers": [{
            "leaf": "0x1",
            "subleaf": "0x0",
            "flags": 0,
            "modifiers": [{"register": "ecx", "bitmap": bitmap}],
        }],
        "msr_modifiers": [{"addr": "0x200", "bitmap": "0b100"}],
    });
    vec![
        ("/drives/disk", disk),
        ("/drives/constant", constant_disk),
        ("/network-interfaces/eth", tap),
        ("/network-interfaces/stand_in", stand_in),
        ("/mmds/config", metadata),
        ("/pmem/p", pmem),
        ("/vsock", vsock),
        ("/entropy", json!({"rate_limiter": limiter(1005)})),
        ("/balloon", balloon),
        ("/hotplug/memory", json!({"total_size_mib": 128})),
        ("/cpu-config", template),
    ]
}
