//! Chooses an engine, and says what this host offers of each.

use vmm_engine::Provider;
use vmm_engine_kvm::{Kvm, Unusable};
use vmm_engine_soft::Soft;
use vmm_host::say;
use vmm_x86::cpuid::{CpuModel, Vendor};

use crate::error::Error;
use crate::spec::Accel;

/// What [`Accel::Auto`] comes to on this host.
pub enum EngineChoice {
    /// KVM, which can run an ordinary guest.
    Kvm(Kvm),
    /// The software engine, because of this.
    Soft(Unusable),
}

/// Makes the choice that [`Accel::Auto`] stands for.
pub fn choose_engine() -> EngineChoice {
    let kvm = match Kvm::open() {
        Ok(kvm) => kvm,
        Err(why) => return EngineChoice::Soft(why),
    };
    match kvm.check_fitness() {
        Ok(()) => EngineChoice::Kvm(kvm),
        Err(why) => EngineChoice::Soft(why),
    }
}

/// When [`Accel::Auto`] takes the software engine, this says why on standard error.
pub fn open(accel: Accel) -> Result<Box<dyn Provider>, Error> {
    match accel {
        Accel::Soft => Ok(Box::new(Soft)),
        Accel::Kvm => Ok(Box::new(Kvm::open().map_err(Error::NoKvm)?)),
        Accel::Auto => match choose_engine() {
            EngineChoice::Kvm(kvm) => Ok(Box::new(kvm)),
            EngineChoice::Soft(why) => {
                say(format_args!("using the software engine, because {why}"));
                Ok(Box::new(Soft))
            }
        },
    }
}

/// What this host offers of the engines.
pub struct Survey {
    /// The name of the processor's extension for virtualization, if it has one.
    pub hardware_virtualization: Option<&'static str>,
    /// Whether KVM can run an ordinary guest.
    pub kvm_fitness: Result<(), Unusable>,
    /// What KVM has, if it can be opened at all.
    pub kvm: Option<KvmSurvey>,
    /// The models that the software engine can show.
    pub soft_models: Vec<CpuModel>,
}

/// What this host's KVM has.
pub struct KvmSurvey {
    /// The models that it can show.
    pub models: Vec<CpuModel>,
    /// Whether it hands over every instruction that it gives up on.
    pub reports_emulation_failures: bool,
    /// Whether a guest's TSC can have another rate than the host's.
    pub can_scale_tsc: bool,
}

impl Survey {
    /// Looks at this host.
    pub fn of_host() -> Self {
        let mut survey = Self {
            hardware_virtualization: vmm_engine_kvm::hardware_virtualization(),
            kvm_fitness: Ok(()),
            kvm: None,
            soft_models: models(&Soft),
        };
        match Kvm::open() {
            Ok(kvm) => {
                survey.kvm_fitness = kvm.check_fitness();
                survey.kvm = Some(KvmSurvey {
                    models: models(&kvm),
                    reports_emulation_failures: kvm.reports_emulation_failures(),
                    can_scale_tsc: kvm.can_scale_tsc(),
                });
            }
            Err(why) => survey.kvm_fitness = Err(why),
        }
        survey
    }
}

fn models(engine: &dyn Provider) -> Vec<CpuModel> {
    let Ok(supported) = engine.supported_cpuid(Vendor::host()) else {
        return Vec::new();
    };
    let can_show = |model: &CpuModel| supported.for_vcpu(*model, 0, 1).is_ok();
    CpuModel::ALL.into_iter().filter(can_show).collect()
}
