//! What runs a software vCPU's code: the translator where the host allows it, and else the
//! interpreter.

use std::sync::Once;

use vmm_emulator::{Cpu, Interpreter, Stop};
use vmm_translator::{Options, Translator};

/// Words separated by commas, which `docs/translator.md` lists.
const VARIABLE: &str = "VMM_TRANSLATOR";

/// The variable holds a word that has no meaning.
#[derive(Debug, thiserror::Error)]
#[error(
    "{VARIABLE} holds {0:?}; its words are off, statistics, perf-map, threshold=RUNS and cache=MIB"
)]
pub struct UnknownWord(String);

#[derive(Default)]
pub struct Settings {
    off: bool,
    statistics: bool,
    options: Options,
}

impl Settings {
    pub fn from_environment() -> Result<Self, UnknownWord> {
        let text = std::env::var_os(VARIABLE).unwrap_or_default();
        let mut settings = Self::default();
        for word in text.to_string_lossy().split(',') {
            settings.apply(word)?;
        }
        Ok(settings)
    }

    fn apply(&mut self, word: &str) -> Result<(), UnknownWord> {
        let (name, value) = match word.split_once('=') {
            Some((name, value)) => (name, Some(value.parse())),
            None => (word, None),
        };
        match (name, value) {
            ("", None) => {}
            ("off", None) => self.off = true,
            ("statistics", None) => self.statistics = true,
            ("perf-map", None) => self.options.perf_map = true,
            ("threshold", Some(Ok(runs))) => self.options.threshold = runs,
            ("cache", Some(Ok(mib))) => self.options.cache_size = (mib as usize) << 20,
            _ => return Err(UnknownWord(word.into())),
        }
        Ok(())
    }
}

pub enum Executor {
    Interpreter(Interpreter),
    Translator {
        translator: Box<Translator>,
        reports: bool,
    },
}

impl Executor {
    /// If the host does not allow the translator, this says so through `notice`.
    pub fn new(cpu: &Cpu, settings: &Settings, notice: &Once) -> Self {
        if settings.off {
            return Self::Interpreter(Interpreter::default());
        }
        match Translator::new(cpu, &settings.options) {
            Ok(translator) => Self::Translator {
                translator: Box::new(translator),
                reports: settings.statistics,
            },
            Err(error) => {
                notice.call_once(|| {
                    eprintln!("vmm: interpreting all guest code, which is slow: {error}")
                });
                Self::Interpreter(Interpreter::default())
            }
        }
    }

    pub fn run(&mut self, cpu: &mut Cpu) -> Stop {
        match self {
            Self::Interpreter(interpreter) => interpreter.run(cpu),
            Self::Translator { translator, .. } => translator.run(cpu),
        }
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        if let Self::Translator {
            translator,
            reports: true,
        } = self
        {
            eprintln!("vmm: translator: {}", translator.statistics());
        }
    }
}
