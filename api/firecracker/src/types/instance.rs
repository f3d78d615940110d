//! The process: its state, log and metrics.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use super::ParseError;

objects! {
    /// This monitor and its machine's state.
    pub struct InstanceInfo {
        /// The value of `--id`.
        pub id: String,
        /// Where the machine is in its life.
        pub state: InstanceState,
        /// The release of Firecracker whose API is served.
        pub vmm_version: String,
        /// The monitor's name.
        pub app_name: String,
    }

    /// The API's version.
    pub struct FirecrackerVersion {
        /// The release of Firecracker whose API is served.
        pub firecracker_version: String,
    }

    /// Something to do now.
    pub struct InstanceAction {
        /// What to do.
        pub action_type: ActionType,
    }

    /// A change of state.
    pub struct Vm {
        /// The state to enter. Being in it already is no error.
        pub state: VmState,
    }

    /// The monitor's log. Fields that are left out keep their value, apart from `level`.
    #[derive(Default)]
    pub struct Logger {
        /// A file or FIFO to append to.
        pub log_path: Option<PathBuf>,
        /// Off, Error, Warning, Info, Debug or Trace, in either case. The default is Info.
        pub level: Option<LogLevel>,
        /// Whether each line shows its level.
        pub show_level: Option<bool>,
        /// Whether each line shows the source file and line that wrote it.
        pub show_log_origin: Option<bool>,
        /// Keeps only the lines from modules whose path starts with this.
        pub module: Option<String>,
    }

    /// Where metrics go, as one line of JSON every minute and on request.
    pub struct Metrics {
        /// A file or FIFO to append to.
        pub metrics_path: PathBuf,
        /// Whether each line has the instance's `id`.
        #[serde(default)]
        pub emit_id: bool,
        /// Strings for each line to repeat under `properties`.
        pub properties: Option<BTreeMap<String, String>>,
    }

    /// The body of every refusal.
    pub struct Error {
        /// What is wrong, starting with the field if one is to blame.
        pub fault_message: String,
    }
}

choices! {
    /// Where a machine is in its life.
    pub enum InstanceState {
        #[serde(rename = "Not started")]
        NotStarted,
        Running,
        Paused,
    }

    /// Write the metrics, boot the machine, or press Ctrl-Alt-Del on its keyboard.
    pub enum ActionType { FlushMetrics, InstanceStart, SendCtrlAltDel }

    /// Whether vCPUs run.
    pub enum VmState { Paused, Resumed }
}

/// The least important kind of line that the log takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the levels are the usual ones")]
pub enum LogLevel {
    Off,
    Error,
    Warning,
    Info,
    Debug,
    Trace,
}

impl FromStr for LogLevel {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Ok(match text.to_ascii_lowercase().as_str() {
            "off" => Self::Off,
            "error" => Self::Error,
            "warn" | "warning" => Self::Warning,
            "info" => Self::Info,
            "debug" => Self::Debug,
            "trace" => Self::Trace,
            _ => return Err(ParseError::LogLevel { text: text.into() }),
        })
    }
}

impl fmt::Display for LogLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

textual!(LogLevel);
