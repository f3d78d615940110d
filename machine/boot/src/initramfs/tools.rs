//! Borrows a shell and everyday utilities from the host, with their libraries.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use vmm_host::FileError;

use super::cpio::Archive;
use crate::elf::Elf;
use crate::error::{Error, ImageProblem};
use crate::spec::ShellSettings;

/// What a host without BusyBox lends, as far as it has them.
const UTILITIES: &str = "cat chmod chroot cp cut date dd df dmesg du echo env find free grep gzip \
    head hostname id kill ln ls mkdir mount mv nproc ps rm rmdir sed seq sha256sum sleep sort stty \
    sync tail touch tr umount uname uptime wc";
const SYSTEM_PATH: &str = "/usr/bin:/bin:/usr/sbin:/sbin";

/// The BusyBox that the guest would get.
pub fn busybox(shell: &ShellSettings) -> Option<PathBuf> {
    let search_path = shell.search_path.as_deref().unwrap_or(SYSTEM_PATH);
    find("busybox", search_path)
}

/// A program of the host.
struct Program {
    path: PathBuf,
    contents: Vec<u8>,
    is_dynamic: bool,
}

impl Program {
    /// `None` unless `path` is a readable x86 program.
    fn read(path: &Path) -> Option<Self> {
        let contents = fs::read(path).ok()?;
        let is_dynamic = Elf::parse(&contents)?.is_dynamic();
        Some(Self {
            path: path.into(),
            contents,
            is_dynamic,
        })
    }
}

/// The guest's `/bin` in the making.
struct Bin<'a> {
    archive: &'a mut Archive,
    /// The programs in it that need libraries.
    dynamic: Vec<PathBuf>,
}

impl Bin<'_> {
    fn add(&mut self, name: &str, program: Program) {
        let path = format!("/bin/{name}");
        self.archive.file(&path, 0o755, &program.contents);
        if program.is_dynamic {
            self.dynamic.push(program.path);
        }
    }

    fn add_libraries(self) -> Result<(), Error> {
        if self.dynamic.is_empty() {
            return Ok(());
        }
        for library in libraries(&self.dynamic).ok_or(Error::NoShellLibraries)? {
            let contents =
                fs::read(&library).map_err(|error| FileError::new("library", &library, error))?;
            self.archive
                .file(&library.to_string_lossy(), 0o755, &contents);
        }
        Ok(())
    }
}

/// A BusyBox that has a shell.
struct BusyBox {
    program: Program,
    /// One name to a line.
    applets: String,
}

impl BusyBox {
    fn find(shell: &ShellSettings) -> Option<Self> {
        let path = busybox(shell)?;
        let applets = output(Command::new(&path).arg("--list"))?;
        if !applets.lines().any(|applet| applet == "sh") {
            return None;
        }
        let program = Program::read(&path)?;
        Some(Self { program, applets })
    }
}

/// Adds BusyBox or, failing that, the host's own programs.
pub fn add(archive: &mut Archive, shell: &ShellSettings) -> Result<(), Error> {
    let mut bin = Bin {
        archive,
        dynamic: Vec::new(),
    };
    if let Some(busybox) = BusyBox::find(shell) {
        bin.add("busybox", busybox.program);
        for applet in busybox.applets.lines() {
            bin.archive.link(&format!("/bin/{applet}"), "busybox");
        }
    } else {
        let sh = Program::read(Path::new("/bin/sh")).ok_or(Error::NoShell)?;
        bin.add("sh", sh);
        for name in UTILITIES.split_whitespace() {
            let program = find(name, SYSTEM_PATH).and_then(|path| Program::read(&path));
            if let Some(program) = program {
                bin.add(name, program);
            }
        }
    }
    bin.add_libraries()
}

/// The dynamic linker and the libraries that a program needs.
pub fn libraries_of(program: &Path) -> Result<BTreeSet<PathBuf>, FileError> {
    let contents = fs::read(program).map_err(|error| FileError::new("program", program, error))?;
    if !Elf::parse(&contents).is_some_and(|elf| elf.is_dynamic()) {
        return Ok(BTreeSet::new());
    }
    libraries(&[program.into()])
        .ok_or_else(|| FileError::new("program", program, ImageProblem::UnknownLibraries))
}

fn libraries(programs: &[PathBuf]) -> Option<BTreeSet<PathBuf>> {
    let ldd = find("ldd", SYSTEM_PATH)?;
    // With a clean environment, it finds what the dynamic linker in a guest or a jail will.
    let listing = output(Command::new(ldd).env_clear().args(programs))?;
    let paths = listing
        .lines()
        .filter(|line| line.starts_with('\t'))
        .flat_map(str::split_whitespace)
        .filter(|word| word.starts_with('/'));
    Some(paths.map(PathBuf::from).collect())
}

fn find(name: &str, search_path: &str) -> Option<PathBuf> {
    std::env::split_paths(search_path)
        .map(|directory| directory.join(name))
        .find(|path| path.is_absolute() && path.is_file())
}

/// What a command prints, if it succeeds.
fn output(command: &mut Command) -> Option<String> {
    let output = command.stdin(Stdio::null()).output().ok()?;
    if !output.status.success() {
        return None;
    }
    String::from_utf8(output.stdout).ok()
}
