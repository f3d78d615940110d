//! The two snapshot operations.

use std::time::Instant;

use vmm_machine::spec::MachineSpec;
use vmm_machine::{GuestTime, Pages};
use vmm_snapshot::{MemorySource, Snapshot};

use super::Instance;
use crate::Fault;
use crate::types::{
    MemoryBackendType, SnapshotCreateParams, SnapshotLoadParams, SnapshotType, VmConfiguration,
};

impl Instance {
    pub(super) fn create_snapshot(&mut self, request: &SnapshotCreateParams) -> Result<(), Fault> {
        let start = Instant::now();
        let pages = match request.snapshot_type {
            SnapshotType::Full => Pages::All,
            SnapshotType::Diff => Pages::Changed,
        };
        let machine = self.started()?;
        let state_path = &request.snapshot_path;
        vmm_snapshot::save(machine, state_path, &request.mem_file_path, pages)?;
        match request.snapshot_type {
            SnapshotType::Full => self.note_latency("full_create_snapshot", start),
            SnapshotType::Diff => self.note_latency("diff_create_snapshot", start),
        }
        Ok(())
    }

    pub(super) fn load_snapshot(&mut self, request: &SnapshotLoadParams) -> Result<(), Fault> {
        let start = Instant::now();
        if self.configuration() != VmConfiguration::default() {
            return Err(Fault::new(
                "a snapshot cannot be loaded once a machine has been configured; start a new \
                 process",
            ));
        }
        let source = memory_source(request)?;
        let snapshot = Snapshot::open(&request.snapshot_path, source).map_err(Fault::new)?;

        // The engine and the console are this process's own.
        let mut spec = snapshot.spec();
        spec.accel = self.spec().accel;
        spec.console = self.spec().console.clone();
        apply_overrides(&mut spec, request)?;
        let boot_args = spec.kernel_mut().map(|kernel| kernel.cmdline.clone());

        let opened = self.open(&spec)?;
        let time = match request.clock_realtime {
            true => GuestTime::CaughtUp,
            false => GuestTime::AsSaved,
        };
        let machine = snapshot.restore(spec, opened.resources, time)?;
        self.adopt(machine, opened.metadata_service);
        self.boot_args = boot_args;
        if request.resume_vm {
            self.started()?.resume()?;
        }
        self.note_latency("load_snapshot", start);
        Ok(())
    }
}

fn memory_source(request: &SnapshotLoadParams) -> Result<MemorySource<'_>, Fault> {
    match (&request.mem_backend, &request.mem_file_path) {
        (Some(backend), None) => Ok(match backend.backend_type {
            MemoryBackendType::File => MemorySource::File(&backend.backend_path),
            MemoryBackendType::Uffd => MemorySource::PageServer(&backend.backend_path),
        }),
        (None, Some(path)) => Ok(MemorySource::File(path)),
        _ => Err(Fault::field(
            "mem_backend",
            "give either this or mem_file_path",
        )),
    }
}

fn apply_overrides(spec: &mut MachineSpec, request: &SnapshotLoadParams) -> Result<(), Fault> {
    let memory = &mut spec.memory;
    memory.track_dirty_pages = request.track_dirty_pages || request.enable_diff_snapshots;
    memory.huge_pages = request.huge_pages.resolve(memory.huge_pages.into()).into();

    for wanted in &request.network_overrides {
        let id = &wanted.iface_id;
        let Some(net) = spec.devices.nets.iter_mut().find(|net| net.id == *id) else {
            let reason = format!("the snapshot has no interface {id:?}");
            return Err(Fault::field("network_overrides", reason));
        };
        net.tap.clone_from(&wanted.host_dev_name);
    }
    if let Some(wanted) = &request.vsock_override {
        let Some(vsock) = &mut spec.devices.vsock else {
            let reason = "the snapshot has no vsock device";
            return Err(Fault::field("vsock_override", reason));
        };
        vsock.set_socket(wanted.uds_path.clone());
    }
    Ok(())
}
