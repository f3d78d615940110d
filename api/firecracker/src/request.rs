//! The table of operations, from which the router and the OpenAPI document both come.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::types::*;
use crate::{Fault, json};

/// When an operation is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Until the machine has started.
    BeforeBoot,
    /// Once it has.
    AfterBoot,
    /// At any time.
    Always,
}

/// The last part of a path, where that is a parameter.
pub(crate) struct Parameter {
    pub name: &'static str,
    /// What comes before it.
    prefix: &'static str,
}

/// What the OpenAPI document says of an operation beyond its [`Operation`].
#[cfg(test)]
pub(crate) struct Description {
    pub name: &'static str,
    pub summary: &'static str,
    /// The schema of the request's body.
    pub body: Option<Value>,
    /// The schema of the answer's body.
    pub answer: Option<Value>,
}

/// A method on a path.
#[derive(Debug)]
pub struct Operation {
    /// GET, PUT or PATCH.
    pub method: &'static str,
    /// The path, whose last part may be a parameter in braces.
    pub path: &'static str,
    /// When it is allowed.
    pub phase: Phase,
    /// The name that its counters go by in the metrics.
    pub metric: &'static str,
    parse: fn(&str) -> Result<Request, Fault>,
}

fn body<T: DeserializeOwned>(text: &str) -> Result<T, Fault> {
    // An optional body that is absent reads as `None`.
    json::parse(if text.is_empty() { "null" } else { text })
}

macro_rules! operations {
    ($(
        #[doc = $summary:literal]
        $method:ident $path:literal $phase:ident $metric:ident:
            $name:ident $(($body:ty))? $(-> $answer:ty)?;
    )*) => {
        /// A request, named by its `operationId` in Firecracker's document.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Request {
            $(#[doc = $summary] $name $(($body))?,)*
        }

        const OPERATIONS: &[Operation] = &[$(Operation {
            method: stringify!($method),
            path: $path,
            phase: Phase::$phase,
            metric: stringify!($metric),
            parse: |_text| Ok(Request::$name $((body::<$body>(_text)?))?),
        },)*];

        /// The description of each of [`OPERATIONS`].
        #[cfg(test)]
        pub(crate) fn describe(generator: &mut schemars::SchemaGenerator) -> Vec<Description> {
            vec![$(Description {
                name: stringify!($name),
                summary: $summary,
                body: None $(.or(Some(generator.subschema_for::<$body>().into())))?,
                answer: None $(.or(Some(generator.subschema_for::<$answer>().into())))?,
            },)*]
        }
    };
}

operations! {
    /// Tells the machine's state.
    GET "/" Always instance_info: DescribeInstance -> InstanceInfo;
    /// Tells which release of Firecracker's API this is.
    GET "/version" Always vmm_version: GetFirecrackerVersion -> FirecrackerVersion;
    /// Returns the configuration, in the format of a config file.
    GET "/vm/config" Always vm_config: GetExportVmConfig -> VmConfiguration;
    /// Boots the machine or, after that, writes the metrics or presses Ctrl-Alt-Del.
    PUT "/actions" Always actions: CreateSyncAction(InstanceAction);
    /// Pauses or resumes the machine.
    PATCH "/vm" AfterBoot vm: PatchVm(Vm);
    /// Sets the kernel.
    PUT "/boot-source" BeforeBoot boot_source: PutGuestBootSource(BootSource);
    /// Returns the machine configuration.
    GET "/machine-config" Always machine_cfg: GetMachineConfiguration -> MachineConfiguration;
    /// Replaces the machine configuration.
    PUT "/machine-config" BeforeBoot machine_cfg: PutMachineConfiguration(MachineConfiguration);
    /// Changes part of the machine configuration.
    PATCH "/machine-config" BeforeBoot machine_cfg:
        PatchMachineConfiguration(PartialMachineConfiguration);
    /// Sets a custom CPU template.
    PUT "/cpu-config" BeforeBoot cpu_cfg: PutCpuConfiguration(CpuTemplate);
    /// Adds or replaces a drive.
    PUT "/drives/{drive_id}" BeforeBoot drive: PutGuestDriveByID(Drive);
    /// Changes a drive's image or limits.
    PATCH "/drives/{drive_id}" AfterBoot drive: PatchGuestDriveByID(PartialDrive);
    /// Adds or replaces a pmem device.
    PUT "/pmem/{id}" BeforeBoot pmem: PutGuestPmemByID(Pmem);
    /// Changes a pmem device's limits.
    PATCH "/pmem/{id}" AfterBoot pmem: PatchGuestPmemByID(PartialPmem);
    /// Adds or replaces a network device.
    PUT "/network-interfaces/{iface_id}" BeforeBoot network:
        PutGuestNetworkInterfaceByID(NetworkInterface);
    /// Changes a network device's limits.
    PATCH "/network-interfaces/{iface_id}" AfterBoot network:
        PatchGuestNetworkInterfaceByID(PartialNetworkInterface);
    /// Sets the socket device.
    PUT "/vsock" BeforeBoot vsock: PutGuestVsock(Vsock);
    /// Sets the entropy device.
    PUT "/entropy" BeforeBoot entropy: PutEntropyDevice(EntropyDevice);
    /// Sets where the serial console's output goes.
    PUT "/serial" BeforeBoot serial: PutSerialDevice(SerialDevice);
    /// Returns the balloon's configuration.
    GET "/balloon" Always balloon: DescribeBalloonConfig -> Balloon;
    /// Sets the balloon.
    PUT "/balloon" BeforeBoot balloon: PutBalloon(Balloon);
    /// Changes the balloon's size.
    PATCH "/balloon" AfterBoot balloon: PatchBalloon(BalloonUpdate);
    /// Returns the balloon's statistics, if they were switched on.
    GET "/balloon/statistics" AfterBoot balloon: DescribeBalloonStats -> BalloonStats;
    /// Changes how often the guest reports statistics.
    PATCH "/balloon/statistics" AfterBoot balloon: PatchBalloonStatsInterval(BalloonStatsUpdate);
    /// Starts a run of free-page hinting, if that was switched on.
    PATCH "/balloon/hinting/start" AfterBoot balloon: StartBalloonHinting(Option<BalloonStartCmd>);
    /// Tells how far free-page hinting has got.
    GET "/balloon/hinting/status" AfterBoot balloon: DescribeBalloonHinting -> BalloonHintingStatus;
    /// Ends a run of free-page hinting.
    PATCH "/balloon/hinting/stop" AfterBoot balloon: StopBalloonHinting;
    /// Sets the virtio-mem device.
    PUT "/hotplug/memory" BeforeBoot hotplug_memory: PutMemoryHotplug(MemoryHotplugConfig);
    /// Asks the guest to plug or unplug memory.
    PATCH "/hotplug/memory" AfterBoot hotplug_memory: PatchMemoryHotplug(MemoryHotplugSizeUpdate);
    /// Tells how much memory is plugged.
    GET "/hotplug/memory" AfterBoot hotplug_memory: GetMemoryHotplug -> MemoryHotplugStatus;
    /// Returns the metadata.
    GET "/mmds" Always mmds: GetMmds -> Value;
    /// Replaces the metadata.
    PUT "/mmds" Always mmds: PutMmds(Value);
    /// Changes the metadata by a JSON merge patch (RFC 7396).
    PATCH "/mmds" Always mmds: PatchMmds(Value);
    /// Sets how the guest reaches the metadata.
    PUT "/mmds/config" BeforeBoot mmds: PutMmdsConfig(MmdsConfig);
    /// Sets up the log.
    PUT "/logger" BeforeBoot logger: PutLogger(Logger);
    /// Sets up the metrics, once.
    PUT "/metrics" BeforeBoot metrics: PutMetrics(Metrics);
    /// Saves the paused machine.
    PUT "/snapshot/create" AfterBoot snapshot: CreateSnapshot(SnapshotCreateParams);
    /// Restores a saved machine, in a process where none has been configured.
    PUT "/snapshot/load" BeforeBoot snapshot: LoadSnapshot(SnapshotLoadParams);
}

impl Operation {
    /// Every operation.
    pub const ALL: &[Self] = OPERATIONS;

    pub(crate) fn parameter(&self) -> Option<Parameter> {
        let (prefix, rest) = self.path.split_once('{')?;
        let name = rest.trim_end_matches('}');
        Some(Parameter { name, prefix })
    }

    /// If `path`, without its outer slashes, is this operation's: the value of its parameter, which
    /// is empty if it has none.
    fn match_path<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.parameter() {
            Some(parameter) => path.strip_prefix(&parameter.prefix[1..]),
            None => (self.path[1..] == *path).then_some(""),
        }
    }

    /// The operation for a method and a path, and the value of its parameter.
    pub(crate) fn find<'a>(method: &str, path: &'a str) -> Result<(&'static Self, &'a str), Fault> {
        let path = path.trim_matches('/');
        let mut other_methods = Vec::new();
        for operation in OPERATIONS {
            let Some(id) = operation.match_path(path) else {
                continue;
            };
            if operation.method == method {
                return Ok((operation, id));
            }
            other_methods.push(operation.method);
        }
        if other_methods.is_empty() {
            return Err(Fault::new(format!("there is no path /{path}")));
        }
        let offered = other_methods.join(", ");
        Err(Fault::new(format!(
            "{method} is not offered on /{path}, only {offered}"
        )))
    }

    /// Reads a request's body.
    pub(crate) fn request(&self, id: &str, body: &[u8]) -> Result<Request, Fault> {
        match (self.method, body.is_empty()) {
            ("GET", false) => return Err(Fault::new("a GET request cannot have a body")),
            ("PUT" | "PATCH", true) if !self.path.starts_with("/balloon/hinting/") => {
                return Err(Fault::new("the request needs a JSON body"));
            }
            _ => {}
        }
        let request = (self.parse)(&json::decode(body)?)?;
        if let Some(Parameter { name, .. }) = self.parameter()
            && let Some(own) = request.id()
        {
            Fault::unless(
                own == id,
                name,
                format_args!("the body says {own:?} but the path says {id:?}"),
            )?;
            let valid = id
                .chars()
                .all(|letter| letter.is_alphanumeric() || letter == '_');
            Fault::unless(
                valid,
                name,
                format_args!("{id:?} may hold only letters, digits and underscores"),
            )?;
        }
        Ok(request)
    }
}

impl Request {
    /// The name of the device that the body is about.
    fn id(&self) -> Option<&str> {
        match self {
            Self::PutGuestDriveByID(Drive { drive_id: id, .. })
            | Self::PatchGuestDriveByID(PartialDrive { drive_id: id, .. })
            | Self::PutGuestPmemByID(Pmem { id, .. })
            | Self::PatchGuestPmemByID(PartialPmem { id, .. })
            | Self::PutGuestNetworkInterfaceByID(NetworkInterface { iface_id: id, .. })
            | Self::PatchGuestNetworkInterfaceByID(PartialNetworkInterface {
                iface_id: id, ..
            }) => Some(id),
            _ => None,
        }
    }
}
