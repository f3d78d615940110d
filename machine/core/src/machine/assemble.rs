//! The steps that a boot and a restore have in common.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use event_manager::EventManager;
use vmm_boot::ResetRules;
use vmm_chipset::chipset::{Chipset, ChipsetConfig};
use vmm_chipset::clock::Clock;
use vmm_confine::Confinement;
use vmm_engine::{Provider, Setup, Statistics};
use vmm_host::HostError;
use vmm_memory::Memory;
use vmm_virtio::{Models, VirtioBus};
use vmm_x86::cpuid::{Cpuid, Feature, Preset};
use vmm_x86::msr;

use super::Machine;
use crate::console::{self, Console, Listener};
use crate::error::{Error, MsrProblem};
use crate::processors::{Control, End, Processors};
use crate::resources::ConsoleEnd;
use crate::spec::{MachineSpec, MsrChange};

/// All that goes into a machine.
pub(super) struct Parts<'a> {
    pub spec: MachineSpec,
    pub engine: &'a dyn Provider,
    pub memory: Arc<Memory>,
    pub devices: Models,
    pub console: ConsoleEnd,
    pub confinement: Confinement,
    /// One for each vCPU.
    pub cpuids: Vec<Cpuid>,
    /// The rate of the guest's TSC, if it is not to be the host's.
    pub tsc_khz: Option<u32>,
}

impl Machine {
    /// A machine in its reset state.
    pub(super) fn assemble(parts: Parts) -> Result<Self, Error> {
        let spec = parts.spec;
        let confinement = parts.confinement;
        let clock = Clock::new(confinement.clone());
        let statistics = Arc::new(Statistics::default());
        let engine = parts.engine.start(Setup {
            memory: parts.memory.clone(),
            clock: clock.clone(),
            cpus: spec.cpus.count,
            log_dirty_pages: spec.memory.track_dirty_pages,
            tsc_khz: parts.tsc_khz,
            statistics: statistics.clone(),
        })?;

        let control = Control::new().map_err(HostError::of("create an event"))?;
        let console = Console::new(parts.console, confinement.clone())?;
        let power_switch = control.clone();
        let chipset = Chipset::new(ChipsetConfig {
            memory: parts.memory,
            clock: clock.clone(),
            apics: engine.local_apics(),
            power: Arc::new(move |event| power_switch.end(End::Power(event))),
            serial_output: console::limit(console.output(), spec.console.limits(), &clock),
            ram_size: spec.memory.size,
            cpus: spec.cpus.count,
            test_devices: spec.test_devices,
        });

        let mut vcpus = Vec::new();
        for (index, cpuid) in (0..spec.cpus.count).zip(&parts.cpuids) {
            vcpus.push(engine.vcpu(index, cpuid.clone(), chipset.clone())?);
        }
        let processors = Processors::new(control.clone(), clock, vcpus, &confinement)
            .map_err(HostError::of("start a vCPU's thread"))?;

        let doorbells = engine.doorbells();
        let bus = VirtioBus::new(&chipset, spec.transport(), doorbells, confinement.clone());
        let board = parts.devices.attach(bus)?;

        let events = EventManager::new()
            .map_err(io::Error::other)
            .map_err(HostError::of("create the event loop"))?;
        let mut machine = Self {
            spec,
            processors: Arc::new(processors),
            chipset,
            board,
            engine,
            statistics,
            confinement,
            reset_rules: ResetRules::default(),
            cpuids: parts.cpuids,
            paused_at: SystemTime::now(),
            page_source: None,
            events,
            console,
            outcome: None,
        };
        machine.wake_on(&control.ended_fd());
        Ok(machine)
    }

    pub(super) fn apply_msr_template(&self) -> Result<(), Error> {
        if let Some(preset) = self.spec.cpus.preset {
            self.mask_arch_capabilities(preset)?;
        }
        let Some(template) = &self.spec.cpus.template else {
            return Ok(());
        };
        for change in &template.msrs {
            for vcpu in 0..self.processors.count() {
                self.change_msr(vcpu, change)
                    .map_err(|problem| Error::TemplateMsr {
                        index: change.index,
                        problem,
                    })?;
            }
        }
        Ok(())
    }

    fn mask_arch_capabilities(&self, preset: Preset) -> Result<(), Error> {
        let index = msr::ARCH_CAPABILITIES;
        let problem = MsrProblem::Refused;
        for (number, cpuid) in self.cpuids.iter().enumerate() {
            let mut vcpu = self.processors.vcpu(number);
            if cpuid.has(Feature::ArchCapabilities)
                && let Some(offered) = vcpu.read_msr(index)
            {
                vcpu.write_msr(index, preset.arch_capabilities(offered))
                    .map_err(|_| Error::TemplateMsr { index, problem })?;
            }
        }
        Ok(())
    }

    fn change_msr(&self, vcpu: usize, change: &MsrChange) -> Result<(), MsrProblem> {
        let mut vcpu = self.processors.vcpu(vcpu);
        let old = vcpu.read_msr(change.index).ok_or(MsrProblem::Missing)?;
        vcpu.write_msr(change.index, change.bits.apply(old))
            .map_err(|_| MsrProblem::Refused)
    }

    /// The last step, so that a machine that fails to build has taken no input.
    pub(super) fn start_console_input(&mut self, listener: Listener) -> Result<(), HostError> {
        let uart = self.chipset.serial.clone();
        let control = self.processors.control().clone();
        let quit = move || control.end(End::Quit);
        self.console
            .start_input(uart, listener, quit)
            .map_err(HostError::of("read standard input"))
    }
}
