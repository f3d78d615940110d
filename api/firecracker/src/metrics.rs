//! Metrics, as lines of JSON in Firecracker's layout. A counter shows its growth since the line before.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use serde_json::{Map, Value, json};

use crate::sink::Sink;
use crate::{Fault, Operation, logger, types};

/// The keys that clients written for Firecracker require, by group. Those that nothing counts stay zero.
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

/// The process's metrics.
#[derive(Default)]
pub struct Metrics {
    /// The file, and the keys that every line repeats.
    output: Option<(Sink, Map<String, Value>)>,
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
        let id = config.emit_id.then(|| ("id".into(), json!(id)));
        let properties = config
            .properties
            .as_ref()
            .map(|properties| ("properties".into(), json!(properties)));
        self.output = Some((
            Sink::open("metrics_path", &config.metrics_path)?,
            id.into_iter().chain(properties).collect(),
        ));
        Ok(())
    }

    /// Counts a request.
    pub fn count_request(&mut self, operation: &Operation, failed: bool) {
        let group = format!("{}_api_requests", operation.method.to_lowercase());
        self.own
            .add(&group, &format!("{}_count", operation.metric), 1);
        self.own.add(
            &group,
            &format!("{}_fails", operation.metric),
            failed.into(),
        );
    }

    /// Records how long something last took, which every later line shows in microseconds.
    pub fn set_duration(&mut self, group: &str, name: &str, duration: Duration) {
        self.durations.0.insert(
            (group.into(), name.into()),
            duration.as_micros().try_into().unwrap_or(u64::MAX),
        );
    }

    /// Writes a line, if there is a file. `machine` gives the machine's counters since it began.
    ///
    /// When the file is full, the growth is left for the next line.
    pub fn write(&mut self, machine: impl FnOnce() -> Totals) -> Result<(), Fault> {
        let Some((sink, constants)) = &mut self.output else {
            return Ok(());
        };
        let mut totals = machine();
        totals.0.extend(self.own.0.clone());
        totals.add(
            "logger",
            "missed_log_count",
            logger::MISSED.load(Ordering::Relaxed),
        );

        let mut line = Value::Object(constants.clone());
        let now = SystemTime::now()
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        line["utc_timestamp_ms"] = json!(now.as_millis());
        for (group, names) in REQUIRED.lines().filter_map(|row| row.split_once(':')) {
            for name in names.split_whitespace() {
                let aggregate = name
                    .ends_with("_agg")
                    .then(|| json!({"min_us": 0, "max_us": 0, "sum_us": 0}));
                line[group][name] = aggregate.unwrap_or(json!(0));
            }
        }
        for (key, total) in &totals.0 {
            line[&key.0][&key.1] =
                json!(total.saturating_sub(self.reported.0.get(key).copied().unwrap_or(0)));
        }
        self.durations
            .0
            .iter()
            .for_each(|((group, name), value)| line[group][name] = json!(value));

        if !sink.write_line(line.to_string()) {
            self.own.add("logger", "missed_metrics_count", 1);
            return Err(Fault::new(
                "the metrics' file is full, or its FIFO is not being read",
            ));
        }
        self.reported = totals;
        Ok(())
    }
}
