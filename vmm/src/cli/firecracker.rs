//! Firecracker's flags, and the process that they ask for.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Args;
use vmm_confine::Confinement;
use vmm_firecracker::metrics::Metrics;
use vmm_firecracker::types::{self, LogLevel, Logger};
use vmm_firecracker::{
    Caller, Fault, Instance, InstanceOptions, Request, Server, config_file, json, logger,
};
use vmm_host::stream::{self, wait_readable};
use vmm_host::{Failure, FileError, HostError, cpu_time, monotonic_time};
use vmm_machine::Outcome;
use vmm_machine::spec::MachineSpec;

use super::ending::{Ending, LostOutput, finish};
use super::id;
use super::signals::Signals;

const DEFAULT_SOCKET: &str = "/run/firecracker.socket";
const DEFAULT_ID: &str = "anonymous-instance";
const DEFAULT_PAYLOAD_LIMIT: usize = 51_200;
const MAX_FILE: u64 = 64 << 20;

/// The flags that describe a machine, which under the API is the requests' job.
const EXCLUDED: [&str; 14] = [
    "kernel",
    "initrd",
    "cmdline",
    "firmware",
    "mem",
    "cpus",
    "disk",
    "net",
    "publish",
    "allow",
    "vsock",
    "share",
    "test_devices",
    "gdb",
];

#[derive(Args, Default)]
#[command(next_help_heading = "Firecracker's flags")]
#[group(id = "api", conflicts_with_all = EXCLUDED)]
pub struct ApiArguments {
    /// The Unix socket to serve the API on [default: /run/firecracker.socket]
    #[arg(long, value_name = "PATH")]
    api_sock: Option<PathBuf>,
    /// A JSON file that describes a machine to start at once
    #[arg(long, value_name = "FILE")]
    config_file: Option<PathBuf>,
    /// Serves no API
    #[arg(long, requires = "config_file")]
    no_api: bool,
    /// The instance's name: up to 64 letters, digits and hyphens
    #[arg(long, value_name = "NAME", value_parser = id::parse)]
    id: Option<String>,
    /// A JSON file with the first contents of the metadata
    #[arg(long, value_name = "FILE")]
    metadata: Option<PathBuf>,
    /// A file or FIFO for the log, in place of standard error
    #[arg(long, value_name = "PATH")]
    log_path: Option<PathBuf>,
    /// Off, Error, Warning, Info, Debug or Trace [default: Info]
    #[arg(long)]
    level: Option<LogLevel>,
    /// Logs only the modules whose path starts with this
    #[arg(long, value_name = "PREFIX")]
    module: Option<String>,
    /// Shows each line's level in the log
    #[arg(long)]
    show_level: bool,
    /// Shows each line's source file and line in the log
    #[arg(long)]
    show_log_origin: bool,
    /// A file or FIFO for the metrics
    #[arg(long, value_name = "PATH")]
    metrics_path: Option<PathBuf>,
    /// Logs the time until the guest writes 123 to address 0xc0000000
    #[arg(long, conflicts_with = "enable_pci")]
    boot_timer: bool,
    /// The largest body of a request [default: 51200]
    #[arg(long, value_name = "BYTES")]
    http_api_max_payload_size: Option<usize>,
    /// The most that the metadata may take [default: the largest body]
    #[arg(long, value_name = "BYTES")]
    mmds_size_limit: Option<usize>,
    /// When the launcher started, on the monotonic clock, for the metrics
    #[arg(long, value_name = "MICROSECONDS")]
    start_time_us: Option<u64>,
    /// The CPU time that this process had used by then
    #[arg(long, value_name = "MICROSECONDS")]
    start_time_cpu_us: Option<u64>,
    /// The CPU time that the launcher's other processes have used
    #[arg(long, value_name = "MICROSECONDS")]
    parent_cpu_time_us: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
enum SocketProblem {
    #[error("it exists already; remove it, or choose another")]
    Exists,
    #[error("{0}; choose another with --api-sock")]
    Other(#[source] io::Error),
}

impl ApiArguments {
    /// Serves requests until the machine ends. `spec` has what the other flags chose.
    pub fn serve(&self, spec: MachineSpec, confinement: Confinement) -> Result<ExitCode, Failure> {
        let signals = Signals::for_termination().map_err(HostError::of("watch for signals"))?;
        let mut instance = self.instance(spec, confinement)?;
        let server = if self.no_api {
            None
        } else {
            Some(self.bind()?)
        };
        self.report_start_up(instance.metrics());
        if let Some(path) = &self.config_file {
            start_from_file(&mut instance, path)
                .map_err(|fault| FileError::new("config file", path, fault))?;
        }
        let process = Process {
            instance,
            server,
            signals,
        };
        Ok(process.run())
    }

    fn payload_limit(&self) -> usize {
        self.http_api_max_payload_size
            .unwrap_or(DEFAULT_PAYLOAD_LIMIT)
    }

    /// An instance that has had the requests which these flags stand for.
    fn instance(
        &self,
        mut spec: MachineSpec,
        confinement: Confinement,
    ) -> Result<Instance, Failure> {
        spec.boot_timer = self.boot_timer;
        let options = InstanceOptions {
            id: self.id.as_deref().unwrap_or(DEFAULT_ID).into(),
            spec,
            confinement,
            caller: if self.no_api {
                Caller::Driver
            } else {
                Caller::Server
            },
            metadata_limit: self.mmds_size_limit.unwrap_or(self.payload_limit()),
        };
        let mut instance = Instance::new(options).map_err(Failure::request)?;

        let log = Request::PutLogger(Logger {
            log_path: self.log_path.clone(),
            level: self.level,
            show_level: Some(self.show_level),
            show_log_origin: Some(self.show_log_origin),
            module: self.module.clone(),
        });
        instance.apply(log).map_err(Failure::unavailable)?;
        if let Some(path) = &self.metrics_path {
            let metrics = Request::PutMetrics(types::Metrics {
                metrics_path: path.clone(),
                emit_id: false,
                properties: None,
            });
            instance.apply(metrics).map_err(Failure::unavailable)?;
        }
        if let Some(path) = &self.metadata {
            load_metadata(&mut instance, path)
                .map_err(|fault| FileError::new("metadata", path, fault))?;
        }
        Ok(instance)
    }

    fn bind(&self) -> Result<Server, FileError> {
        let path = self.api_sock.as_deref().unwrap_or(DEFAULT_SOCKET.as_ref());
        Server::bind(path, self.payload_limit()).map_err(|error| {
            let problem = match error.kind() {
                ErrorKind::AddrInUse => SocketProblem::Exists,
                _ => SocketProblem::Other(error),
            };
            FileError::new("API socket", path, problem)
        })
    }

    fn report_start_up(&self, metrics: &mut Metrics) {
        if let Some(start) = self.start_time_us {
            let elapsed = monotonic_time().saturating_sub(Duration::from_micros(start));
            metrics.set_duration("api_server", "process_startup_time_us", elapsed);
        }
        if let Some(start) = self.start_time_cpu_us {
            let own = cpu_time().saturating_sub(Duration::from_micros(start));
            let parents = Duration::from_micros(self.parent_cpu_time_us.unwrap_or(0));
            metrics.set_duration("api_server", "process_startup_time_cpu_us", own + parents);
        }
    }
}

/// Reads a file, which may be a pipe.
fn read(path: &Path) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    let file = File::open(path).map_err(Fault::new)?;
    file.take(MAX_FILE + 1)
        .read_to_end(&mut bytes)
        .map_err(Fault::new)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(Fault::new("it is larger than 64 MiB"));
    }
    Ok(bytes)
}

fn load_metadata(instance: &mut Instance, path: &Path) -> Result<(), Fault> {
    let bytes = read(path)?;
    let document = json::parse(&json::decode(&bytes)?)?;
    instance.apply(Request::PutMmds(document))?;
    Ok(())
}

fn start_from_file(instance: &mut Instance, path: &Path) -> Result<(), Fault> {
    let bytes = read(path)?;
    let text = json::decode(&bytes)?;
    let read_other = |path: &str| {
        read(path.as_ref()).map_err(|fault| Fault::new(format!("cannot read {path}: {fault}")))
    };
    for step in config_file::read(&text, read_other)? {
        let applied = instance.apply(step.request);
        applied.map_err(|fault| step.origin.explain(fault))?;
    }
    instance.start()
}

/// The process's main thread, which serves requests and drives the machine.
struct Process {
    instance: Instance,
    server: Option<Server>,
    signals: Signals,
}

impl Process {
    fn run(mut self) -> ExitCode {
        let ending = match self.serve_until_start() {
            Some(ending) => ending,
            None => {
                self.watch_machine();
                self.serve_until_end()
            }
        };
        drop(self.server);
        _ = self.instance.write_metrics();
        log_ending(&ending);
        match self.instance.into_machine() {
            Some(machine) => finish(
                machine,
                None,
                ending,
                &self.signals,
                LostOutput::IsTolerated,
            ),
            None => ending.exit(),
        }
    }

    /// Returns when the machine has started, or with the signal that has come first.
    fn serve_until_start(&mut self) -> Option<Ending> {
        let server = self.server.as_ref().map_or(stream::NONE, Server::as_raw_fd);
        while self.instance.machine().is_none() {
            wait_readable([self.signals.as_raw_fd(), server], self.server_timeout());
            if let Some(signal) = self.signals.take() {
                return Some(Ending::Signal(signal));
            }
            self.serve_requests();
        }
        None
    }

    /// From now on, the machine's event loop does the waiting.
    fn watch_machine(&mut self) {
        let Some(machine) = self.instance.machine() else {
            return;
        };
        machine.wake_on(&self.signals);
        if let Some(server) = &self.server {
            machine.wake_on(server);
        }
    }

    fn serve_until_end(&mut self) -> Ending {
        let mut metrics_due = Instant::now();
        loop {
            let until_metrics = metrics_due.saturating_duration_since(Instant::now());
            let timeout = until_metrics.min(self.server_timeout().unwrap_or(Duration::MAX));
            if let Some(machine) = self.instance.machine()
                && let Some(outcome) = machine.poll(Some(timeout))
            {
                return Ending::Machine(outcome);
            }
            if metrics_due <= Instant::now() {
                metrics_due = Instant::now() + Metrics::PERIOD;
                _ = self.instance.write_metrics();
            }
            if let Some(signal) = self.signals.take() {
                return Ending::Signal(signal);
            }
            self.serve_requests();
        }
    }

    fn server_timeout(&self) -> Option<Duration> {
        self.server.as_ref()?.timeout()
    }

    fn serve_requests(&mut self) {
        if let Some(server) = &mut self.server {
            server.serve(|call| self.instance.answer(call));
        }
    }
}

fn log_ending(ending: &Ending) {
    match ending {
        // Standard error gets the report in any case.
        Ending::Machine(Outcome::Failed(report)) if logger::has_file() => log::error!("{report}"),
        Ending::Machine(Outcome::Failed(_)) | Ending::Signal(_) => {}
        Ending::Machine(outcome) => log::info!("the machine has ended: {outcome:?}"),
    }
}
