//! The jail's cgroups, of either version.

use std::fs;
use std::io::Write;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use crate::Error;

/// `FILE=VALUE`, where the file's name starts with its controller's.
#[derive(Clone)]
pub struct Setting {
    controller: String,
    file: String,
    value: String,
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (file, value) = text.split_once('=').unwrap_or_default();
        let controller = file.split_once('.').map(|(controller, _)| controller);
        let controller = controller.filter(|controller| {
            !controller.is_empty() && !file.contains('/') && !value.is_empty()
        });
        let setting = controller.map(|controller| Self {
            controller: controller.into(),
            file: file.into(),
            value: value.into(),
        });
        setting.ok_or("write a cgroup's file and its value, such as cpu.weight=50")
    }
}

pub fn parse_parent(text: &str) -> Result<PathBuf, &'static str> {
    let is_below = Path::new(text)
        .components()
        .all(|part| matches!(part, Component::Normal(_)));
    is_below
        .then(|| text.into())
        .ok_or("give a relative path without . or ..")
}

fn write(cgroup: &Path, file: &str, value: &str) -> Result<(), Error> {
    let path = cgroup.join(file);
    let written = fs::File::options()
        .write(true)
        .open(&path)
        .and_then(|mut file| file.write_all(value.as_bytes()));
    written.map_err(|error| {
        Error::file(
            "cgroup file",
            &path,
            format!("cannot write {value:?}: {error}"),
        )
    })
}

/// Where the hierarchy with this controller is mounted.
fn hierarchy(version: u8, controller: &str) -> Result<PathBuf, Error> {
    let mounts = fs::read_to_string("/proc/mounts").map_err(Error::host("read /proc/mounts"))?;
    let found = mounts
        .lines()
        .find_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
            [_, path, "cgroup2", ..] if version == 2 => Some(path),
            [_, path, "cgroup", options, ..]
                if version == 1 && options.split(',').any(|it| it == controller) =>
            {
                Some(path)
            }
            _ => None,
        });
    let missing = || {
        format!(
            "no cgroup hierarchy of version {version} is mounted for {controller}; see --cgroup-version"
        )
    };
    found
        .map(PathBuf::from)
        .ok_or_else(|| Error::Unavailable(missing()))
}

/// Makes the cgroup at `path` in the controller's hierarchy, ready for settings and processes.
fn make(version: u8, controller: &str, path: &Path) -> Result<PathBuf, Error> {
    path.iter()
        .try_fold(hierarchy(version, controller)?, |parent, name| {
            let cgroup = parent.join(name);
            if version == 2 && controller != "cgroup" {
                write(&parent, "cgroup.subtree_control", &format!("+{controller}"))?;
            }
            fs::create_dir_all(&cgroup).map_err(|error| Error::file("cgroup", &cgroup, error))?;
            // A new cpuset of version 1 is empty, and can hold no process until it has both.
            for file in ["cpuset.cpus", "cpuset.mems"]
                .into_iter()
                .filter(|_| version == 1)
            {
                let read = |cgroup: &Path| fs::read_to_string(cgroup.join(file)).ok();
                let inherited = read(&cgroup)
                    .filter(|own| own.trim().is_empty())
                    .and_then(|_| read(&parent));
                inherited
                    .map(|value| write(&cgroup, file, &value))
                    .transpose()?;
            }
            Ok(cgroup)
        })
}

/// Moves this process to `<parent>/<id>` with these settings. Without any, it joins a parent of version 2 that exists.
pub fn join(
    version: u8,
    parent: Option<&Path>,
    name: &Path,
    id: &str,
    settings: &[Setting],
) -> Result<(), Error> {
    let (parent, mut cgroups) = (parent.unwrap_or(name), Vec::new());
    for Setting {
        controller,
        file,
        value,
    } in settings
    {
        let cgroup = make(version, controller, &parent.join(id))?;
        write(&cgroup, file, value)?;
        cgroups.push(cgroup);
    }
    if settings.is_empty() && version == 2 {
        cgroups.extend(
            Some(hierarchy(version, "cgroup")?.join(parent)).filter(|parent| parent.exists()),
        );
    }
    cgroups
        .iter()
        .try_for_each(|cgroup| write(cgroup, "cgroup.procs", &std::process::id().to_string()))
}
