//! What runs a software vCPU's code: the translator where the host allows it, and else the interpreter.

use std::sync::Once;

use vmm_emulator::{Cpu, Interpreter, Stop};
use vmm_translator::{Options, Translator};

/// Words separated by commas, which `docs/translator.md` lists.
const VARIABLE: &str = "VMM_TRANSLATOR";

#[derive(Default)]
struct Settings {
    off: bool,
    statistics: bool,
    options: Options,
}

impl Settings {
    fn parse(text: &str) -> Result<Self, String> {
        let mut settings = Self::default();
        for word in text.split(',').filter(|word| !word.is_empty()) {
            let (name, value) = word
                .split_once('=')
                .map_or((word, None), |(name, value)| (name, Some(value.parse())));
            match (name, value) {
                ("off", None) => settings.off = true,
                ("statistics", None) => settings.statistics = true,
                ("perf-map", None) => settings.options.perf_map = true,
                ("threshold", Some(Ok(runs))) => settings.options.threshold = runs,
                ("cache", Some(Ok(mib))) => settings.options.cache_size = (mib as usize) << 20,
                _ => {
                    let words = "off, statistics, perf-map, threshold=RUNS and cache=MIB";
                    return Err(format!("{VARIABLE} holds {word:?}; its words are {words}"));
                }
            }
        }
        Ok(settings)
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
    /// Fails only for a mistake in the environment variable.
    pub fn new(cpu: &Cpu) -> Result<Self, String> {
        static NOTICE: Once = Once::new();
        let settings = Settings::parse(
            &std::env::var_os(VARIABLE)
                .unwrap_or_default()
                .to_string_lossy(),
        )?;
        if !settings.off {
            match Translator::new(cpu, &settings.options) {
                Ok(translator) => {
                    return Ok(Self::Translator {
                        translator: Box::new(translator),
                        reports: settings.statistics,
                    });
                }
                Err(error) => NOTICE.call_once(|| {
                    eprintln!("vmm: interpreting all guest code, which is slow: {error}")
                }),
            }
        }
        Ok(Self::Interpreter(Interpreter::default()))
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
