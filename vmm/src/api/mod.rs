//! Firecracker's API on our machine: what each request does.

mod boot_timer;
mod prepare;
mod running;
mod snapshot;
mod totals;

use std::sync::Arc;
use std::time::Instant;

use vmm_firecracker::metadata::Store;
use vmm_firecracker::metrics::Metrics;
use vmm_firecracker::types::{
    ActionType, CpuConfig, FirecrackerVersion, InstanceInfo, InstanceState, VmConfiguration,
    VmState,
};
use vmm_firecracker::{Call, FIRECRACKER_VERSION, Fault, Operation, Phase, Reply, Request, logger};

use crate::config::{Serial, VmConfig};
use crate::{Error, Machine};

#[doc(hidden)]
impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::new(error)
    }
}

/// The process's one machine, from the first request to its end.
pub struct Instance {
    id: String,
    /// What the command line chose, and the serial port. The rest is replaced at the start.
    base: VmConfig,
    /// What `GET /vm/config` shows.
    config: VmConfiguration,
    boot_timer: bool,
    pub metadata: Arc<Store>,
    pub metrics: Metrics,
    pub machine: Option<Machine>,
}

impl Instance {
    pub fn new(id: String, base: VmConfig, metadata_limit: usize, boot_timer: bool) -> Self {
        let (config, metadata) = (
            VmConfiguration::default(),
            Arc::new(Store::new(metadata_limit)),
        );
        Self {
            id,
            base,
            config,
            boot_timer,
            metadata,
            metrics: Metrics::default(),
            machine: None,
        }
    }

    /// Answers a client, and keeps the log and the metrics of it.
    pub fn answer(&mut self, call: Call) -> Result<Reply, Fault> {
        let allowed = call
            .operation
            .map_or(Ok(()), |operation| self.check_phase(operation));
        let result = call
            .request
            .and_then(|request| allowed.and_then(|()| self.apply(request)));
        let (method, path) = call.operation.map_or(("a", "request"), |operation| {
            (operation.method, operation.path)
        });
        match &result {
            Ok(_) => log::debug!("served {method} {path}"),
            Err(fault) => log::warn!(
                "refused {method} {path}: {}",
                fault.to_string().escape_debug()
            ),
        }
        call.operation
            .inspect(|operation| self.metrics.count_request(operation, result.is_err()));
        result
    }

    fn check_phase(
        &self,
        Operation {
            method,
            path,
            phase,
            ..
        }: &Operation,
    ) -> Result<(), Fault> {
        let is_device = path.ends_with('}');
        let reason = match (phase, self.machine.is_some()) {
            (Phase::BeforeBoot, true) if is_device => {
                "adding or replacing a device after boot is not offered"
            }
            (Phase::BeforeBoot, true) => "the machine has started",
            (Phase::AfterBoot, false) => "the machine has not started",
            _ => return Ok(()),
        };
        Err(Fault::new(format!(
            "{method} {path} is not allowed now: {reason}"
        )))
    }

    /// Carries out a request whose phase is right. A refusal changes nothing.
    pub fn apply(&mut self, request: Request) -> Result<Reply, Fault> {
        match request {
            Request::DescribeInstance => return Reply::json(&self.describe()),
            Request::GetFirecrackerVersion => {
                return Reply::json(&FirecrackerVersion {
                    firecracker_version: FIRECRACKER_VERSION.into(),
                });
            }
            Request::GetExportVmConfig => return Reply::json(&self.config),
            Request::GetMachineConfiguration => return Reply::json(&self.config.machine_config),
            Request::DescribeBalloonConfig => return Reply::json(self.config.balloon()?),
            Request::GetMmds => return Reply::json(&self.metadata.get()),
            Request::PutMmds(document) => self.metadata.put(document)?,
            Request::PatchMmds(patch) => self.metadata.patch(patch)?,
            Request::PutLogger(settings) => logger::configure(&self.id, &settings)?,
            Request::PutMetrics(settings) => self.metrics.configure(&self.id, &settings)?,
            Request::PutCpuConfiguration(template) => {
                self.config.cpu_config = Some(CpuConfig::Template(template))
            }
            Request::PutSerialDevice(serial) => {
                let limit = serial
                    .rate_limiter
                    .map(|bucket| bucket.checked("rate_limiter"))
                    .transpose()?;
                serial
                    .serial_out_path
                    .as_deref()
                    .map(prepare::check_serial_output)
                    .transpose()?;
                self.base.serial = serial.serial_out_path.map_or(Serial::Stdio, Serial::File);
                self.base.serial_limit = limit.flatten();
            }
            Request::CreateSyncAction(action) => self.act(action.action_type)?,
            Request::PatchVm(change) => self.change_state(change.state)?,
            Request::CreateSnapshot(request) => self.create_snapshot(&request)?,
            Request::LoadSnapshot(request) => self.load_snapshot(&request)?,
            request => {
                let mut config = self.config.clone();
                let reply = match &self.machine {
                    None => prepare::apply(&mut config, request).map(|()| Reply::DONE)?,
                    Some(machine) => running::apply(&mut config, &machine.board, request)?,
                };
                self.config = config;
                return Ok(reply);
            }
        }
        Ok(Reply::DONE)
    }

    fn describe(&self) -> InstanceInfo {
        let state = match &self.machine {
            None => InstanceState::NotStarted,
            Some(machine) if machine.is_paused() => InstanceState::Paused,
            Some(_) => InstanceState::Running,
        };
        InstanceInfo {
            id: self.id.clone(),
            state,
            vmm_version: FIRECRACKER_VERSION.into(),
            app_name: "vmm".into(),
        }
    }

    fn started(&mut self) -> Result<&mut Machine, Fault> {
        self.machine
            .as_mut()
            .ok_or_else(|| Fault::new("the machine has not started"))
    }

    fn act(&mut self, action: ActionType) -> Result<(), Fault> {
        match action {
            ActionType::InstanceStart => self.start(),
            ActionType::FlushMetrics => {
                self.started().map(drop).and_then(|()| self.write_metrics())
            }
            ActionType::SendCtrlAltDel if self.started()?.chipset.press_ctrl_alt_del() => Ok(()),
            ActionType::SendCtrlAltDel => Err(Fault::new("the guest does not read its keyboard")),
        }
    }

    /// Boots the machine. After a failure, the configuration can be corrected and this tried again.
    pub fn start(&mut self) -> Result<(), Fault> {
        if self.machine.is_some() {
            return Err(Fault::new("the machine has started already"));
        }
        let timer = self.boot_timer.then(boot_timer::BootTimer::start);
        let mut machine = Machine::new(&prepare::vm_config(
            &self.base,
            &self.config,
            &self.metadata,
        )?)?;
        timer.map(|timer| timer.attach(&machine)).transpose()?;
        machine.resume()?;
        self.machine = Some(machine);
        log::info!("the machine has started");
        Ok(())
    }

    fn change_state(&mut self, state: VmState) -> Result<(), Fault> {
        let (start, machine) = (Instant::now(), self.started()?);
        let name = match state {
            VmState::Paused => machine.pause().map(|()| "pause_vm")?,
            VmState::Resumed => machine.resume().map(|()| "resume_vm")?,
        };
        self.note_latency(name, start);
        Ok(())
    }

    fn note_latency(&mut self, name: &str, start: Instant) {
        for name in [name, &format!("vmm_{name}")] {
            self.metrics
                .set_duration("latencies_us", name, start.elapsed());
        }
    }

    /// Writes a line of metrics, if they go anywhere.
    pub fn write_metrics(&mut self) -> Result<(), Fault> {
        self.metrics
            .write(|| self.machine.as_ref().map(totals::of).unwrap_or_default())
    }
}

/// The time that this process has spent on processors.
pub fn cpu_time() -> std::time::Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime)
        .try_into()
        .unwrap_or_default()
}
