//! Metrics, as lines of JSON in Firecracker's layout. A counter shows its growth since the line
//! before.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use serde_json::{Map, Value, json};

use crate::sink::Sink;
use crate::{Fault, Operation, logger, types};

/// The keys that clients written for Firecracker require, by group. Those that nothing counts stay
/// zero.
const REQUIRED: &str = include_str!("metric_keys.txt");

/// Values by group and name.
#[derive(Clone, Default)]
pub struct Totals(BTreeMap<(String, String), u64>);

impl Totals {
    /// Adds to a value, which starts at zero.
    pub fn add(&mut self, group: &str, name: &str, amount: u64) {
        let total = self.0.entry((group.into(), name.into())).or_default();
        *total = total.wrapping_add(amount);
    }
}

/// Where the lines go.
struct Output {
    sink: Sink,
    /// The keys that every line repeats.
    constants: Map<String, Value>,
}

/// Gives a line each of the [`REQUIRED`] keys, with nothing counted.
fn add_required_keys(line: &mut Value) {
    for (group, names) in REQUIRED.lines().filter_map(|row| row.split_once(':')) {
        for name in names.split_whitespace() {
            line[group][name] = if name.ends_with("_agg") {
                json!({"min_us": 0, "max_us": 0, "sum_us": 0})
            } else {
                json!(0)
            };
        }
    }
}

/// An instance's metrics.
#[derive(Default)]
pub struct Metrics {
    output: Option<Output>,
    own: Totals,
    durations: Totals,
    /// The counters as of the last line that was written.
    reported: Totals,
}

impl Metrics {
    /// How often a running machine's metrics are written.
    pub const PERIOD: Duration = Duration::from_secs(60);

    /// Sets the file, which can be done once. `id` is the instance's.
    pub fn configure(&mut self, id: &str, config: &types::Metrics) -> Result<(), Fault> {
        Fault::unless(
            self.output.is_none(),
            "metrics_path",
            "metrics go to a file already, and that cannot change",
        )?;
        let sink = Sink::open("metrics_path", &config.metrics_path)?;
        let mut constants = Map::new();
        if config.emit_id {
            constants.insert("id".into(), json!(id));
        }
        if let Some(properties) = &config.properties {
            constants.insert("properties".into(), json!(properties));
        }
        self.output = Some(Output { sink, constants });
        Ok(())
    }

    /// Counts a request.
    pub fn count_request(&mut self, operation: &Operation, failed: bool) {
        let group = format!("{}_api_requests", operation.method.to_lowercase());
        let name = operation.metric;
        self.own.add(&group, &format!("{name}_count"), 1);
        self.own
            .add(&group, &format!("{name}_fails"), failed.into());
    }

    /// Records how long something last took, which every later line shows in microseconds.
    pub fn set_duration(&mut self, group: &str, name: &str, duration: Duration) {
        let microseconds = duration.as_micros().try_into().unwrap_or(u64::MAX);
        let key = (group.into(), name.into());
        self.durations.0.insert(key, microseconds);
    }

    /// Writes a line, if there is a file. `machine` gives the machine's counters since it began.
    ///
    /// When the file is full, the growth is left for the next line.
    pub fn write(&mut self, machine: impl FnOnce() -> Totals) -> Result<(), Fault> {
        let Some(Output { sink, constants }) = &mut self.output else {
            return Ok(());
        };
        let mut totals = machine();
        totals.0.extend(self.own.0.clone());
        let missed_lines = logger::MISSED.load(Ordering::Relaxed);
        totals.add("logger", "missed_log_count", missed_lines);

        let mut line = Value::Object(constants.clone());
        let now = SystemTime::now()
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        line["utc_timestamp_ms"] = json!(now.as_millis());
        add_required_keys(&mut line);
        for (key, total) in &totals.0 {
            let reported = self.reported.0.get(key).copied().unwrap_or(0);
            let (group, name) = key;
            line[group][name] = json!(total.saturating_sub(reported));
        }
        for ((group, name), microseconds) in &self.durations.0 {
            line[group][name] = json!(microseconds);
        }

        if sink.write_line(line.to_string()).is_err() {
            self.own.add("logger", "missed_metrics_count", 1);
            return Err(Fault::new(
                "the metrics' file is full, or its FIFO is not being read",
            ));
        }
        self.reported = totals;
        Ok(())
    }
}
