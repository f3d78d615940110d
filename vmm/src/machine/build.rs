//! Puts a machine together.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use event_manager::EventManager;
use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::chipset::{Chipset, ChipsetConfig};
use vmm_chipset::clock::Clock;
use vmm_memory::{Backing, Memory, RegionKind, RegionSpec, to_usize};
use vmm_x86::cpuid::{Cpuid, Vendor};
use vmm_x86::state::CpuState;
use vmm_x86::{layout, msr};

use super::Machine;
use super::processors::{Control, End, Processors};
use crate::Error;
use crate::board::Parts;
use crate::boot::firmware::Firmware;
use crate::boot::{self, Loaded, ResetRules};
use crate::config::{Boot, HugePages, Serial, VmConfig};
use crate::console::{self, Console, Output};
use crate::engine::select::Choice;

impl Machine {
    /// Builds a machine that is ready to boot.
    pub fn new(config: &VmConfig) -> Result<Self, Error> {
        config.validate()?;
        let firmware = match &config.boot {
            Boot::Firmware(path) => Some(Firmware::open(path)?),
            Boot::Kernel(_) => None,
        };
        let parts = Parts::open(config)?;
        let memory = map_memory(config, &parts, firmware.as_ref().map(Firmware::size), None)?;
        firmware
            .map(|firmware| firmware.load(&memory))
            .transpose()?;
        let target = boot::Target {
            memory: &memory,
            ram_size: config.memory,
            needs: &parts.needs,
        };
        let kernel = match &config.boot {
            Boot::Kernel(kernel) => Some(boot::load_kernel(kernel, &target)?),
            Boot::Firmware(_) => None,
        };

        let choice = Choice::new(config.accel)?;
        let cpuids = cpuid_tables(config, &choice, Vendor::host())?;
        check_address_width(&memory, &cpuids[0])?;
        let signature = cpuids[0].signature();
        let mut machine = Self::assemble(config, &choice, memory, parts, cpuids, None)?;
        machine.publish_acpi()?;
        if let Some(kernel) = &kernel {
            machine.enter(kernel, signature)?;
        }
        machine.apply_msr_template()?;
        machine.attach_input(kernel.is_some_and(|kernel| kernel.builtin_init))?;
        Ok(machine)
    }

    /// A machine in its reset state, around memory that is filled already.
    pub(crate) fn assemble(
        config: &VmConfig,
        choice: &Choice,
        memory: Arc<Memory>,
        parts: Parts,
        cpuids: Vec<Cpuid>,
        tsc_khz: Option<u32>,
    ) -> Result<Self, Error> {
        let clock = Clock::new(crate::confinement());
        let engine = choice.start(
            &memory,
            &clock,
            config.cpus,
            config.track_dirty_pages,
            tsc_khz,
        )?;
        let control = Control::new().map_err(Error::host("create an event"))?;
        let console = Console::new(console_output(&config.serial)?)
            .map_err(Error::host("set up the console"))?;
        let switch = control.clone();
        let chipset = Chipset::new(ChipsetConfig {
            memory,
            clock: clock.clone(),
            apics: engine.local_apics(),
            power: Arc::new(move |event| switch.end(End::Power(event))),
            serial_output: console::limit(console.output(), config.serial_limit, &clock),
            ram_size: config.memory,
            cpus: config.cpus,
            test_devices: config.test_devices,
        });
        let vcpus = (0..)
            .zip(cpuids.clone())
            .map(|(index, cpuid)| engine.vcpu(index, cpuid, chipset.clone()));
        let processors = Processors::new(control.clone(), clock, vcpus.collect::<Result<_, _>>()?);
        let mut machine = Self {
            config: config.clone(),
            processors: Arc::new(processors.map_err(Error::host("start a vCPU's thread"))?),
            board: parts.attach(&chipset, engine.doorbells())?,
            chipset,
            engine,
            reset_rules: ResetRules::default(),
            cpuids,
            paused_at: std::time::SystemTime::now(),
            page_server: None,
            debugger: None,
            events: EventManager::new()
                .map_err(std::io::Error::other)
                .map_err(Error::host("create the event loop"))?,
            console,
            outcome: None,
        };
        machine.wake_on(&control.ended);
        Ok(machine)
    }

    fn publish_acpi(&self) -> Result<(), Error> {
        let tables = self.board.acpi_tables(self.config.cpus);
        if let Boot::Firmware(_) = self.config.boot {
            tables
                .firmware_files()
                .into_iter()
                .for_each(|(name, bytes)| self.chipset.fw_cfg.add_file(name, bytes));
            return Ok(());
        }
        let address = layout::ACPI_TABLES.start;
        let written = self
            .chipset
            .memory
            .mmap()
            .write_slice(&tables.place(address), GuestAddress(address));
        written.map_err(|error| Error::Config(format!("cannot place the ACPI tables: {error}")))
    }

    /// Leaves the processors as firmware and a boot loader would.
    fn enter(&mut self, kernel: &Loaded, signature: u32) -> Result<(), Error> {
        const FAST_STRINGS: u64 = 1;
        const MTRRS_ON_WRITE_BACK: u64 = 1 << 11 | 6;
        for index in 0..self.processors.count() {
            let mut vcpu = self.processors.vcpu(index);
            vcpu.read_msr(msr::MISC_ENABLE)
                .map(|value| vcpu.write_msr(msr::MISC_ENABLE, value | FAST_STRINGS));
            _ = vcpu.write_msr(msr::MTRR_DEF_TYPE, MTRRS_ON_WRITE_BACK);
        }
        let mut state = CpuState::reset(signature);
        kernel.entry.apply(&mut state);
        self.reset_rules = kernel.reset_rules;
        let mut first = self.processors.vcpu(0);
        first.set_state(&state)?;
        Ok(first.enter_virtual_wire_mode()?)
    }

    pub(crate) fn apply_msr_template(&self) -> Result<(), Error> {
        for modifier in &self.config.cpu_template.msr_modifiers {
            let index = modifier.addr.0;
            for mut vcpu in (0..self.processors.count()).map(|vcpu| self.processors.vcpu(vcpu)) {
                let problem = match vcpu.read_msr(index) {
                    Some(value) if vcpu.write_msr(index, modifier.bitmap.apply(value)).is_ok() => {
                        continue;
                    }
                    Some(_) => "which refuses that value",
                    None => "which the vCPUs lack",
                };
                return Err(Error::Config(format!(
                    "the CPU template changes MSR {index:#x}, {problem}"
                )));
            }
        }
        Ok(())
    }

    pub(crate) fn attach_input(&mut self, builtin_init: bool) -> Result<(), Error> {
        if self.config.serial != Serial::Stdio {
            return Ok(());
        }
        if console::stdin_is_terminal() {
            crate::say(console::ESCAPE_HINT);
        }
        let control = self.processors.control.clone();
        let attached =
            self.console
                .attach_stdin(self.chipset.serial.clone(), builtin_init, move || {
                    control.end(End::Quit)
                });
        attached.map_err(Error::host("read standard input"))
    }
}

/// A guest would ignore memory that its processor cannot address, or crash on it.
fn check_address_width(memory: &Memory, cpuid: &Cpuid) -> Result<(), Error> {
    let end = memory
        .regions()
        .last()
        .map_or(0, |region| region.spec().base + region.spec().size);
    let (needed, bits) = (
        end.next_power_of_two().ilog2(),
        cpuid.physical_address_bits(),
    );
    if needed <= bits {
        return Ok(());
    }
    Err(Error::Config(format!(
        "the guest's memory ends at {} GiB, which takes {needed} address bits, and its processor has {bits}; give less \
         RAM, pmem or hot-plugged memory",
        end.div_ceil(layout::GIB)
    )))
}

fn console_output(serial: &Serial) -> Result<Output, Error> {
    Ok(match serial {
        Serial::Stdio => Output::Stdout,
        Serial::Discard => Output::Discard,
        Serial::File(path) => {
            // A FIFO that is open for reading too needs no other reader yet.
            let file = File::options()
                .read(true)
                .append(true)
                .create(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(path);
            Output::File(file.map_err(|error| Error::file("serial output", path, error))?)
        }
    })
}

/// Maps RAM, the devices' memory and, if there is firmware, a ROM of this size. RAM may come from a snapshot's `file`.
pub(crate) fn map_memory(
    config: &VmConfig,
    parts: &Parts,
    rom_size: Option<u64>,
    file: Option<Arc<File>>,
) -> Result<Arc<Memory>, Error> {
    let backing = if config.huge_pages == HugePages::Hugetlbfs2M {
        Backing::HugePages
    } else {
        Backing::Anonymous
    };
    let ram = layout::ram_ranges(config.memory).into_iter();
    let ram = ram.map(|range| RegionSpec {
        backing: backing.clone(),
        ..RegionSpec::ram(range.start, range.end - range.start)
    });
    let mut regions: Vec<_> = ram
        .chain(parts.regions.clone())
        .chain(rom_size.map(Firmware::region))
        .collect();
    if let Some(file) = file {
        let mut offset = 0;
        for region in regions
            .iter_mut()
            .filter(|region| region.kind != RegionKind::Device)
        {
            region.backing = Backing::File {
                file: file.clone(),
                offset,
                shared: false,
            };
            offset += region.size;
        }
    }
    let memory = Memory::new(regions, config.cpus.into())?;
    if config.huge_pages == HugePages::Transparent {
        for region in memory
            .regions()
            .iter()
            .filter(|region| region.spec().kind != RegionKind::Device)
        {
            #[allow(unsafe_code, reason = "std has no madvise")]
            // SAFETY: the range is a mapping of ours, and this advice changes none of its contents. A host may ignore it.
            unsafe {
                libc::madvise(
                    region.host().cast(),
                    to_usize(region.spec().size),
                    libc::MADV_HUGEPAGE,
                );
            }
        }
    }
    Ok(memory)
}

pub(crate) fn cpuid_tables(
    config: &VmConfig,
    choice: &Choice,
    vendor: Vendor,
) -> Result<Vec<Cpuid>, Error> {
    let template = &config.cpu_template;
    if let Some(missing) = template
        .kvm_capabilities
        .iter()
        .find(|wanted| wanted.required && !choice.has_capability(wanted.number))
    {
        return Err(Error::Unavailable(format!(
            "the CPU template needs KVM's capability {missing}, which this engine lacks"
        )));
    }
    let supported = choice.supported_cpuid(vendor)?;
    let table = |index| {
        let table = supported.for_thread(config.cpu, index, config.cpus, config.smt);
        let mut table = table.map_err(|missing| Error::Unavailable(missing.to_string()))?;
        for leaf in &template.cpuid_modifiers {
            let found = table.edit(leaf.leaf.0, leaf.subleaf.0, |registers| {
                for modifier in &leaf.modifiers {
                    let register = &mut registers[modifier.register as usize];
                    *register = (modifier.bitmap.apply((*register).into()) & 0xffff_ffff) as u32;
                }
            });
            if !found {
                let (function, index) = (leaf.leaf, leaf.subleaf);
                return Err(Error::Config(format!(
                    "the CPU template changes CPUID leaf {function}, subleaf {index}, which the vCPUs lack"
                )));
            }
        }
        Ok(table)
    };
    (0..config.cpus).map(table).collect()
}
