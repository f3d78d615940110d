//! Builds a machine that starts from a kernel or from firmware.

use vmm_boot::{Loaded, Target};
use vmm_x86::state::CpuState;
use vmm_x86::{acpi, layout, mp_table, msr};

use super::Machine;
use super::assemble::Parts;
use crate::console::Listener;
use crate::error::Error;
use crate::memory::{self, Extras};
use crate::resources::{BootFiles, Resources};
use crate::spec::{Boot, MachineSpec};
use crate::{cpuid, engine};

/// In IA32_MISC_ENABLE.
const FAST_STRINGS: u64 = 1;
/// In IA32_MTRR_DEF_TYPE.
const MTRRS_ENABLED: u64 = 1 << 11;
const WRITE_BACK: u64 = 6;

impl Machine {
    /// Builds a machine that is ready to boot.
    ///
    /// It loads the kernel before it touches an engine, so that bad input fails at once.
    pub fn boot(spec: MachineSpec, files: &BootFiles, resources: Resources) -> Result<Self, Error> {
        spec.check()?;
        let Resources {
            devices,
            console,
            confinement,
            boot_timer,
        } = resources;
        let needs = devices.guest_needs(&spec.devices, spec.transport());
        let devices = devices.build(&spec.devices, spec.memory.size, &confinement)?;

        let extras = Extras {
            regions: devices.regions(),
            rom_size: match files {
                BootFiles::Firmware(firmware) => Some(firmware.rom_size()),
                BootFiles::Kernel(_) => None,
            },
            contents: None,
        };
        let memory = memory::map(&spec, extras)?;
        let target = Target {
            memory: &memory,
            ram_size: spec.memory.size,
            needs: &needs,
        };
        let kernel = load(&spec.boot, files, &target)?;

        let engine = engine::open(spec.accel)?;
        let cpuids = cpuid::tables(&spec.cpus, &*engine)?;
        memory::check_address_width(&memory, &cpuids[0])?;
        let mut machine = Self::assemble(Parts {
            spec,
            engine: &*engine,
            memory,
            devices,
            console,
            confinement,
            cpuids,
            tsc_khz: None,
        })?;

        machine.publish_tables()?;
        if let Some(kernel) = &kernel {
            machine.enter(kernel)?;
        }
        machine.apply_msr_template()?;
        if let Some(timer) = boot_timer {
            let mmio = &machine.chipset.mmio;
            timer.attach(mmio).map_err(Error::BootTimer)?;
        }
        let listener = match &kernel {
            Some(kernel) if kernel.has_builtin_init => Listener::BuiltinInit,
            _ => Listener::Unknown,
        };
        machine.start_console_input(listener)?;
        Ok(machine)
    }

    /// A kernel finds the tables in memory. Firmware asks for ACPI's, and places them itself.
    fn publish_tables(&self) -> Result<(), Error> {
        let platform = acpi::Platform {
            cpus: self.spec.cpus.count,
            pci: self.spec.has_pci(),
            virtio_mmio: self.board.bus().mmio_slots().into(),
        };
        let tables = acpi::Tables::new(&platform);
        if let Boot::Firmware(_) = self.spec.boot {
            for (name, bytes) in tables.firmware_files() {
                self.chipset.fw_cfg.add_file(name, bytes);
            }
            return Ok(());
        }
        let memory = &self.chipset.memory;
        let address = layout::ACPI_TABLES.start;
        memory::place(memory, "the ACPI tables", address, &tables.place(address))?;
        let mp_table = mp_table::build(&platform, &self.cpuids[0]);
        memory::place(memory, "the MP table", layout::MP_TABLE, &mp_table)
    }

    /// Leaves the processors as firmware and a boot loader would.
    fn enter(&mut self, kernel: &Loaded) -> Result<(), Error> {
        for index in 0..self.processors.count() {
            // A kernel can do without either, so an engine may refuse.
            let mut vcpu = self.processors.vcpu(index);
            if let Some(value) = vcpu.read_msr(msr::MISC_ENABLE) {
                _ = vcpu.write_msr(msr::MISC_ENABLE, value | FAST_STRINGS);
            }
            _ = vcpu.write_msr(msr::MTRR_DEF_TYPE, MTRRS_ENABLED | WRITE_BACK);
        }
        self.reset_rules = kernel.reset_rules;

        let mut state = CpuState::reset(self.cpuids[0].signature());
        kernel.entry.apply(&mut state);
        let mut first = self.processors.vcpu(0);
        first.set_state(&state)?;
        first.enter_virtual_wire_mode()?;
        Ok(())
    }
}

/// Fills the guest's memory, and returns the kernel if there is one.
fn load(boot: &Boot, files: &BootFiles, target: &Target) -> Result<Option<Loaded>, Error> {
    match (boot, files) {
        (Boot::Kernel(spec), BootFiles::Kernel(kernel)) => Ok(Some(kernel.load(spec, target)?)),
        (Boot::Firmware(_), BootFiles::Firmware(firmware)) => {
            firmware.load(target.memory)?;
            Ok(None)
        }
        _ => Err(Error::WrongBootFiles),
    }
}
