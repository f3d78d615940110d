//! A saved machine whose agent waits for a command. It has seen no root, share, network or command,
//! so any run with the same kernel and the same kinds of devices can start from a copy of it.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use vmm_agent::wire;
use vmm_confine::Confinement;
use vmm_host::{Filesystem, HostError, Input, say};
use vmm_image::{Cache, Key};
use vmm_machine::spec::{
    Accel, BlockSpec, Boot, BootStyle, Devices, InitProgram, MachineSpec, VsockSpec,
};
use vmm_machine::{
    BootFiles, EngineChoice, GuestTime, Machine, Pages, Resources, Restoring, SavedMachine,
    choose_engine,
};
use vmm_virtio::DeviceResources;
use vmm_virtio::image::Image;

use crate::console::{self, Console};
use crate::error::{Error, GuestFailure};
use crate::root::{MAX_DISK_SIZE, RootDisk};
use crate::sources::Sources;

const BOOT_PATIENCE: Duration = Duration::from_secs(600);
/// How often a boot looks whether the agent is ready.
const BOOT_POLL_PERIOD: Duration = Duration::from_millis(5);
/// More than a kernel reads of a blank disk when it looks for partitions.
const BLANK_DISK_SIZE: u64 = 1 << 20;
/// Self-tests and watchdogs would only cost time.
const CMDLINE: &str = "cryptomgr.notests nowatchdog audit=0";

/// A template from the cache: its state, which has been read, and its memory, which is open.
pub struct Template {
    /// The machine of this run. It differs from the saved one in places on the host only.
    spec: MachineSpec,
    saved: SavedMachine,
    memory: Input,
    confinement: Confinement,
}

/// A machine from a template, with its console.
pub struct Instance {
    pub machine: Machine,
    pub console: Console,
}

impl Template {
    /// Finds the template for this machine and this kind of root, and boots it if there is none.
    pub fn get(
        mut spec: MachineSpec,
        root: &RootDisk,
        cache: &Cache,
        confinement: Confinement,
        shows_progress: bool,
    ) -> Result<Self, Error> {
        let why_soft = settle_engine(&mut spec);
        equip(&mut spec, &root.name, root.filesystem);
        spec.check().map_err(vmm_machine::Error::Spec)?;
        let entry = Entry {
            cache,
            name: name(&spec)?,
        };

        let Stored { saved, memory, .. } = entry.find_or_boot(&spec, || {
            if shows_progress {
                announce_boot(why_soft.as_deref());
            }
            boot(spec.clone(), confinement.clone())
        })?;
        Ok(Self {
            spec,
            saved,
            memory,
            confinement,
        })
    }

    /// A paused copy, with `root` as its disk.
    pub fn instantiate(self, root: File) -> Result<Instance, Error> {
        let console = Console::new()?;
        let root = adopt_disk(&self.spec, root)?;
        let resources = resources(&self.spec, root, &console, self.confinement)?;
        let restoring = Restoring::begin(self.spec, self.saved, resources, Some(&self.memory))?;
        let machine = restoring.finish(GuestTime::AsSaved)?;
        Ok(Instance { machine, console })
    }
}

/// Replaces `auto`, since each engine has its own templates. Returns the reason if that has led to
/// the software engine.
fn settle_engine(spec: &mut MachineSpec) -> Option<String> {
    if spec.accel != Accel::Auto {
        return None;
    }
    match choose_engine() {
        EngineChoice::Kvm(_) => {
            spec.accel = Accel::Kvm;
            None
        }
        EngineChoice::Soft(why) => {
            spec.accel = Accel::Soft;
            Some(why.to_string())
        }
    }
}

fn announce_boot(why_soft: Option<&str>) {
    if let Some(why) = why_soft {
        say(format_args!("using the software engine, because {why}"));
    }
    say("booting a template; later runs start from it");
}

/// Adds what every sandbox has: the agent, the root's disk, and the socket device.
fn equip(spec: &mut MachineSpec, root_name: &Path, filesystem: Filesystem) {
    if let Some(kernel) = spec.kernel_mut() {
        kernel.cmdline = format!("{CMDLINE} {}", kernel.cmdline);
        kernel.style = BootStyle::Program(InitProgram {
            executable: vmm_agent::PROGRAM,
            modules: vec![filesystem.name(), "overlay", "fuse"],
        });
    }
    // The agent mounts it, so to the kernel it is no root.
    spec.devices.drives = vec![BlockSpec {
        id: "disk0".into(),
        path: root_name.into(),
        read_only: true,
        flush: true,
        lock: true,
        ..BlockSpec::default()
    }];
    spec.devices.vsock = Some(VsockSpec::default());
    spec.console.limit = Some(console::LIMIT);
}

fn adopt_disk(spec: &MachineSpec, file: File) -> Result<Image, vmm_machine::Error> {
    Ok(spec.devices.drives[0].adopt(file)?)
}

/// A disk as large as any root. Its file is small, since the host may limit a file's size.
fn blank_disk(spec: &MachineSpec) -> Result<Image, Error> {
    let file = console::memory_file()?;
    file.set_len(BLANK_DISK_SIZE)
        .map_err(HostError::of("create a file in memory"))?;
    Ok(adopt_disk(spec, file)?.claiming(MAX_DISK_SIZE))
}

/// Opens what an equipped machine needs, around a disk and a console that are open already.
fn resources(
    spec: &MachineSpec,
    disk: Image,
    console: &Console,
    confinement: Confinement,
) -> Result<Resources, vmm_machine::Error> {
    let mut devices = DeviceResources::default();
    devices.provide::<BlockSpec>(0, disk);
    devices.open_missing(&spec.devices)?;
    Ok(Resources {
        devices,
        console: console.end()?,
        confinement,
        boot_timer: None,
    })
}

/// The name of the memory file, from all that shapes the guest.
fn name(spec: &MachineSpec) -> Result<String, Error> {
    let Boot::Kernel(kernel) = &spec.boot else {
        return Err(Error::Firmware);
    };
    let mut key = Key::new("template");
    let program = fs::metadata("/proc/self/exe").map_err(HostError::of("find this program"))?;
    key.add_file(&program);
    let image = Input::open("kernel", &kernel.path)?.file().metadata();
    key.add_file(&image.map_err(HostError::of("read the kernel"))?);

    // Every field is named, so that a new kind of device cannot be forgotten here.
    let Devices {
        pci,
        nets,
        user_net,
        pmem,
        entropy,
        balloon,
        hotplug,
        shares,
        // All sandboxes have the same.
        drives: _,
        vsock: _,
    } = &spec.devices;
    key.add(&kernel.cmdline);
    key.add(format!("{:?} {:?}", kernel.modules, kernel.style));
    key.add(format!(
        "{:?} {:?} {:?}",
        spec.memory, spec.cpus, spec.accel
    ));
    key.add(format!("{pci} {nets:?} {}", user_net.is_some()));
    key.add(format!("{pmem:?} {entropy:?} {balloon:?} {hotplug:?}"));
    for share in shares {
        key.add(format!("{:?} {}", share.mount_point, share.writable));
        key.add(share.directory.is_file().to_string());
    }
    Ok(key.name())
}

/// Notes where a boot would find the kernel's modules.
fn sources(spec: &MachineSpec) -> Result<Sources, Error> {
    let files = BootFiles::open(&spec.boot)?;
    let (Boot::Kernel(spec), BootFiles::Kernel(kernel)) = (&spec.boot, files) else {
        return Err(Error::Firmware);
    };
    let mut paths = kernel.module_sources(spec)?;
    // The search starts at the kernel, which may move with its directory.
    paths.extend(spec.path.canonicalize());
    Ok(Sources::note(&paths))
}

/// A template's place in the cache.
struct Entry<'a> {
    cache: &'a Cache,
    name: String,
}

struct Stored {
    sources: Sources,
    saved: SavedMachine,
    memory: Input,
}

impl Entry<'_> {
    /// A state belongs to one very memory file, so that a template that is being replaced is never
    /// seen half.
    fn state_name(&self, memory: &File) -> io::Result<String> {
        Ok(format!("{}-{}", self.name, memory.metadata()?.ino()))
    }

    /// Of several processes that miss the template, one calls `boot` and the rest wait for it.
    fn find_or_boot(
        &self,
        spec: &MachineSpec,
        boot: impl FnOnce() -> Result<Machine, Error>,
    ) -> Result<Stored, Error> {
        if let Some(stored) = self.find(spec) {
            return Ok(stored);
        }
        let lock = self.cache.lock(&self.name);
        let _lock = lock.map_err(HostError::of("lock the cache"))?;
        if let Some(stored) = self.find(spec) {
            return Ok(stored);
        }
        // What changes during the boot counts as a change.
        let sources = sources(spec)?;
        let machine = boot()?;
        self.store(&sources, &machine)
    }

    /// The template, unless it is missing, damaged or out of date, or this host cannot run it.
    fn find(&self, spec: &MachineSpec) -> Option<Stored> {
        let memory = self.cache.get(&self.name)?;
        let state = self.cache.get(&self.state_name(&memory).ok()?)?;
        let stored = self.read(state, memory).ok()?;
        if stored.sources.have_changed() {
            return None;
        }
        stored.saved.check_host(spec).ok()?;
        Some(stored)
    }

    fn read(&self, mut state: File, memory: File) -> Result<Stored, vmm_machine::Error> {
        Ok(Stored {
            sources: Sources::read(&state).map_err(HostError::of("read the template"))?,
            saved: SavedMachine::read(&mut state)?,
            memory: Input::from_file("template", Path::new(&self.name), memory)?,
        })
    }

    fn store(&self, sources: &Sources, machine: &Machine) -> Result<Stored, Error> {
        let scratch = || self.cache.scratch().map_err(HostError::of("use the cache"));
        let state = scratch()?;
        let memory = scratch()?;
        sources
            .write(&state)
            .map_err(HostError::of("save the machine"))?;
        machine.capture_state(&mut &state)?;
        machine
            .capture_memory(Pages::All)?
            .write_to(&mut &memory)
            .map_err(HostError::of("save the machine"))?;

        let failed = || HostError::of("keep the template");
        let state_name = self.state_name(&memory).map_err(failed())?;
        let state = self.cache.adopt(&state_name, &state).map_err(failed())?;
        let memory = self.cache.adopt(&self.name, &memory).map_err(failed())?;
        Ok(self.read(state, memory)?)
    }
}

/// Boots up to the agent, with a blank disk, and pauses the machine.
fn boot(mut spec: MachineSpec, confinement: Confinement) -> Result<Machine, Error> {
    // The ports are for the run itself to publish.
    if let Some(network) = &mut spec.devices.user_net {
        network.publish.clear();
    }
    let disk = blank_disk(&spec)?;
    let console = Console::new()?;
    let resources = resources(&spec, disk, &console, confinement)?;
    let files = BootFiles::open(&spec.boot)?;
    let mut machine = Machine::boot(spec, &files, resources)?;

    let mut agent = AgentWatch::new(&machine)?;
    machine.resume()?;
    let deadline = Instant::now() + BOOT_PATIENCE;
    while !agent.is_ready() {
        if let Some(outcome) = machine.poll(Some(BOOT_POLL_PERIOD)) {
            return Err(console.explain_outcome(&machine, outcome));
        }
        if Instant::now() > deadline {
            return Err(console.explain(&machine, GuestFailure::BootTimeout));
        }
    }
    machine.pause()?;
    Ok(machine)
}

/// Waits for the agent's connection to the host.
struct AgentWatch {
    connections: Receiver<UnixStream>,
    connection: Option<UnixStream>,
}

impl AgentWatch {
    fn new(machine: &Machine) -> Result<Self, Error> {
        let vsock = machine.device::<VsockSpec>().ok_or(Error::NotStarted)?;
        let (sender, connections) = mpsc::sync_channel(1);
        let accept = move |stream| _ = sender.try_send(stream);
        vsock.model.listen(wire::READY, accept);
        Ok(Self {
            connections,
            connection: None,
        })
    }

    /// The agent is ready once it has closed its connection again.
    fn is_ready(&mut self) -> bool {
        if self.connection.is_none() {
            self.connection = self.connections.try_recv().ok();
        }
        let Some(stream) = &mut self.connection else {
            return false;
        };
        let read = stream
            .set_nonblocking(true)
            .and_then(|()| stream.read(&mut [0]));
        read.is_ok()
    }
}
