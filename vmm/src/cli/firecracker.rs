//! Firecracker's flags, and the process that they ask for.

use std::io::{ErrorKind, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Args;
use vmm_firecracker::metrics::Metrics;
use vmm_firecracker::types::{self, LogLevel, Logger};
use vmm_firecracker::{Fault, Server, config_file, json, logger};

use super::finish;
use super::signals::Termination;
use crate::api::{Instance, cpu_time};
use crate::config::VmConfig;
use crate::{Error, Outcome};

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
    #[arg(long, value_name = "NAME", value_parser = crate::id::parse)]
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

/// Reads a file, which may be a pipe.
fn read(path: &Path) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
    {
        Ok(size) if size as u64 > MAX_FILE => Err(Fault::new("it is larger than 64 MiB")),
        result => result.map(|_| bytes).map_err(Fault::new),
    }
}

fn start_from_file(instance: &mut Instance, path: &Path) -> Result<(), Fault> {
    let bytes = read(path)?;
    let text = json::decode(&bytes)?;
    let load = |path: &str| {
        read(path.as_ref()).map_err(|fault| Fault::new(format!("cannot read {path}: {fault}")))
    };
    for step in config_file::read(&text, load)? {
        instance
            .apply(step.request)
            .map_err(|fault| step.origin.explain(fault))?;
    }
    instance.start()
}

impl ApiArguments {
    fn instance(&self, base: VmConfig, payload_limit: usize) -> Result<Instance, Error> {
        let id = self.id.as_deref().unwrap_or(DEFAULT_ID);
        let log = Logger {
            log_path: self.log_path.clone(),
            level: self.level,
            show_level: Some(self.show_level),
            show_log_origin: Some(self.show_log_origin),
            module: self.module.clone(),
        };
        let unavailable = |fault: Fault| Error::Unavailable(fault.to_string());
        logger::configure(id, &log).map_err(unavailable)?;
        let mut instance = Instance::new(
            id.into(),
            base,
            self.mmds_size_limit.unwrap_or(payload_limit),
            self.boot_timer,
        );
        if let Some(metrics_path) = self.metrics_path.clone() {
            let metrics = types::Metrics {
                metrics_path,
                emit_id: false,
                properties: None,
            };
            instance
                .metrics
                .configure(id, &metrics)
                .map_err(unavailable)?;
        }
        if let Some(path) = &self.metadata {
            let stored = read(path)
                .and_then(|bytes| instance.metadata.put(json::parse(&json::decode(&bytes)?)?));
            stored.map_err(|fault| Error::file("metadata", path, fault))?;
        }
        Ok(instance)
    }

    fn report_start_up(&self, metrics: &mut Metrics) {
        let since = |now: Duration, start| now.saturating_sub(Duration::from_micros(start));
        if let Some(start) = self.start_time_us {
            let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic)
                .try_into()
                .unwrap_or_default();
            metrics.set_duration("api_server", "process_startup_time_us", since(now, start));
        }
        if let Some(start) = self.start_time_cpu_us {
            let parents = Duration::from_micros(self.parent_cpu_time_us.unwrap_or(0));
            metrics.set_duration(
                "api_server",
                "process_startup_time_cpu_us",
                since(cpu_time(), start) + parents,
            );
        }
    }

    fn bind(&self, payload_limit: usize) -> Result<Server, Error> {
        let path = self.api_sock.as_deref().unwrap_or(DEFAULT_SOCKET.as_ref());
        Server::bind(path, payload_limit).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => Error::file(
                "API socket",
                path,
                "it exists already; remove it, or choose another",
            ),
            _ => Error::file(
                "API socket",
                path,
                format!("{error}; choose another with --api-sock"),
            ),
        })
    }

    /// Serves requests until the machine ends. `base` has what the other flags chose.
    pub fn serve(&self, base: VmConfig) -> Result<ExitCode, Error> {
        let termination = Termination::new().map_err(Error::host("watch for signals"))?;
        let payload_limit = self
            .http_api_max_payload_size
            .unwrap_or(DEFAULT_PAYLOAD_LIMIT);
        let mut instance = self.instance(base, payload_limit)?;
        let mut server = (!self.no_api)
            .then(|| self.bind(payload_limit))
            .transpose()?;
        self.report_start_up(&mut instance.metrics);
        if let Some(path) = &self.config_file {
            start_from_file(&mut instance, path)
                .map_err(|fault| Error::file("config file", path, fault))?;
        }

        let sources: [RawFd; 2] = [
            termination.as_raw_fd(),
            server.as_ref().map_or(-1, Server::as_raw_fd),
        ];
        let mut metrics_due = None;
        let ending = loop {
            let timeout = server
                .as_ref()
                .and_then(Server::timeout)
                .unwrap_or(Duration::MAX);
            if let Some(machine) = &mut instance.machine {
                let due = metrics_due.get_or_insert_with(|| {
                    sources
                        .iter()
                        .filter(|&&source| source >= 0)
                        .for_each(|source| machine.wake_on(source));
                    if self.no_api {
                        machine.confine_this_thread()
                    } else {
                        crate::confinement().enter(&vmm_confine::Role::api())
                    }
                    Instant::now()
                });
                if let Some(outcome) = machine.poll(Some(
                    due.saturating_duration_since(Instant::now()).min(timeout),
                )) {
                    break Ok(outcome);
                }
                if *due <= Instant::now() {
                    *due = Instant::now() + Metrics::PERIOD;
                    _ = instance.write_metrics();
                }
            } else {
                crate::console::poll(
                    sources.map(|source| (source, libc::POLLIN)),
                    timeout.as_millis().try_into().unwrap_or(-1),
                );
            }
            if let Some(signal) = termination.take() {
                break Err(signal);
            }
            server
                .iter_mut()
                .for_each(|server| server.serve(|call| instance.answer(call)));
        };

        drop(server);
        _ = instance.write_metrics();
        match &ending {
            // Standard error gets the reason in any case.
            Ok(Outcome::Failed(reason)) if logger::has_file() => log::error!("{reason}"),
            Ok(Outcome::Failed(_)) | Err(_) => {}
            Ok(outcome) => log::info!("the machine has ended: {outcome:?}"),
        }
        match (instance.machine, ending) {
            (Some(machine), ending) => Ok(finish(machine, ending, &termination)),
            (None, ending) => Ok(ending.unwrap_or_else(|signal| signal.die()).status().into()),
        }
    }
}
