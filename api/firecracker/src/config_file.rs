//! `--config-file`: a file that stands for a series of requests.

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::types::{CpuConfig, VmConfiguration};
use crate::{Fault, Request, json};

/// One request of a file.
pub struct Step<'a> {
    /// What the section asks for.
    pub request: Request,
    /// Where it stands.
    pub origin: Origin<'a>,
}

/// A section of a file.
pub struct Origin<'a> {
    file: &'a str,
    section: &'a str,
    key: String,
}

impl Origin<'_> {
    /// Adds the section's key and the line to a refusal of its request.
    pub fn explain(&self, fault: Fault) -> Fault {
        let names = fault.field.iter().flat_map(|field| field.split('.'));
        let value = names.fold(self.section, |object, name| {
            member(object, name).unwrap_or(object)
        });
        // Every value is a slice of the file.
        let line = self.file[..value.as_ptr().addr() - self.file.as_ptr().addr()]
            .split('\n')
            .count();
        let key = fault
            .field
            .map_or_else(|| self.key.clone(), |field| format!("{}.{field}", self.key));
        Fault::field(&key, format!("{} (line {line})", fault.reason))
    }
}

fn member<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    serde_json::from_str::<HashMap<String, &RawValue>>(object)
        .ok()?
        .get(name)
        .map(|value| value.get())
}

/// The requests that `text` stands for, in an order in which each finds what it depends on.
///
/// `load` reads the file that `cpu-config` may name in place of a template.
pub fn read(
    text: &str,
    load: impl Fn(&str) -> Result<Vec<u8>, Fault>,
) -> Result<Vec<Step<'_>>, Fault> {
    let config: VmConfiguration = json::parse(text)?;
    let origin = |key: &str| Origin {
        file: text,
        section: member(text, key).unwrap_or(text),
        key: key.into(),
    };
    let template = match config.cpu_config {
        Some(CpuConfig::Path(path)) => {
            Some(parse_file(&path, load).map_err(|fault| origin("cpu-config").explain(fault))?)
        }
        Some(CpuConfig::Template(template)) => Some(template),
        None => None,
    };

    let mut steps = Vec::new();
    let mut add = |key: &str, requests: Vec<Request>| {
        let items: Vec<&RawValue> = serde_json::from_str(origin(key).section).unwrap_or_default();
        for (index, request) in requests.into_iter().enumerate() {
            let item = items.get(index).map(|item| Origin {
                file: text,
                section: item.get(),
                key: format!("{key}[{index}]"),
            });
            steps.push(Step {
                request,
                origin: item.unwrap_or_else(|| origin(key)),
            });
        }
    };
    fn each<T>(values: impl IntoIterator<Item = T>, request: fn(T) -> Request) -> Vec<Request> {
        values.into_iter().map(request).collect()
    }
    add("logger", each(config.logger, Request::PutLogger));
    add("metrics", each(config.metrics, Request::PutMetrics));
    add(
        "machine-config",
        each([config.machine_config], Request::PutMachineConfiguration),
    );
    add("cpu-config", each(template, Request::PutCpuConfiguration));
    add(
        "boot-source",
        each([config.boot_source], Request::PutGuestBootSource),
    );
    add("drives", each(config.drives, Request::PutGuestDriveByID));
    add("pmem", each(config.pmem, Request::PutGuestPmemByID));
    add(
        "network-interfaces",
        each(
            config.network_interfaces,
            Request::PutGuestNetworkInterfaceByID,
        ),
    );
    add(
        "mmds-config",
        each(config.mmds_config, Request::PutMmdsConfig),
    );
    add("vsock", each(config.vsock, Request::PutGuestVsock));
    add("balloon", each(config.balloon, Request::PutBalloon));
    add("entropy", each(config.entropy, Request::PutEntropyDevice));
    add(
        "memory-hotplug",
        each(config.memory_hotplug, Request::PutMemoryHotplug),
    );
    Ok(steps)
}

fn parse_file<T: DeserializeOwned>(
    path: &str,
    load: impl Fn(&str) -> Result<Vec<u8>, Fault>,
) -> Result<T, Fault> {
    let bytes = load(path)?;
    json::decode(&bytes)
        .and_then(|text| json::parse(&text))
        .map_err(|fault| Fault::new(format!("in {path}, {fault}")))
}
