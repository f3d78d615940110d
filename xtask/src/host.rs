//! The host's programs and files, with failures as [`Error`]s.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use vmm_testkit::{TempDir, assets};

use crate::error::{Error, Result};

/// Cargo, in the repository's root, with these words as its first arguments.
pub fn cargo(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(assets::repository());
    command.args(words.split_whitespace());
    command
}

/// Runs a command that must succeed.
pub fn run(command: &mut Command) -> Result {
    let status = command.status();
    let status = status.map_err(|source| Error::start(command, source))?;
    if !status.success() {
        let command = format!("{command:?}");
        return Err(Error::Failed { command, status });
    }
    Ok(())
}

pub fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path).map_err(Error::file("read", path))
}

pub fn write(path: &Path, text: &str) -> Result {
    fs::write(path, text).map_err(Error::file("write", path))
}

/// A path to the same file that holds in any working directory.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    path.canonicalize().map_err(Error::file("find", path))
}

pub fn this_program() -> Result<PathBuf> {
    std::env::current_exe().map_err(Error::host("find this program"))
}

/// Cargo's target directory, in which this program is `PROFILE/xtask`.
pub fn target_directory() -> Result<PathBuf> {
    let mut path = this_program()?;
    path.pop();
    path.pop();
    Ok(path)
}

pub fn temporary_directory() -> Result<TempDir> {
    TempDir::new().map_err(Error::host("make a directory"))
}

/// A temporary directory that is not in RAM, where a flush would cost nothing.
pub fn temporary_directory_on_disk() -> Result<TempDir> {
    TempDir::new_in(assets::cache()).map_err(Error::host("make a directory"))
}
