//! The process's log, in Firecracker's format. It takes the records of the `log` crate.
//!
//! That crate has one logger for a whole process. So this state is global, and does not belong to
//! an instance.

use std::fmt::Write as _;
use std::io::Write as _;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use log::{LevelFilter, Log, Metadata, Record};

use crate::Fault;
use crate::sink::Sink;
use crate::types::{LogLevel, Logger};

struct Settings {
    id: String,
    /// Without one, lines go to standard error.
    sink: Option<Sink>,
    show_level: bool,
    show_origin: bool,
    module: String,
}

impl Settings {
    fn line(&self, record: &Record<'_>) -> String {
        let time = humantime::format_rfc3339_nanos(SystemTime::now()).to_string();
        let thread = std::thread::current();
        let mut line = format!(
            "{} [{}:{}",
            time.trim_end_matches('Z'),
            self.id,
            thread.name().unwrap_or("-")
        );
        if self.show_level {
            _ = write!(line, ":{}", record.level());
        }
        if self.show_origin {
            let file = record.file().unwrap_or("?");
            _ = write!(line, ":{file}:{}", record.line().unwrap_or(0));
        }
        _ = write!(line, "] {}", record.args());
        line
    }
}

struct Global(Mutex<Settings>);

static GLOBAL: Global = Global(Mutex::new(Settings {
    id: String::new(),
    sink: None,
    show_level: false,
    show_origin: false,
    module: String::new(),
}));

/// How many lines were dropped because their file was full.
pub(crate) static MISSED: AtomicU64 = AtomicU64::new(0);

fn settings() -> MutexGuard<'static, Settings> {
    GLOBAL.0.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts the log of the instance `id`, or changes it.
pub fn configure(id: &str, config: &Logger) -> Result<(), Fault> {
    let sink = match &config.log_path {
        Some(path) => Some(Sink::open("log_path", path)?),
        None => None,
    };
    let mut settings = settings();
    settings.id = id.into();
    if sink.is_some() {
        settings.sink = sink;
    }
    settings.show_level = config.show_level.unwrap_or(settings.show_level);
    settings.show_origin = config.show_log_origin.unwrap_or(settings.show_origin);
    if let Some(module) = &config.module {
        settings.module.clone_from(module);
    }
    // This fails only when it has been done before.
    _ = log::set_logger(&GLOBAL);
    log::set_max_level(match config.level.unwrap_or(LogLevel::Info) {
        LogLevel::Off => LevelFilter::Off,
        LogLevel::Error => LevelFilter::Error,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Info => LevelFilter::Info,
        LogLevel::Debug => LevelFilter::Debug,
        LogLevel::Trace => LevelFilter::Trace,
    });
    Ok(())
}

/// Whether the log goes to a file, and not to standard error.
pub fn has_file() -> bool {
    settings().sink.is_some()
}

impl Log for Global {
    /// Libraries log what a guest provokes, without a limit, so their lines need the debug level.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("vmm") || log::max_level() >= LevelFilter::Debug
    }

    fn log(&self, record: &Record<'_>) {
        let mut settings = settings();
        if !self.enabled(record.metadata()) || !record.target().starts_with(&settings.module) {
            return;
        }
        let line = settings.line(record);
        let is_written = match &mut settings.sink {
            Some(sink) => sink.write_line(line).is_ok(),
            None => std::io::stderr()
                .write_all((line + "\n").as_bytes())
                .is_ok(),
        };
        if !is_written {
            MISSED.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn flush(&self) {}
}
