//! The process's one machine, from the first request to its end: what each request does.

mod describing;
mod running;
mod snapshot;

use std::sync::Arc;
use std::time::Instant;

use vmm_confine::{Confinement, Role};
use vmm_host::HostError;
use vmm_machine::spec::{Boot, MachineSpec, NetSpec};
use vmm_machine::{BootFiles, Machine, Resources};

use crate::metadata::{Endpoint, Service, Store};
use crate::metrics::{Metrics, Totals};
use crate::types::{
    ActionType, Balloon, FirecrackerVersion, InstanceInfo, InstanceState, VmConfiguration, VmState,
};
use crate::{
    Call, FIRECRACKER_VERSION, Fault, Operation, Phase, Reply, Request, logger, translate,
};

/// Users filter the log by this name.
const LOG_MODULE: &str = "vmm::api";

/// What the command line chooses for an [`Instance`].
pub struct InstanceOptions {
    /// The instance's name.
    pub id: String,
    /// The machine before any request. What requests can set starts from the API's defaults.
    pub spec: MachineSpec,
    /// How the machine's threads restrict themselves.
    pub confinement: Confinement,
    /// What the thread that calls the instance has yet to do once the machine is built.
    pub caller: Caller,
    /// The most bytes that the metadata may take.
    pub metadata_limit: usize,
}

/// The job of the thread that calls an [`Instance`], to which it is confined before the guest runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// It serves requests, which can name any file.
    Server,
    /// It only drives the machine.
    Driver,
    /// It has other work too, and is not confined.
    Unconfined,
}

enum Stage {
    /// Requests are describing the machine.
    Describing(Box<MachineSpec>),
    Started(Box<Machine>),
}

/// The process's one machine, from the first request to its end.
pub struct Instance {
    id: String,
    confinement: Confinement,
    caller: Caller,
    stage: Stage,
    /// The kernel's command line as the client gave it. The spec has it with our additions.
    boot_args: Option<String>,
    metadata: Arc<Store>,
    metadata_service: Option<Arc<Service>>,
    metrics: Metrics,
}

/// What a machine needs of the host, with the metadata service that its interfaces lead to.
struct Opened {
    resources: Resources,
    metadata_service: Option<Arc<Service>>,
}

impl From<vmm_machine::Error> for Fault {
    fn from(error: vmm_machine::Error) -> Self {
        Self::new(error)
    }
}

fn not_started() -> Fault {
    Fault::new("the machine has not started")
}

impl Instance {
    /// An instance that has had no request.
    pub fn new(options: InstanceOptions) -> Result<Self, Fault> {
        let mut spec = options.spec;
        describing::reset(&mut spec)?;
        Ok(Self {
            id: options.id,
            confinement: options.confinement,
            caller: options.caller,
            stage: Stage::Describing(Box::new(spec)),
            boot_args: None,
            metadata: Arc::new(Store::new(options.metadata_limit)),
            metadata_service: None,
            metrics: Metrics::default(),
        })
    }

    /// The machine, once it has started.
    pub fn machine(&mut self) -> Option<&mut Machine> {
        match &mut self.stage {
            Stage::Describing(_) => None,
            Stage::Started(machine) => Some(machine),
        }
    }

    /// The machine, if it has started, for its end.
    pub fn into_machine(self) -> Option<Machine> {
        match self.stage {
            Stage::Describing(_) => None,
            Stage::Started(machine) => Some(*machine),
        }
    }

    /// The process's metrics.
    pub fn metrics(&mut self) -> &mut Metrics {
        &mut self.metrics
    }

    /// Answers a client, and keeps the log and the metrics of it.
    pub fn answer(&mut self, call: Call) -> Result<Reply, Fault> {
        let operation = call.operation;
        let result = self.serve(call);
        let name = match operation {
            Some(operation) => format!("{} {}", operation.method, operation.path),
            None => "a request".into(),
        };
        match &result {
            Ok(_) => log::debug!(target: LOG_MODULE, "served {name}"),
            Err(fault) => {
                let reason = fault.to_string();
                log::warn!(target: LOG_MODULE, "refused {name}: {}", reason.escape_debug());
            }
        }
        if let Some(operation) = operation {
            self.metrics.count_request(operation, result.is_err());
        }
        result
    }

    fn serve(&mut self, call: Call) -> Result<Reply, Fault> {
        let request = call.request?;
        if let Some(operation) = call.operation {
            self.check_phase(operation)?;
        }
        self.apply(request)
    }

    fn check_phase(&self, operation: &Operation) -> Result<(), Fault> {
        let Operation { method, path, .. } = operation;
        let reason = match (operation.phase, &self.stage) {
            (Phase::BeforeBoot, Stage::Started(_)) if operation.parameter().is_some() => {
                "adding or replacing a device after boot is not offered"
            }
            (Phase::BeforeBoot, Stage::Started(_)) => "the machine has started",
            (Phase::AfterBoot, Stage::Describing(_)) => "the machine has not started",
            _ => return Ok(()),
        };
        let reason = format!("{method} {path} is not allowed now: {reason}");
        Err(Fault::new(reason))
    }

    /// Carries out a request whose phase is right. A refusal changes nothing.
    pub fn apply(&mut self, request: Request) -> Result<Reply, Fault> {
        match request {
            Request::DescribeInstance => return Reply::json(&self.information()),
            Request::GetFirecrackerVersion => {
                let firecracker_version = FIRECRACKER_VERSION.into();
                return Reply::json(&FirecrackerVersion {
                    firecracker_version,
                });
            }
            Request::GetExportVmConfig => return Reply::json(&self.configuration()),
            Request::GetMachineConfiguration => {
                return Reply::json(&translate::machine_configuration(self.spec()));
            }
            Request::DescribeBalloonConfig => {
                return Reply::json(&Balloon::from(running::balloon(self.spec())?));
            }
            Request::GetMmds => return Reply::json(&self.metadata.get()),
            Request::PutMmds(document) => self.metadata.put(document)?,
            Request::PatchMmds(patch) => self.metadata.patch(patch)?,
            Request::PutLogger(settings) => logger::configure(&self.id, &settings)?,
            Request::PutMetrics(settings) => self.metrics.configure(&self.id, &settings)?,
            Request::CreateSyncAction(action) => self.act(action.action_type)?,
            Request::PatchVm(change) => self.change_state(change.state)?,
            Request::CreateSnapshot(request) => self.create_snapshot(&request)?,
            Request::LoadSnapshot(request) => self.load_snapshot(&request)?,
            request => return self.apply_to_stage(request),
        }
        Ok(Reply::DONE)
    }

    /// Carries out a request about the machine's description or its devices.
    fn apply_to_stage(&mut self, request: Request) -> Result<Reply, Fault> {
        let spec = match &mut self.stage {
            Stage::Started(machine) => return running::apply(machine, request),
            Stage::Describing(spec) => spec,
        };
        let boot_args = match &request {
            Request::PutGuestBootSource(source) => source.boot_args.clone(),
            _ => self.boot_args.clone(),
        };
        let mut changed = spec.clone();
        describing::apply(&mut changed, request)?;
        *spec = changed;
        self.boot_args = boot_args;
        Ok(Reply::DONE)
    }

    fn spec(&self) -> &MachineSpec {
        match &self.stage {
            Stage::Describing(spec) => spec,
            Stage::Started(machine) => machine.spec(),
        }
    }

    fn configuration(&self) -> VmConfiguration {
        translate::configuration(self.spec(), self.boot_args.as_deref())
    }

    fn information(&self) -> InstanceInfo {
        let state = match &self.stage {
            Stage::Describing(_) => InstanceState::NotStarted,
            Stage::Started(machine) if machine.is_paused() => InstanceState::Paused,
            Stage::Started(_) => InstanceState::Running,
        };
        InstanceInfo {
            id: self.id.clone(),
            state,
            vmm_version: FIRECRACKER_VERSION.into(),
            app_name: "vmm".into(),
        }
    }

    fn started(&mut self) -> Result<&mut Machine, Fault> {
        self.machine().ok_or_else(not_started)
    }

    fn act(&mut self, action: ActionType) -> Result<(), Fault> {
        match action {
            ActionType::InstanceStart => self.start(),
            ActionType::FlushMetrics => {
                self.started()?;
                self.write_metrics()
            }
            ActionType::SendCtrlAltDel => Ok(self.started()?.press_ctrl_alt_del()?),
        }
    }

    /// Boots the machine. After a failure, the description can be corrected and this tried again.
    pub fn start(&mut self) -> Result<(), Fault> {
        let Stage::Describing(spec) = &self.stage else {
            return Err(Fault::new("the machine has started already"));
        };
        if let Boot::Kernel(kernel) = &spec.boot
            && kernel.path.as_os_str().is_empty()
        {
            let reason = "there is no kernel to boot; PUT /boot-source first";
            return Err(Fault::new(reason));
        }
        let opened = self.open(spec)?;
        let files = BootFiles::open(&spec.boot).map_err(Fault::new)?;
        let machine = Machine::boot(MachineSpec::clone(spec), &files, opened.resources)?;
        self.adopt(machine, opened.metadata_service);
        self.started()?.resume()?;
        log::info!(target: LOG_MODULE, "the machine has started");
        Ok(())
    }

    /// Takes a machine whose guest has not run yet. This thread can build no other after that.
    fn adopt(&mut self, machine: Machine, metadata_service: Option<Arc<Service>>) {
        match self.caller {
            Caller::Server => self.confinement.enter(&Role::api()),
            Caller::Driver => machine.confine_this_thread(),
            Caller::Unconfined => {}
        }
        self.stage = Stage::Started(Box::new(machine));
        self.metadata_service = metadata_service;
    }

    /// Opens what `spec` names, and leads its interfaces to the metadata service.
    fn open(&self, spec: &MachineSpec) -> Result<Opened, vmm_machine::Error> {
        let mut resources = Resources::open(spec, self.confinement.clone())?;
        let Some(metadata) = &spec.metadata else {
            return Ok(Opened {
                resources,
                metadata_service: None,
            });
        };
        let service = Service::new(self.metadata.clone(), metadata.into())
            .map_err(HostError::of("start the metadata service"))?;
        let service = Arc::new(service);
        for (index, net) in spec.devices.nets.iter().enumerate() {
            if metadata.interfaces.contains(&net.id)
                && let Some(resource) = resources.devices.get_mut::<NetSpec>(index)
            {
                resource.interceptor = Some(Box::new(Endpoint::new(service.clone())));
            }
        }
        Ok(Opened {
            resources,
            metadata_service: Some(service),
        })
    }

    fn change_state(&mut self, state: VmState) -> Result<(), Fault> {
        let start = Instant::now();
        let machine = self.started()?;
        match state {
            VmState::Paused => {
                machine.pause()?;
                self.note_latency("pause_vm", start);
            }
            VmState::Resumed => {
                machine.resume()?;
                self.note_latency("resume_vm", start);
            }
        }
        Ok(())
    }

    /// Firecracker has each latency twice: with and without the way to its machine's thread.
    fn note_latency(&mut self, name: &str, start: Instant) {
        let latency = start.elapsed();
        for name in [name, &format!("vmm_{name}")] {
            self.metrics.set_duration("latencies_us", name, latency);
        }
    }

    /// Writes a line of metrics, if they go anywhere.
    pub fn write_metrics(&mut self) -> Result<(), Fault> {
        self.metrics.write(|| {
            let Stage::Started(machine) = &self.stage else {
                return Totals::default();
            };
            let mut totals = translate::totals(machine);
            if let Some(service) = &self.metadata_service {
                service.counters().add_to(&mut totals);
            }
            totals
        })
    }
}
