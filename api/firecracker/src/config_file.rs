//! `--config-file`: a file that stands for a series of requests.

use std::collections::HashMap;

use serde_json::value::RawValue;

use crate::types::{CpuConfig, CpuTemplate, VmConfiguration};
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

impl<'a> Origin<'a> {
    /// The section with this key, or the whole file if it has none.
    fn of_key(file: &'a str, key: &str) -> Self {
        Self {
            file,
            section: member(file, key).unwrap_or(file),
            key: key.into(),
        }
    }

    /// Adds the section's key and the line to a refusal of its request.
    pub fn explain(&self, fault: Fault) -> Fault {
        let mut key = self.key.clone();
        let mut value = self.section;
        if let Some(field) = &fault.field {
            key = format!("{key}.{field}");
            for name in field.split('.') {
                value = member(value, name).unwrap_or(value);
            }
        }
        // Every value is a slice of the file.
        let offset = value.as_ptr().addr() - self.file.as_ptr().addr();
        let line = self.file[..offset].split('\n').count();
        Fault::field(&key, format!("{} (line {line})", fault.reason))
    }
}

/// The text of an object's member.
fn member<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    let members: HashMap<String, &RawValue> = serde_json::from_str(object).ok()?;
    Some(members.get(name)?.get())
}

/// The steps of a file so far.
struct Plan<'a> {
    file: &'a str,
    steps: Vec<Step<'a>>,
}

impl Plan<'_> {
    /// Adds a request for each value of the section `key`, which is one value or a list of them.
    fn add<T>(
        &mut self,
        key: &str,
        values: impl IntoIterator<Item = T>,
        request: fn(T) -> Request,
    ) {
        self.add_requests(key, values.into_iter().map(request).collect());
    }

    fn add_requests(&mut self, key: &str, requests: Vec<Request>) {
        let section = Origin::of_key(self.file, key).section;
        let items: Vec<&RawValue> = serde_json::from_str(section).unwrap_or_default();
        for (index, request) in requests.into_iter().enumerate() {
            let origin = match items.get(index) {
                Some(item) => Origin {
                    file: self.file,
                    section: item.get(),
                    key: format!("{key}[{index}]"),
                },
                None => Origin::of_key(self.file, key),
            };
            self.steps.push(Step { request, origin });
        }
    }
}

/// The requests that `text` stands for, in an order in which each finds what it depends on.
///
/// `load` reads the file that `cpu-config` may name in place of a template.
pub fn read(
    text: &str,
    load: impl Fn(&str) -> Result<Vec<u8>, Fault>,
) -> Result<Vec<Step<'_>>, Fault> {
    let config: VmConfiguration = json::parse(text)?;
    let template = match config.cpu_config {
        Some(CpuConfig::Path(path)) => {
            let template = read_template(&path, load);
            Some(template.map_err(|fault| Origin::of_key(text, "cpu-config").explain(fault))?)
        }
        Some(CpuConfig::Template(template)) => Some(template),
        None => None,
    };

    let mut plan = Plan {
        file: text,
        steps: Vec::new(),
    };
    plan.add("logger", config.logger, Request::PutLogger);
    plan.add("metrics", config.metrics, Request::PutMetrics);
    plan.add(
        "machine-config",
        [config.machine_config],
        Request::PutMachineConfiguration,
    );
    plan.add("cpu-config", template, Request::PutCpuConfiguration);
    plan.add(
        "boot-source",
        [config.boot_source],
        Request::PutGuestBootSource,
    );
    plan.add("drives", config.drives, Request::PutGuestDriveByID);
    plan.add("pmem", config.pmem, Request::PutGuestPmemByID);
    plan.add(
        "network-interfaces",
        config.network_interfaces,
        Request::PutGuestNetworkInterfaceByID,
    );
    plan.add("mmds-config", config.mmds_config, Request::PutMmdsConfig);
    plan.add("vsock", config.vsock, Request::PutGuestVsock);
    plan.add("balloon", config.balloon, Request::PutBalloon);
    plan.add("entropy", config.entropy, Request::PutEntropyDevice);
    plan.add(
        "memory-hotplug",
        config.memory_hotplug,
        Request::PutMemoryHotplug,
    );
    Ok(plan.steps)
}

fn read_template(
    path: &str,
    load: impl Fn(&str) -> Result<Vec<u8>, Fault>,
) -> Result<CpuTemplate, Fault> {
    let bytes = load(path)?;
    json::decode(&bytes)
        .and_then(|text| json::parse(&text))
        .map_err(|fault| Fault::new(format!("in {path}, {fault}")))
}
