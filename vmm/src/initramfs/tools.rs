//! Borrows a shell and everyday utilities from the host, with their libraries.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::cpio::Archive;
use crate::Error;
use crate::boot::elf::Elf;

/// What a host without BusyBox lends, as far as it has them.
const UTILITIES: &str = "cat chmod chroot cp cut date dd df dmesg du echo env find free grep gzip head hostname id kill ln \
    ls mkdir mount mv nproc ps rm rmdir sed seq sha256sum sleep sort stty sync tail touch tr umount uname uptime wc";
const SYSTEM_PATH: &str = "/usr/bin:/bin:/usr/sbin:/sbin";

/// The BusyBox in `PATH`.
pub fn busybox() -> Option<PathBuf> {
    find(
        "busybox",
        &std::env::var("PATH").unwrap_or_else(|_| SYSTEM_PATH.into()),
    )
}

/// Adds BusyBox or, failing that, the host's own programs.
pub fn add(archive: &mut Archive) -> Result<(), Error> {
    let mut dynamic = Vec::new();
    let mut add_program = |archive: &mut Archive, name: &str, source: &Path| {
        let contents = std::fs::read(source).ok()?;
        if Elf::parse(&contents)?.is_dynamic() {
            dynamic.push(source.to_owned());
        }
        archive.file(&format!("/bin/{name}"), 0o755, &contents);
        Some(())
    };
    let busybox =
        busybox().and_then(|path| Some((output(Command::new(&path).arg("--list"))?, path)));
    if let Some((applets, path)) =
        busybox.filter(|(applets, _)| applets.lines().any(|applet| applet == "sh"))
        && add_program(archive, "busybox", &path).is_some()
    {
        applets
            .lines()
            .for_each(|applet| archive.link(&format!("/bin/{applet}"), "busybox"));
    } else {
        let missing = "this host has neither busybox nor /bin/sh for the guest; install busybox, or give --initrd";
        add_program(archive, "sh", Path::new("/bin/sh"))
            .ok_or(Error::Unavailable(missing.into()))?;
        for name in UTILITIES.split_whitespace() {
            find(name, SYSTEM_PATH).and_then(|path| add_program(archive, name, &path));
        }
    }
    if dynamic.is_empty() {
        Ok(())
    } else {
        add_libraries(archive, &dynamic)
    }
}

/// The dynamic linker and the libraries that a program needs.
pub fn libraries_of(program: &Path) -> Result<BTreeSet<PathBuf>, Error> {
    let contents =
        std::fs::read(program).map_err(|error| Error::file("program", program, error))?;
    if !Elf::parse(&contents).is_some_and(|elf| elf.is_dynamic()) {
        return Ok(BTreeSet::new());
    }
    libraries(&[program.into()])
        .ok_or_else(|| Error::file("program", program, "ldd cannot list its libraries"))
}

fn libraries(programs: &[PathBuf]) -> Option<BTreeSet<PathBuf>> {
    // With a clean environment, it finds what the dynamic linker in a guest or a jail will.
    let listing = find("ldd", SYSTEM_PATH)
        .and_then(|ldd| output(Command::new(ldd).env_clear().args(programs)))?;
    let words = listing
        .lines()
        .filter(|line| line.starts_with('\t'))
        .flat_map(str::split_whitespace);
    Some(
        words
            .filter(|word| word.starts_with('/'))
            .map(PathBuf::from)
            .collect(),
    )
}

fn add_libraries(archive: &mut Archive, programs: &[PathBuf]) -> Result<(), Error> {
    let missing =
        "cannot list the shell's libraries with ldd; install a static busybox, or give --initrd";
    for library in libraries(programs).ok_or(Error::Unavailable(missing.into()))? {
        let contents =
            std::fs::read(&library).map_err(|error| Error::file("library", &library, error))?;
        archive.file(&library.to_string_lossy(), 0o755, &contents);
    }
    Ok(())
}

fn find(name: &str, search_path: &str) -> Option<PathBuf> {
    std::env::split_paths(search_path)
        .map(|directory| directory.join(name))
        .find(|path| path.is_absolute() && path.is_file())
}

fn output(command: &mut Command) -> Option<String> {
    let output = command
        .stdin(Stdio::null())
        .output()
        .ok()
        .filter(|output| output.status.success())?;
    String::from_utf8(output.stdout).ok()
}
