//! The jail's root directory.
//!
//! A jail that is used again belongs to the user of its last monitor, who may have left links in
//! it. So no link below the base is followed, and no file that is there is written to.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;
use rustix::mount::{self, MountPropagationFlags, UnmountFlags};
use vmm_host::{Failure, FileError, HostError, Input};

/// The jail gets those that the host has.
const DEVICES: [&str; 4] = [
    "/dev/kvm",
    "/dev/net/tun",
    "/dev/urandom",
    "/dev/userfaultfd",
];

/// Where the API's socket is, unless a flag says otherwise.
const SOCKET_DIRECTORY: &str = "/run";

/// Whom the monitor runs as.
#[derive(Clone, Copy)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot make {} there: {source}", path.display())]
struct CannotMake {
    path: PathBuf,
    source: io::Error,
}

pub struct Root {
    path: PathBuf,
    directory: OwnedFd,
}

/// Opens the directory at `path` below `from`, and makes what is missing of it.
fn descend(from: &OwnedFd, path: &Path) -> io::Result<OwnedFd> {
    let mut directory = from.try_clone()?;
    for part in path.components() {
        let Component::Normal(name) = part else {
            continue;
        };
        let is_new = fs::mkdirat(&directory, name, Mode::RWXU).is_ok();
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        directory = fs::openat(&directory, name, flags, Mode::empty())?;
        if is_new {
            fs::fchmod(&directory, Mode::from_raw_mode(0o755))?;
        }
    }
    Ok(directory)
}

impl Root {
    pub fn make(base: &Path, below: &Path) -> Result<Self, FileError> {
        let path = base.join(below);
        let directory = File::open(base)
            .and_then(|base| descend(&base.into(), below))
            .map_err(|error| FileError::new("jail", &path, error))?;
        Ok(Self { path, directory })
    }

    fn cannot_make(&self, path: &Path, source: io::Error) -> FileError {
        let path = path.into();
        FileError::new("jail", &self.path, CannotMake { path, source })
    }

    /// Calls `make` with the directory and the name of `path`, where nothing is any more.
    fn replace<T>(
        &self,
        path: &Path,
        make: impl FnOnce(&OwnedFd, &Path) -> io::Result<T>,
    ) -> Result<T, FileError> {
        let failed = |source| self.cannot_make(path, source);
        let name = Path::new(path.file_name().unwrap_or_default());
        let parent = descend(&self.directory, path.parent().unwrap_or(path)).map_err(failed)?;
        match fs::unlinkat(&parent, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => make(&parent, name).map_err(failed),
            Err(error) => Err(failed(error.into())),
        }
    }

    pub fn create(&self, path: &Path, mode: u32) -> Result<File, FileError> {
        self.replace(path, |parent, name| {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let file = fs::openat(parent, name, flags, Mode::empty())?;
            fs::fchmod(&file, Mode::from_raw_mode(mode))?;
            Ok(file.into())
        })
    }

    /// A copy shares no memory with the monitors of other jails.
    fn copy(&self, from: &Path, to: &Path) -> Result<(), Failure> {
        let source = Input::open("monitor", from)?;
        let mut target = self.create(to, 0o755)?;
        io::copy(&mut source.file(), &mut target).map_err(HostError::of("copy into the jail"))?;
        Ok(())
    }

    /// Adds the monitor, its libraries and its devices, and gives the root to its user.
    pub fn furnish(&self, program: &Path, owner: Owner) -> Result<(), Failure> {
        self.copy(program, program.file_name().unwrap_or_default().as_ref())?;
        for library in vmm_boot::libraries_of(program)? {
            self.copy(&library, &library)?;
        }

        let uid = Some(Uid::from_raw_unchecked(owner.uid));
        let gid = Some(Gid::from_raw_unchecked(owner.gid));
        for path in DEVICES {
            let Ok(device) = std::fs::metadata(path) else {
                continue;
            };
            self.replace(path.as_ref(), |parent, name| {
                let mode = Mode::RUSR | Mode::WUSR;
                fs::mknodat(parent, name, FileType::CharacterDevice, mode, device.rdev())?;
                fs::chownat(parent, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)?;
                Ok(())
            })?;
        }
        let sockets = descend(&self.directory, SOCKET_DIRECTORY.as_ref());
        let sockets =
            sockets.map_err(|source| self.cannot_make(SOCKET_DIRECTORY.as_ref(), source))?;
        for directory in [&sockets, &self.directory] {
            fs::fchmod(directory, Mode::RWXU)
                .and_then(|()| fs::fchown(directory, uid, gid))
                .map_err(HostError::of("give the jail to its user"))?;
        }
        Ok(())
    }

    /// Makes it the root of this process, which has a mount namespace of its own, and drops every
    /// other mount.
    pub fn enter(&self) -> io::Result<()> {
        let propagation = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
        mount::mount_change("/", propagation)?;
        mount::mount_bind_recursive(&self.path, &self.path)?;
        std::env::set_current_dir(&self.path)?;
        rustix::process::pivot_root(".", ".")?;
        mount::unmount(".", UnmountFlags::DETACH)?;
        std::env::set_current_dir("/")
    }
}
