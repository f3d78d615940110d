//! The description of a kernel to boot.

use std::fmt;
use std::path::PathBuf;

use crate::cmdline::Cmdline;

/// A kernel to load without firmware.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KernelSpec {
    /// A bzImage, an ELF file or a Multiboot image.
    pub path: PathBuf,
    /// Linux gets them joined into one initrd, and a Multiboot kernel gets each as a module.
    pub initrds: Vec<PathBuf>,
    /// The kernel's command line.
    pub cmdline: String,
    /// What is added to the command line, and when the built-in initramfs comes.
    pub style: BootStyle,
    /// Where the built-in initramfs takes modules from, in place of the kernel's own
    /// `lib/modules/<version>`.
    pub modules: Option<PathBuf>,
    /// For the shell in the built-in initramfs.
    pub shell: ShellSettings,
}

/// What is added to a kernel's command line, and when the built-in initramfs comes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum BootStyle {
    /// The command line is appended to our defaults, and a Linux without an initrd gets the
    /// built-in one.
    #[default]
    WithDefaults,
    /// The command line stands as given, and the built-in initramfs comes only for a root device
    /// that needs modules.
    Verbatim,
    /// As `WithDefaults`, but the built-in initramfs has this program as its init, and no shell.
    Program(InitProgram),
}

/// A program to be the guest's first process. It reads the same settings as the built-in init.
#[derive(Clone, PartialEq, Eq)]
pub struct InitProgram {
    /// A static ELF file.
    pub executable: &'static [u8],
    /// The modules that it needs beyond the devices' drivers.
    pub modules: Vec<&'static str>,
}

impl fmt::Debug for InitProgram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InitProgram")
            .field("modules", &self.modules)
            .finish_non_exhaustive()
    }
}

/// What the shell in the built-in initramfs takes from the user's surroundings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ShellSettings {
    /// The directories in which to look for BusyBox, as in `PATH`. The default is the system's.
    pub search_path: Option<String>,
    /// The type of the user's terminal, as in `TERM`.
    pub terminal_type: Option<String>,
}

impl KernelSpec {
    /// Whether its command line keeps Linux from using the I/O APIC.
    pub fn has_only_pics(&self) -> bool {
        let cmdline = Cmdline::new(&self.cmdline);
        cmdline.has("noapic") || cmdline.has("nolapic")
    }
}
