//! The built-in initramfs: our init, its settings, the modules that the devices need, and a shell from the host.

mod cpio;
mod modules;
mod tools;

use std::io::IsTerminal;
use std::path::PathBuf;

use vmm_guest::settings::{self, Key};

use crate::Error;
use crate::boot::Cmdline;
use crate::config::{BootStyle, KernelConfig};
use cpio::Archive;
use modules::Modules;
pub use modules::filesystem;
pub use tools::{busybox, libraries_of};

/// What a machine's devices ask of a Linux guest.
#[derive(Clone, Debug, Default)]
pub struct Needs {
    /// Additions to the command line, such as `root=/dev/vda rw`.
    pub parameters: String,
    /// The names of the devices' drivers as modules, such as `virtio_mmio`.
    pub drivers: Vec<&'static str>,
    /// The image of the root disk.
    pub root_disk: Option<PathBuf>,
    /// The images of all disks.
    pub disks: Vec<PathBuf>,
    /// What the built-in init is to set up: the network and the shares.
    pub settings: Vec<(Key, String)>,
}

impl Needs {
    /// The filesystems that the root may have. A `root=` other than ours may mean any disk.
    fn root_filesystems<'a>(&self, cmdline: &'a Cmdline) -> Vec<&'a str> {
        if let Some(name) = cmdline.value("rootfstype") {
            return vec![name];
        }
        let is_ours = cmdline.value("root") == Cmdline::new(&self.parameters).value("root");
        let disks = if is_ours {
            self.root_disk.as_slice()
        } else {
            &self.disks
        };
        disks.iter().map(|disk| modules::filesystem(disk)).collect()
    }
}

#[derive(Default)]
struct Settings(Vec<u8>);

impl Settings {
    fn add(&mut self, key: Key, value: &str) {
        self.0.extend(
            [key as u8]
                .into_iter()
                .chain(value.bytes().filter(|&byte| byte != 0))
                .chain([0]),
        );
    }

    fn describe_root(&mut self, cmdline: &Cmdline) {
        for (key, name) in [
            (Key::Root, "root"),
            (Key::RootType, "rootfstype"),
            (Key::RootOptions, "rootflags"),
            (Key::Init, "init"),
        ] {
            cmdline
                .value(name)
                .into_iter()
                .for_each(|value| self.add(key, value));
        }
        if cmdline.last_of(&["ro", "rw"]) != Some("rw") {
            self.add(Key::ReadOnly, "");
        }
    }

    fn describe_console(&mut self) {
        let term = std::env::var("TERM")
            .ok()
            .filter(|term| term.len() < 64 && std::io::stdin().is_terminal());
        self.add(
            Key::Environment,
            &format!("TERM={}", term.as_deref().unwrap_or("linux")),
        );
        self.add(Key::Environment, "HOME=/root");
        self.add(Key::Environment, "PATH=/sbin:/bin:/usr/sbin:/usr/bin");
        if let Ok(size) = rustix::termios::tcgetwinsize(std::io::stdin()) {
            self.add(Key::Rows, &size.ws_row.to_string());
            self.add(Key::Columns, &size.ws_col.to_string());
        } else {
            self.add(Key::Piped, "");
        }
    }
}

/// The archive for a kernel of this `release`, unless the configuration's style leaves the kernel without one.
pub fn build(
    config: &KernelConfig,
    release: &dyn Fn() -> Option<String>,
    cmdline: &Cmdline,
    needs: &Needs,
) -> Result<Option<Vec<u8>>, Error> {
    let optional = config.style == BootStyle::Firecracker;
    if optional && needs.root_disk.is_none() {
        return Ok(None);
    }
    let agents_root = if let BootStyle::Agent { filesystem } = config.style {
        Some(filesystem)
    } else {
        None
    };
    let (mut archive, mut settings) = (Archive::default(), Settings::default());
    if !needs.drivers.is_empty() || config.modules.is_some() {
        let mut modules = Modules::find(config, release())?;
        let filesystems = needs.root_filesystems(cmdline);
        let for_root = ["virtio_mmio", "virtio_pci", "virtio_blk", "virtio_pmem"];
        let for_root = needs
            .drivers
            .iter()
            .copied()
            .filter(|driver| for_root.contains(driver));
        if optional
            && !for_root
                .chain(filesystems.iter().copied())
                .any(|name| modules.has(name))
        {
            return Ok(None);
        }
        let for_agent = agents_root
            .into_iter()
            .flat_map(|filesystem| [filesystem, "overlay"]);
        for (name, contents) in modules.take(
            needs
                .drivers
                .iter()
                .copied()
                .chain(filesystems)
                .chain(for_agent),
        )? {
            let path = format!("/.vmm/{name}.ko");
            archive.file(&path, 0o644, &contents);
            settings.add(Key::Module, &path);
        }
    }
    settings.describe_root(cmdline);
    if agents_root.is_some() {
        settings.add(Key::Agent, "")
    } else {
        settings.describe_console()
    }
    needs
        .settings
        .iter()
        .for_each(|(key, value)| settings.add(*key, value));
    if settings.0.len() > settings::MAX_SIZE {
        return Err(Error::Config(format!(
            "the shares' mount points and the modules' names exceed the built-in init's {} KiB; shorten the paths",
            settings::MAX_SIZE >> 10
        )));
    }
    archive.file(&settings::PATH.to_string_lossy(), 0o644, &settings.0);

    archive.file("/init", 0o755, vmm_guest::PROGRAM);
    for name in ["poweroff", "reboot", "halt"] {
        archive.link(&format!("/bin/{name}"), "/init");
    }
    archive.character_device("/dev/console", (5, 1));
    archive.file("/etc/passwd", 0o644, b"root:x:0:0:root:/root:/bin/sh\n");
    archive.file("/etc/group", 0o644, b"root:x:0:\n");
    archive.link("/etc/mtab", "/proc/mounts");
    archive.link("/sbin", "bin");
    archive.link("/usr/bin", "../bin");
    for directory in ["/mnt", "/root", "/run"] {
        archive.directory(directory);
    }
    if agents_root.is_some() {
        return Ok(Some(archive.finish()));
    }
    // A jail has no shell to lend, and a root disk needs none.
    match tools::add(&mut archive) {
        Err(error) if needs.root_disk.is_none() => Err(error),
        _ => Ok(Some(archive.finish())),
    }
}
