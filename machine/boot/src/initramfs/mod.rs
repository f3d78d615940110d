//! The built-in initramfs: our init, its settings, the modules that the devices need, and a shell
//! from the host.

mod cpio;
mod modules;
mod settings;
mod tools;

use vmm_init::settings::Key;
use vmm_virtio::GuestNeeds;

use self::cpio::{Archive, DeviceNumber};
pub use self::modules::Modules;
use self::settings::SettingsFile;
pub use self::tools::{busybox, libraries_of};
use crate::cmdline::Cmdline;
use crate::error::Error;
use crate::spec::{BootStyle, KernelSpec};

/// The drivers without which a kernel cannot reach its root.
const ROOT_DRIVERS: [&str; 4] = ["virtio_mmio", "virtio_pci", "virtio_blk", "virtio_pmem"];
const CONSOLE: DeviceNumber = DeviceNumber { major: 5, minor: 1 };

/// The archive for a kernel, unless the spec's style leaves the kernel without one.
///
/// `release` finds the kernel's release, which takes time and is needed only for modules.
pub fn build(
    spec: &KernelSpec,
    release: &dyn Fn() -> Option<String>,
    cmdline: &Cmdline,
    needs: &GuestNeeds,
) -> Result<Option<Vec<u8>>, Error> {
    let only_for_root = spec.style == BootStyle::Verbatim;
    if only_for_root && needs.root.is_none() {
        return Ok(None);
    }
    let program = match &spec.style {
        BootStyle::Program(program) => Some(program),
        BootStyle::WithDefaults | BootStyle::Verbatim => None,
    };

    let mut archive = Archive::default();
    let mut settings = SettingsFile::default();
    if !needs.drivers.is_empty() || spec.modules.is_some() {
        let mut modules = Modules::find(spec, release())?;
        let filesystems = root_filesystems(cmdline, needs);
        if only_for_root && !root_needs_modules(&modules, &needs.drivers, &filesystems) {
            return Ok(None);
        }
        let mut wanted = [needs.drivers.as_slice(), &filesystems].concat();
        if let Some(program) = program {
            wanted.extend(&program.modules);
        }
        for module in modules.take(&wanted)? {
            let path = format!("/.vmm/{}.ko", module.name);
            archive.file(&path, 0o644, &module.contents);
            settings.add(Key::Module, &path);
        }
    }
    settings.describe_root(cmdline);
    if program.is_none() {
        settings.describe_console(&spec.shell);
    }
    settings.describe_devices(needs);
    settings.add_to(&mut archive)?;

    if let Some(program) = program {
        add_skeleton(&mut archive, program.executable);
        return Ok(Some(archive.finish()));
    }
    add_skeleton(&mut archive, vmm_init::PROGRAM);
    let shell = tools::add(&mut archive, &spec.shell);
    // A jail has no shell to lend, and a root disk needs none.
    if needs.root.is_none() {
        shell?;
    }
    Ok(Some(archive.finish()))
}

/// The filesystems that the root may have. A `root=` other than ours may mean any disk.
fn root_filesystems<'a>(cmdline: &'a Cmdline, needs: &GuestNeeds) -> Vec<&'a str> {
    if let Some(name) = cmdline.value("rootfstype") {
        return vec![name];
    }
    let ours = needs.root.as_ref();
    if cmdline.value("root") == ours.map(|root| root.name.as_str()) {
        return Vec::from_iter(ours.map(|root| root.filesystem.name()));
    }
    let filesystems = needs.filesystems.iter();
    filesystems.map(|filesystem| filesystem.name()).collect()
}

fn root_needs_modules(modules: &Modules, drivers: &[&str], filesystems: &[&str]) -> bool {
    let drivers = drivers.iter().filter(|name| ROOT_DRIVERS.contains(name));
    drivers.chain(filesystems).any(|name| modules.has(name))
}

/// Adds the init, and the files that programs take for granted.
fn add_skeleton(archive: &mut Archive, init: &[u8]) {
    archive.file("/init", 0o755, init);
    for name in ["poweroff", "reboot", "halt"] {
        archive.link(&format!("/bin/{name}"), "/init");
    }
    archive.character_device("/dev/console", CONSOLE);
    archive.file("/etc/passwd", 0o644, b"root:x:0:0:root:/root:/bin/sh\n");
    archive.file("/etc/group", 0o644, b"root:x:0:\n");
    archive.link("/etc/mtab", "/proc/mounts");
    archive.link("/sbin", "bin");
    archive.link("/usr/bin", "../bin");
    for directory in ["/mnt", "/root", "/run"] {
        archive.directory(directory);
    }
}
