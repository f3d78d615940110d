//! The two snapshot operations.

use std::time::Instant;

use vmm_firecracker::Fault;
use vmm_firecracker::types::{
    BootSource, CpuConfig, MachineConfiguration, MemoryBackendType, MmdsConfig,
    SnapshotCreateParams, SnapshotLoadParams, SnapshotType, VmConfiguration,
};
use vmm_x86::layout::MIB;

use super::{Instance, prepare};
use crate::config::{Boot, VmConfig};
use crate::snapshot::{Snapshot, Source};

impl Instance {
    pub(super) fn create_snapshot(&mut self, request: &SnapshotCreateParams) -> Result<(), Fault> {
        let (start, config) = (Instant::now(), self.config.clone());
        let machine = self.started()?;
        // Requests may have changed the devices since the start.
        let devices = &mut machine.config.devices;
        (devices.drives, devices.nets, devices.pmem) =
            (config.drives, config.network_interfaces, config.pmem);
        devices.balloon = config.balloon;
        machine.save(
            &request.snapshot_path,
            &request.mem_file_path,
            request.snapshot_type,
        )?;
        self.note_latency(
            if request.snapshot_type == SnapshotType::Diff {
                "diff_create_snapshot"
            } else {
                "full_create_snapshot"
            },
            start,
        );
        Ok(())
    }

    pub(super) fn load_snapshot(&mut self, request: &SnapshotLoadParams) -> Result<(), Fault> {
        let start = Instant::now();
        if self.config != VmConfiguration::default() {
            return Err(Fault::new(
                "a snapshot cannot be loaded once a machine has been configured; start a new process",
            ));
        }
        let source = match (&request.mem_backend, &request.mem_file_path) {
            (Some(backend), None) if backend.backend_type == MemoryBackendType::Uffd => {
                Source::PageServer(&backend.backend_path)
            }
            (Some(backend), None) => Source::File(&backend.backend_path),
            (None, Some(path)) => Source::File(path),
            _ => return Err(Fault::new("mem_backend: give either this or mem_file_path")),
        };
        let snapshot = Snapshot::open(&request.snapshot_path, source)?;
        let mut config = snapshot.config(&self.base);
        apply_overrides(&mut config, request)?;
        let metadata = snapshot.metadata().cloned();
        config.devices.metadata = metadata
            .as_ref()
            .map(|mmds| prepare::metadata(&self.metadata, mmds))
            .transpose()?;
        let mut machine = snapshot.restore(&config, request.clock_realtime)?;
        if request.resume_vm {
            machine.resume()?;
        }
        (self.config, self.machine) = (describe(config, metadata), Some(machine));
        self.note_latency("load_snapshot", start);
        Ok(())
    }
}

fn apply_overrides(config: &mut VmConfig, request: &SnapshotLoadParams) -> Result<(), Fault> {
    config.track_dirty_pages = request.track_dirty_pages || request.enable_diff_snapshots;
    config.huge_pages = request.huge_pages.resolve(config.huge_pages);
    for wanted in &request.network_overrides {
        let net = config
            .devices
            .nets
            .iter_mut()
            .find(|net| net.iface_id == wanted.iface_id);
        let unknown = || {
            Fault::new(format!(
                "network_overrides: the snapshot has no interface {:?}",
                wanted.iface_id
            ))
        };
        net.ok_or_else(unknown)?
            .host_dev_name
            .clone_from(&wanted.host_dev_name);
    }
    if let Some(wanted) = &request.vsock_override {
        let vsock = config
            .devices
            .vsock
            .as_mut()
            .ok_or_else(|| Fault::new("vsock_override: the snapshot has no vsock device"))?;
        vsock.uds_path.clone_from(&wanted.uds_path);
    }
    Ok(())
}

/// What `GET /vm/config` shows of a restored machine.
fn describe(config: VmConfig, mmds_config: Option<MmdsConfig>) -> VmConfiguration {
    let VmConfig {
        boot,
        cpus: vcpu_count,
        smt,
        track_dirty_pages,
        huge_pages,
        cpu_template,
        devices,
        ..
    } = config;
    let boot_source = match boot {
        Boot::Kernel(kernel) => BootSource {
            kernel_image_path: kernel.path,
            initrd_path: kernel.initrds.into_iter().next(),
            boot_args: Some(kernel.cmdline),
        },
        Boot::Firmware(_) => BootSource::default(),
    };
    let mem_size_mib = config.memory / MIB;
    VmConfiguration {
        boot_source,
        machine_config: MachineConfiguration {
            vcpu_count,
            mem_size_mib,
            smt,
            cpu_template: None,
            track_dirty_pages,
            huge_pages,
        },
        cpu_config: (cpu_template != Default::default())
            .then_some(CpuConfig::Template(cpu_template)),
        drives: devices.drives,
        network_interfaces: devices.nets,
        vsock: devices.vsock,
        entropy: devices.entropy,
        balloon: devices.balloon,
        pmem: devices.pmem,
        memory_hotplug: devices.hotplug,
        mmds_config,
        ..Default::default()
    }
}
