//! A saved machine whose agent waits for a command. It has seen no root, share, network or command, so any run with
//! the same kernel and the same kinds of devices can start from a copy of it.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use vmm_guest::wire;
use vmm_image::{Cache, Key};

use super::root::path_of;
use crate::config::{Accel, Boot, BootStyle, Serial, TokenBucket, VmConfig};
use crate::engine::select::Choice;
use crate::input::Input;
use crate::snapshot::Snapshot;
use crate::{Error, Machine, Outcome, say};

const BOOT_PATIENCE: Duration = Duration::from_secs(600);
/// The size of the disk that the template sees. Any root fits in it, so the guest need not be told of a change.
pub(super) const DISK_SIZE: u64 = 1 << 40;
/// Self-tests and watchdogs would only cost time.
const CMDLINE: &str = "cryptomgr.notests nowatchdog audit=0";
/// The console is kept only to explain a failure.
const CONSOLE_LIMIT: TokenBucket = TokenBucket {
    size: 1,
    one_time_burst: Some(256 << 10),
    refill_time: 1000,
};

fn memory_file(size: u64) -> Result<File, Error> {
    let file = memfd_create("vmm", MemfdFlags::CLOEXEC)
        .map(File::from)
        .map_err(io::Error::from);
    file.and_then(|file| file.set_len(size).map(|()| file))
        .map_err(Error::host("create a file in memory"))
}

/// What the guest's kernel writes.
pub struct Console(File);

impl Console {
    /// Why a machine ended before its command did, with the end of what the kernel said.
    pub fn explain(&self, machine: &Machine, outcome: &Outcome) -> Error {
        const TAIL: u64 = 3000;
        machine.drain_console(Duration::from_millis(200));
        let mut tail = vec![0; vmm_memory::to_usize(TAIL)];
        let end = self.0.metadata().map_or(0, |metadata| metadata.len());
        let size = self
            .0
            .read_at(&mut tail, end.saturating_sub(TAIL))
            .unwrap_or(0);
        let mut text = String::from_utf8_lossy(&tail[..size]).into_owned();
        text.retain(|letter| letter == '\n' || !letter.is_control());
        let reason = if let Outcome::Failed(reason) = outcome {
            reason
        } else {
            "the guest shut itself down"
        };
        let heading = if text.is_empty() {
            ""
        } else {
            "\nThe end of the guest's console:\n"
        };
        Error::Unavailable(format!("{reason}{heading}{}", text.trim_end()))
    }
}

pub struct Template {
    config: VmConfig,
    state: File,
    memory: File,
}

/// `config` with this disk and a new console.
fn equip(config: &VmConfig, disk: &File) -> Result<(VmConfig, Console), Error> {
    let (mut config, console) = (config.clone(), memory_file(0)?);
    config.devices.add_disk(path_of(disk), true);
    config.devices.drives[0].is_root_device = false;
    config.devices.set_vsock("");
    (config.serial, config.serial_limit) = (Serial::File(path_of(&console)), Some(CONSOLE_LIMIT));
    Ok((config, Console(console)))
}

/// The name of the memory file, from all that shapes the guest.
fn name(config: &VmConfig) -> Result<String, Error> {
    let mut key = Key::new("template");
    let identify = |key: &mut Key, file: io::Result<_>| file.map(|file| key.add_file(&file));
    identify(&mut key, std::fs::metadata("/proc/self/exe"))
        .map_err(Error::host("find this program"))?;
    if let Boot::Kernel(kernel) = &config.boot {
        identify(
            &mut key,
            Input::open("kernel", &kernel.path)?.file.metadata(),
        )
        .map_err(Error::host("read the kernel"))?;
        key.add(format!(
            "{:?}",
            (&kernel.cmdline, &kernel.modules, kernel.style)
        ));
    }
    let VmConfig {
        memory,
        cpus,
        cpu,
        accel,
        devices,
        ..
    } = config;
    let shares: Vec<_> = devices
        .shares
        .iter()
        .map(|share| (&share.mount_point, share.writable))
        .collect();
    key.add(format!(
        "{:?}",
        (
            memory,
            cpus,
            cpu,
            accel,
            shares,
            &devices.nets,
            devices.user_net.is_some()
        )
    ));
    Ok(key.name())
}

/// A state belongs to one very memory file, so that a template that is being replaced is never seen half.
fn state_name(name: &str, memory: &File) -> io::Result<String> {
    Ok(format!("{name}-{}", memory.metadata()?.ino()))
}

impl Template {
    /// Finds or makes the template for a machine whose root has this filesystem.
    pub fn get(
        mut config: VmConfig,
        filesystem: &'static str,
        cache: Cache,
        talkative: bool,
    ) -> Result<Self, Error> {
        let why_soft = (config.accel == Accel::Auto).then(Choice::why_not_kvm);
        config.accel = why_soft.as_ref().map_or(config.accel, |why| {
            why.as_ref().map_or(Accel::Kvm, |_| Accel::Soft)
        });
        if let Boot::Kernel(kernel) = &mut config.boot {
            kernel.style = BootStyle::Agent { filesystem };
            kernel.cmdline = format!("{CMDLINE} {}", kernel.cmdline);
        }
        let name = name(&config)?;
        let find = || {
            let memory = cache.get(&name)?;
            let template = Self {
                config: config.clone(),
                state: cache.get(&state_name(&name, &memory).ok()?)?,
                memory,
            };
            template
                .snapshot()
                .and_then(|snapshot| snapshot.check_host(&config))
                .ok()
                .map(|()| template)
        };
        if let Some(template) = find() {
            return Ok(template);
        }
        let _lock = cache.lock(&name).map_err(Error::host("lock the cache"))?;
        if let Some(template) = find() {
            return Ok(template);
        }
        if talkative {
            why_soft
                .flatten()
                .inspect(|why| say(format_args!("using the software engine, because {why}")));
            say("booting a template; later runs start from it");
        }
        let [state, memory] =
            [(); 2].map(|()| cache.scratch().map_err(Error::host("use the cache")));
        let (state, memory) = (state?, memory?);
        boot(&config, &state, &memory)?;
        let store = || {
            let state = cache.adopt(&state_name(&name, &memory)?, &state)?;
            io::Result::Ok(Self {
                state,
                memory: cache.adopt(&name, &memory)?,
                config,
            })
        };
        store().map_err(Error::host("keep the template"))
    }

    fn snapshot(&self) -> Result<Snapshot<'static>, Error> {
        Snapshot::of_files(&path_of(&self.state), &path_of(&self.memory))
    }

    /// A paused copy, with `root` as its disk.
    pub fn instantiate(&self, root: &File) -> Result<(Machine, Console), Error> {
        let (config, console) = equip(&self.config, root)?;
        Ok((self.snapshot()?.restore(&config, false)?, console))
    }
}

/// Boots up to the agent, and saves the machine.
fn boot(config: &VmConfig, state: &File, memory: &File) -> Result<(), Error> {
    let disk = memory_file(DISK_SIZE)?;
    let (mut config, console) = equip(config, &disk)?;
    config
        .devices
        .user_net
        .iter_mut()
        .for_each(|net| net.publish.clear());
    let mut machine = Machine::new(&config)?;
    let (sender, connections) = mpsc::sync_channel(1);
    machine.board.vsock.iter().for_each(|vsock| {
        let sender = sender.clone();
        vsock
            .model
            .listen(wire::READY, move |stream| _ = sender.try_send(stream));
    });
    // The agent is ready once it has closed its connection again.
    let mut connection = None;
    let mut is_ready = || {
        connection = connection.take().or(connections.try_recv().ok());
        let is_closed = |mut stream: &UnixStream| {
            stream
                .set_nonblocking(true)
                .and_then(|()| stream.read(&mut [0]))
                .is_ok()
        };
        connection.as_ref().is_some_and(is_closed)
    };
    machine.resume()?;
    let deadline = Instant::now() + BOOT_PATIENCE;
    while !is_ready() {
        let late = || {
            (Instant::now() > deadline)
                .then(|| Outcome::Failed("the guest does not finish booting".into()))
        };
        if let Some(outcome) = machine.poll(Some(Duration::from_millis(5))).or_else(late) {
            return Err(console.explain(&machine, &outcome));
        }
    }
    machine.pause()?;
    machine.save_to(state, memory)
}
