//! The jail's cgroups, of either version.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use vmm_host::{Failure, FileError, HostError};

/// What stands for the controller in the names of the files that every cgroup has.
const CORE: &str = "cgroup";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1 = 1,
    V2 = 2,
}

/// A mistake in one of the flags.
#[derive(Debug, thiserror::Error)]
pub enum InvalidFlag {
    #[error("write a cgroup's file and its value, such as cpu.weight=50")]
    Setting,
    #[error("give a relative path without . or ..")]
    Parent,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "no cgroup hierarchy of version {} is mounted for {controller}; see --cgroup-version",
    *version as u8
)]
struct NoHierarchy {
    version: Version,
    controller: String,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write {value:?}: {source}")]
struct Refused {
    value: String,
    source: io::Error,
}

/// `FILE=VALUE`, where the file's name starts with its controller's.
#[derive(Clone)]
pub struct Setting {
    controller: String,
    file: String,
    value: String,
}

impl FromStr for Setting {
    type Err = InvalidFlag;

    fn from_str(text: &str) -> Result<Self, InvalidFlag> {
        let (file, value) = text.split_once('=').ok_or(InvalidFlag::Setting)?;
        let (controller, _) = file.split_once('.').ok_or(InvalidFlag::Setting)?;
        if controller.is_empty() || file.contains('/') || value.is_empty() {
            return Err(InvalidFlag::Setting);
        }
        Ok(Self {
            controller: controller.into(),
            file: file.into(),
            value: value.into(),
        })
    }
}

pub fn parse_parent(text: &str) -> Result<PathBuf, InvalidFlag> {
    let mut parts = Path::new(text).components();
    if !parts.all(|part| matches!(part, Component::Normal(_))) {
        return Err(InvalidFlag::Parent);
    }
    Ok(text.into())
}

/// Moves this process to `<parent>/<id>` with these settings. Without any, it joins a parent of
/// version 2 that exists.
pub fn join(
    version: Version,
    parent: &Path,
    id: &str,
    settings: &[Setting],
) -> Result<(), Failure> {
    let mut cgroups = Vec::new();
    for setting in settings {
        let cgroup = make(version, &setting.controller, &parent.join(id))?;
        write(&cgroup, &setting.file, &setting.value)?;
        cgroups.push(cgroup);
    }
    if settings.is_empty() && version == Version::V2 {
        let cgroup = hierarchy(version, CORE)?.join(parent);
        if cgroup.exists() {
            cgroups.push(cgroup);
        }
    }
    for cgroup in cgroups {
        write(&cgroup, "cgroup.procs", &std::process::id().to_string())?;
    }
    Ok(())
}

fn write(cgroup: &Path, file: &str, value: &str) -> Result<(), FileError> {
    let path = cgroup.join(file);
    let written = File::options()
        .write(true)
        .open(&path)
        .and_then(|mut file| file.write_all(value.as_bytes()));
    written.map_err(|source| {
        let value = value.into();
        FileError::new("cgroup file", &path, Refused { value, source })
    })
}

/// Where the hierarchy with this controller is mounted.
fn hierarchy(version: Version, controller: &str) -> Result<PathBuf, Failure> {
    let mounts = fs::read_to_string("/proc/mounts").map_err(HostError::of("read /proc/mounts"))?;
    for line in mounts.lines() {
        let fields: Vec<&str> = line.split(' ').collect();
        let [_, mount_point, filesystem, options, ..] = fields[..] else {
            continue;
        };
        let has_controller = options.split(',').any(|option| option == controller);
        let fits = match version {
            Version::V1 => filesystem == "cgroup" && has_controller,
            Version::V2 => filesystem == "cgroup2",
        };
        if fits {
            return Ok(mount_point.into());
        }
    }
    Err(Failure::unavailable(NoHierarchy {
        version,
        controller: controller.into(),
    }))
}

/// Makes the cgroup at `path` in the controller's hierarchy, ready for settings and processes.
fn make(version: Version, controller: &str, path: &Path) -> Result<PathBuf, Failure> {
    let mut parent = hierarchy(version, controller)?;
    for name in path {
        if version == Version::V2 && controller != CORE {
            write(&parent, "cgroup.subtree_control", &format!("+{controller}"))?;
        }
        let cgroup = parent.join(name);
        fs::create_dir_all(&cgroup).map_err(|error| FileError::new("cgroup", &cgroup, error))?;
        if version == Version::V1 {
            inherit_cpuset(&parent, &cgroup)?;
        }
        parent = cgroup;
    }
    Ok(parent)
}

/// A new cpuset of version 1 is empty, and can hold no process until it has processors and memory.
fn inherit_cpuset(parent: &Path, cgroup: &Path) -> Result<(), FileError> {
    for file in ["cpuset.cpus", "cpuset.mems"] {
        let own = fs::read_to_string(cgroup.join(file));
        let is_empty = own.is_ok_and(|own| own.trim().is_empty());
        if is_empty && let Ok(inherited) = fs::read_to_string(parent.join(file)) {
            write(cgroup, file, &inherited)?;
        }
    }
    Ok(())
}
