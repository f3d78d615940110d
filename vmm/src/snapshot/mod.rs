//! Saves a paused machine to a state file and a memory file, and builds machines from them.

mod files;
mod format;
mod memory;
mod page_server;
mod vcpu;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::clock::scale;
use vmm_firecracker::types::{MmdsConfig, SnapshotType};
use vmm_memory::{RegionSpec, to_usize};
use vmm_x86::layout::FIRMWARE;

use self::files::{MEMORY, STATE, Staged};
pub use self::format::VERSION;
use self::format::{HEADER_SIZE, Header, Hex, State};
pub use self::memory::merge;
pub use self::page_server::PageServer;
use crate::board::Parts;
use crate::config::{Boot, CpuModel, HugePages, KernelConfig, VmConfig};
use crate::engine::select::Choice;
use crate::input::Input;
use crate::machine::build::{cpuid_tables, map_memory};
use crate::{Error, Machine};

/// Where a restored guest's memory comes from.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A memory file, which is mapped copy-on-write.
    File(&'a Path),
    /// The socket of a page server.
    PageServer(&'a Path),
}

/// A snapshot whose state file has been read and checked.
pub struct Snapshot<'a> {
    state: State,
    source: Source<'a>,
    memory_file: Option<Input>,
}

/// The version of the format that a state file has.
pub fn version_of(path: &Path) -> Result<u32, Error> {
    let file = Input::open(STATE, path)?;
    let header = Header::parse(&file.read(0, file.size.min(HEADER_SIZE as u64))?);
    header
        .map(|header| header.version)
        .map_err(|problem| file.error(problem))
}

fn unix_time(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_nanos().try_into().unwrap_or(u64::MAX))
}

impl<'a> Snapshot<'a> {
    pub fn open(path: &Path, source: Source<'a>) -> Result<Self, Error> {
        let memory_file = if let Source::File(path) = source {
            Some(Input::open(MEMORY, path)?)
        } else {
            None
        };
        let metadata = memory_file
            .as_ref()
            .and_then(|memory| memory.file.metadata().ok());
        let state = State::decode(&files::read_state(path, metadata.as_ref())?);
        let state = state.map_err(|problem| Error::file(STATE, path, problem))?;
        let rom_fits = |rom: &Hex| rom.0.len() as u64 <= FIRMWARE.end - FIRMWARE.start;
        if state.tsc_khz == 0 || !state.machine.rom.as_ref().is_none_or(rom_fits) {
            return Err(Error::file(
                STATE,
                path,
                "it is malformed: its TSC rate or its firmware is impossible",
            ));
        }
        Ok(Self {
            state,
            source,
            memory_file,
        })
    }

    /// The saved machine's description, with the engine and the console of `host`, and without the metadata service.
    pub fn config(&self, host: &VmConfig) -> VmConfig {
        let format::Machine {
            image: path,
            initrds,
            cmdline,
            rom,
            cpu,
            cpu_template,
            devices,
            ..
        } = self.state.machine.clone();
        let format::Machine {
            memory,
            huge_pages,
            smt,
            test_devices,
            ..
        } = self.state.machine;
        let boot = match rom {
            Some(_) => Boot::Firmware(path),
            None => Boot::Kernel(KernelConfig {
                path,
                initrds,
                cmdline,
                ..Default::default()
            }),
        };
        let (cpus, cpu) = (
            self.state.vcpus.len().try_into().unwrap_or(u8::MAX),
            cpu.parse().unwrap_or_default(),
        );
        VmConfig {
            boot,
            memory,
            huge_pages,
            cpus,
            smt,
            cpu,
            cpu_template,
            devices,
            test_devices,
            ..host.clone()
        }
    }

    /// Like [`open`](Self::open) with a memory file, whose path it does not keep.
    pub fn of_files(path: &Path, memory: &Path) -> Result<Snapshot<'static>, Error> {
        let Snapshot {
            state, memory_file, ..
        } = Snapshot::open(path, Source::File(memory))?;
        Ok(Snapshot {
            state,
            memory_file,
            source: Source::File(Path::new("")),
        })
    }

    /// Whether this host can run the saved guest.
    pub fn check_host(&self, config: &VmConfig) -> Result<(), Error> {
        self.check_processors(config, &Choice::new(config.accel)?)
    }

    /// How the saved machine's metadata service was set up.
    pub fn metadata(&self) -> Option<&MmdsConfig> {
        self.state.machine.metadata.as_ref()
    }

    fn check_processors(&self, config: &VmConfig, choice: &Choice) -> Result<(), Error> {
        let seen = self.state.vcpus.iter().map(format::Vcpu::cpuid);
        let vendor = self.state.vcpus[0].cpuid().vendor();
        let mut widest = VmConfig {
            cpu: CpuModel::Host,
            ..config.clone()
        };
        widest.cpu_template.kvm_capabilities.clear();
        let offers = cpuid_tables(&widest, choice, vendor)?;
        match seen
            .zip(offers)
            .find_map(|(seen, offer)| vcpu::shortfall(&seen, &offer))
        {
            Some(missing) => Err(Error::Unavailable(format!(
                "the snapshot's guest needs {missing}, which this engine lacks here; guests that are to move should \
                 boot with --cpu x86-64-v2 or x86-64-v3"
            ))),
            None => Ok(()),
        }
    }

    /// Builds a paused machine. `config` is [`config`](Self::config) with its paths on the host changed as needed.
    ///
    /// With `catch_up`, the guest's time jumps ahead by what has passed on the host since the save.
    pub fn restore(self, config: &VmConfig, catch_up: bool) -> Result<Machine, Error> {
        let state = &self.state;
        config.validate()?;
        let choice = Choice::new(config.accel)?;
        self.check_processors(config, &choice)?;
        if self.memory_file.is_some() && config.huge_pages == HugePages::Hugetlbfs2M {
            return Err(Error::Config(
                "a memory file cannot be mapped in 2M pages; use the Uffd back end".into(),
            ));
        }

        let parts = Parts::open(config)?;
        let rom = state.machine.rom.as_ref().map(|Hex(rom)| rom);
        let file = self
            .memory_file
            .as_ref()
            .map(|memory| memory.file.try_clone().map(Arc::new));
        let file = file
            .transpose()
            .map_err(Error::host("map the memory file"))?;
        let memory = map_memory(config, &parts, rom.map(|rom| rom.len() as u64), file)?;
        let needed = memory::file_size(&memory);
        if let Some(file) = self.memory_file.as_ref().filter(|file| file.size != needed) {
            return Err(file.error(format!(
                "it has {} bytes, and this snapshot's has {needed}",
                file.size
            )));
        }
        if let Some(rom) = rom {
            let written = memory
                .mmap()
                .write_slice(rom, GuestAddress(FIRMWARE.end - rom.len() as u64));
            written
                .map_err(|error| Error::Config(format!("cannot restore the firmware: {error}")))?;
        }

        let cpuids = state.vcpus.iter().map(format::Vcpu::cpuid).collect();
        let mut machine =
            Machine::assemble(config, &choice, memory, parts, cpuids, Some(state.tsc_khz))?;
        if let Source::PageServer(path) = self.source {
            machine.page_server = Some(PageServer::connect(path, &machine.chipset.memory)?);
        }
        machine.reset_rules = state.machine.reset_rules;
        let elapsed = if catch_up {
            unix_time(SystemTime::now()).saturating_sub(state.host_time)
        } else {
            0
        };
        machine
            .chipset
            .clock
            .set(state.clock.saturating_add(elapsed));
        machine.apply_msr_template()?;
        for (index, vcpu) in state.vcpus.iter().enumerate() {
            let mut saved = vcpu.to_saved();
            saved.tsc = saved
                .tsc
                .wrapping_add(scale(elapsed, state.tsc_khz.into(), 1_000_000));
            machine.processors.vcpu(index).restore(&saved)?;
        }
        machine.chipset.restore(&state.chipset);
        machine.board.bus.restore(&state.virtio)?;
        machine
            .chipset
            .new_generation()
            .map_err(Error::host("make a new generation ID"))?;
        machine.attach_input(false)?;
        Ok(machine)
    }
}

impl Machine {
    /// Saves a paused machine. After a failure, the old snapshot at these paths stands and the machine can go on.
    pub(crate) fn save(
        &mut self,
        state_path: &Path,
        memory_path: &Path,
        kind: SnapshotType,
    ) -> Result<(), Error> {
        /// Output that the guest has written must not go down with this process, but its reader may be stuck.
        const CONSOLE_PATIENCE: Duration = Duration::from_secs(1);
        if !self.is_paused() {
            return Err(Error::Unavailable(
                "a running machine cannot be saved; pause it first".into(),
            ));
        }
        let (state_file, memory_file) = (
            Staged::new(STATE, state_path)?,
            Staged::new(MEMORY, memory_path)?,
        );
        let record = self
            .capture()?
            .encode()
            .map_err(|problem| Error::file(STATE, state_path, problem))?;
        self.drain_console(CONSOLE_PATIENCE);
        // The saved guest counts on the writes that it has seen completed, so they must last as the snapshot does.
        self.board.sync()?;

        let is_logged = self.engine.collect_dirty_pages()? == crate::engine::DirtyLog::Complete;
        let memory = &self.chipset.memory;
        let dirty = memory.take_dirty();
        let write = || {
            let is_diff = kind == SnapshotType::Diff;
            memory::prepare(&memory_file, memory::file_size(memory), is_diff)?;
            memory::layout(memory).try_for_each(|(index, offset, region)| {
                let pages = match (is_diff, self.page_server.is_some()) {
                    (true, _) if is_logged => dirty[index].clone(),
                    // Without KVM's log, every page that the guest has touched may have changed.
                    (true, _) => {
                        let touched = memory::private_pages(region)
                            .unwrap_or_else(|| memory::every_page(region));
                        touched
                            .iter()
                            .zip(&dirty[index])
                            .map(|(touched, dirty)| touched | dirty)
                            .collect()
                    }
                    (false, true) => memory::every_page(region),
                    (false, false) => memory::used_pages(region)?,
                };
                memory::write_pages(&memory_file.file, offset, region, &pages, is_diff)
            })
        };
        let written = write().map_err(|error| memory_file.error(error));
        written
            .and_then(|()| files::commit(state_file, &record, memory_file))
            .inspect_err(|_| {
                memory
                    .regions()
                    .iter()
                    .zip(&dirty)
                    .for_each(|(region, pages)| region.merge_dirty(pages));
            })
    }

    /// Saves a paused machine, whole, to two empty files.
    pub(crate) fn save_to(
        &self,
        mut state: &std::fs::File,
        file: &std::fs::File,
    ) -> Result<(), Error> {
        let record = self.capture()?.encode().map_err(Error::Unavailable)?;
        let memory = &self.chipset.memory;
        let mut write = || {
            std::io::Write::write_all(&mut state, &record)?;
            file.set_len(memory::file_size(memory))?;
            memory::layout(memory).try_for_each(|(_, offset, region)| {
                memory::write_pages(file, offset, region, &memory::used_pages(region)?, false)
            })
        };
        write().map_err(Error::host("save the machine"))
    }

    fn capture(&self) -> Result<State, Error> {
        // Devices finish their requests first, which may interrupt.
        let virtio = self.board.bus.save();
        let vcpus = self.cpuids.iter().enumerate().map(|(index, cpuid)| {
            Ok(format::Vcpu::new(
                self.processors.vcpu(index).save()?,
                cpuid,
            ))
        });
        let vcpus = vcpus.collect::<Result<_, Error>>()?;
        let VmConfig {
            boot,
            memory,
            huge_pages,
            smt,
            cpu,
            cpu_template,
            test_devices,
            devices,
            ..
        } = self.config.clone();
        let (
            KernelConfig {
                path: image,
                initrds,
                cmdline,
                ..
            },
            rom,
        ) = match boot {
            Boot::Kernel(kernel) => (kernel, None),
            Boot::Firmware(path) => (
                KernelConfig {
                    path,
                    ..Default::default()
                },
                self.rom(),
            ),
        };
        let metadata = devices
            .metadata
            .as_ref()
            .map(|metadata| metadata.service.config.clone());
        let (cpu, reset_rules) = (cpu.to_string(), self.reset_rules);
        #[rustfmt::skip]
        let machine = format::Machine {
            image, initrds, cmdline, rom, reset_rules, memory, huge_pages, smt, cpu, cpu_template, test_devices, devices,
            metadata,
        };
        Ok(State {
            machine,
            clock: self.chipset.clock.now().max(self.engine.paused_time()),
            host_time: unix_time(self.paused_at),
            tsc_khz: self.engine.tsc_khz(),
            vcpus,
            chipset: self.chipset.save(),
            virtio,
        })
    }

    fn rom(&self) -> Option<Hex> {
        let memory = &self.chipset.memory;
        let &RegionSpec { base, size, .. } = memory
            .regions()
            .iter()
            .map(|region| region.spec())
            .find(|spec| FIRMWARE.contains(&spec.base))?;
        let mut rom = vec![0; to_usize(size)];
        memory
            .mmap()
            .read_slice(&mut rom, GuestAddress(base))
            .ok()
            .map(|()| Hex(rom))
    }
}
