//! The jail's root directory.
//!
//! A jail that is used again belongs to the user of its last monitor, who may have left links in it. So no link below
//! the base is followed, and no file that is there is written to.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;
use rustix::mount::{self, MountPropagationFlags, UnmountFlags};

use crate::Error;
use crate::input::Input;

/// The jail gets those that the host has.
const DEVICES: [&str; 4] = [
    "/dev/kvm",
    "/dev/net/tun",
    "/dev/urandom",
    "/dev/userfaultfd",
];

pub struct Root {
    path: PathBuf,
    directory: OwnedFd,
}

/// Opens the directory at `path` below `from`, and makes what is missing of it.
fn descend(from: &OwnedFd, path: &Path) -> io::Result<OwnedFd> {
    let mut names = path.components().filter_map(|part| {
        if let Component::Normal(name) = part {
            Some(name)
        } else {
            None
        }
    });
    names.try_fold(from.try_clone()?, |parent, name| {
        let is_new = fs::mkdirat(&parent, name, Mode::RWXU).is_ok();
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let directory = fs::openat(&parent, name, flags, Mode::empty())?;
        is_new
            .then(|| fs::fchmod(&directory, Mode::from_raw_mode(0o755)))
            .transpose()?;
        Ok(directory)
    })
}

impl Root {
    pub fn make(base: &Path, below: &Path) -> Result<Self, Error> {
        let path = base.join(below);
        let directory = File::open(base).and_then(|base| descend(&base.into(), below));
        Ok(Self {
            directory: directory.map_err(|error| Error::file("jail", &path, error))?,
            path,
        })
    }

    /// Calls `make` with the directory and the name of `path`, where nothing is any more.
    fn replace<T>(
        &self,
        path: &Path,
        make: impl FnOnce(&OwnedFd, &Path) -> io::Result<T>,
    ) -> Result<T, Error> {
        let name = Path::new(path.file_name().unwrap_or_default());
        let made = descend(&self.directory, path.parent().unwrap_or(path)).and_then(|parent| {
            match fs::unlinkat(&parent, name, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => make(&parent, name),
                Err(error) => Err(error.into()),
            }
        });
        made.map_err(|error| {
            Error::file(
                "jail",
                &self.path,
                format!("cannot make {} there: {error}", path.display()),
            )
        })
    }

    pub fn create(&self, path: &Path, mode: u32) -> Result<File, Error> {
        self.replace(path, |parent, name| {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let file = fs::openat(parent, name, flags, Mode::empty())?;
            fs::fchmod(&file, Mode::from_raw_mode(mode))?;
            Ok(file.into())
        })
    }

    /// A copy shares no memory with the monitors of other jails.
    fn copy(&self, from: &Path, to: &Path) -> Result<(), Error> {
        let mut source = Input::open("monitor", from)?;
        io::copy(&mut source.file, &mut self.create(to, 0o755)?)
            .map(drop)
            .map_err(Error::host("copy into the jail"))
    }

    /// Adds the monitor, its libraries and its devices, and gives the root to its user.
    pub fn furnish(&self, program: &Path, (uid, gid): (u32, u32)) -> Result<(), Error> {
        self.copy(program, program.file_name().unwrap_or_default().as_ref())?;
        crate::initramfs::libraries_of(program)?
            .iter()
            .try_for_each(|library| self.copy(library, library))?;
        let (uid, gid) = (
            Some(Uid::from_raw_unchecked(uid)),
            Some(Gid::from_raw_unchecked(gid)),
        );
        for (path, device) in DEVICES
            .iter()
            .filter_map(|path| Some((path, std::fs::metadata(path).ok()?.rdev())))
        {
            self.replace(path.as_ref(), |parent, name| {
                fs::mknodat(
                    parent,
                    name,
                    FileType::CharacterDevice,
                    Mode::RUSR | Mode::WUSR,
                    device,
                )?;
                Ok(fs::chownat(
                    parent,
                    name,
                    uid,
                    gid,
                    AtFlags::SYMLINK_NOFOLLOW,
                )?)
            })?;
        }
        let closed = fs::fchmod(&self.directory, Mode::RWXU)
            .and_then(|()| fs::fchown(&self.directory, uid, gid));
        closed.map_err(Error::host("give the jail to its user"))
    }

    /// Makes it the root of this process, which has a mount namespace of its own, and drops every other mount.
    pub fn enter(&self) -> io::Result<()> {
        mount::mount_change(
            "/",
            MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC,
        )?;
        mount::mount_bind_recursive(&self.path, &self.path)?;
        std::env::set_current_dir(&self.path)?;
        rustix::process::pivot_root(".", ".")?;
        mount::unmount(".", UnmountFlags::DETACH)?;
        std::env::set_current_dir("/")
    }
}
