//! A new version of a file, written under another name.
//!
//! It is renamed into its place. A file that is a mount point cannot be replaced, so the new
//! version is copied over that one.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
use vmm_host::{FileError, data_extents};

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("it is not a regular file")]
    Special,
    #[error("it is being saved to already; give each file a name of its own")]
    Busy,
    #[error(
        "it is a mount point, which can only be overwritten, and a machine runs from it; save \
         under another name, or mount its directory"
    )]
    MountInUse,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A new version of a file, which takes its place on [`commit`](Self::commit) and is deleted
/// otherwise.
pub struct Staged {
    role: &'static str,
    pub file: File,
    /// The place that it is to take, with no link in it.
    pub target: PathBuf,
    /// Its name until then.
    partial: Option<PathBuf>,
    /// The target, open and locked, if it is a mount point.
    mounted: Option<File>,
}

/// `path` with no link in it. The file itself need not exist.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let name = path.file_name().ok_or(io::ErrorKind::IsADirectory)?;
    if let Ok(target) = path.canonicalize() {
        return Ok(target);
    }
    let absolute = std::path::absolute(path)?;
    let directory = absolute.parent().unwrap_or(path).canonicalize()?;
    Ok(directory.join(name))
}

/// Opens and locks the file under its temporary name.
fn claim(partial: &Path) -> Result<File, Problem> {
    // What a killed save left under this name is reused, so such files do not pile up.
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW)
        .open(partial)?;
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        return Err(Problem::Busy);
    }
    // Another save may have renamed it before we had the lock.
    let inode = file.metadata()?.ino();
    if !fs::metadata(partial).is_ok_and(|now| now.ino() == inode) {
        return Err(Problem::Busy);
    }
    Ok(file)
}

fn is_mount_point(path: &Path) -> bool {
    let status = statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
    status.is_ok_and(|status| status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

/// Opens a file that is to be overwritten. A machine that maps it holds a shared lock.
fn claim_mounted(target: &Path) -> Result<File, Problem> {
    let file = File::options().write(true).open(target)?;
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        return Err(Problem::MountInUse);
    }
    Ok(file)
}

/// Copies all that is not a hole in `source` to the same place in `target`.
fn overlay(mut source: &File, mut target: &File) -> io::Result<()> {
    for extent in data_extents(source) {
        let extent = extent?;
        source.seek(SeekFrom::Start(extent.start))?;
        target.seek(SeekFrom::Start(extent.start))?;
        // Where the filesystem can, this shares blocks and copies nothing.
        io::copy(&mut source.take(extent.end - extent.start), &mut target)?;
    }
    Ok(())
}

impl Staged {
    /// An empty file that is to replace `path`. Errors call it by its `role`.
    pub fn new(role: &'static str, path: &Path) -> Result<Self, FileError> {
        Self::create(role, path).map_err(|problem| FileError::new(role, path, problem))
    }

    fn create(role: &'static str, path: &Path) -> Result<Self, Problem> {
        let target = resolve(path)?;
        let old = fs::metadata(&target).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            return Err(Problem::Special);
        }
        let partial = target.with_added_extension("partial");
        let mut staged = Self {
            role,
            file: claim(&partial)?,
            target,
            partial: Some(partial),
            mounted: None,
        };
        if is_mount_point(&staged.target) {
            staged.mounted = Some(claim_mounted(&staged.target)?);
        }
        staged.file.set_len(0)?;
        if let Some(old) = old {
            staged.file.set_permissions(old.permissions())?;
        }
        Ok(staged)
    }

    /// Whether [`commit`](Self::commit) will copy it, rather than rename it.
    pub fn is_mounted(&self) -> bool {
        self.mounted.is_some()
    }

    pub fn error(&self, error: io::Error) -> FileError {
        FileError::new(self.role, &self.target, error)
    }

    /// Gives it `size` bytes: those of the file that it replaces if that has this size, and else a
    /// hole.
    pub fn start_from_old(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)?;
        if fs::metadata(&self.target).is_ok_and(|old| old.len() == size) {
            self.overlay(&File::open(&self.target)?)?;
        }
        Ok(())
    }

    /// Copies all that is not a hole in `source` to the same place in this file.
    pub fn overlay(&self, source: &File) -> io::Result<()> {
        overlay(source, &self.file)
    }

    /// Puts the file in its place, durably.
    pub fn commit(&mut self) -> Result<(), FileError> {
        let committed = match self.mounted.take() {
            Some(target) => self.overwrite(target),
            None => self.rename(),
        };
        committed.map_err(|error| self.error(error))
    }

    fn overwrite(&mut self, target: File) -> io::Result<()> {
        target.set_len(0)?;
        overlay(&self.file, &target)?;
        target.set_len(self.file.metadata()?.len())?;
        target.sync_all()?;
        self.remove_partial();
        self.file = target;
        Ok(())
    }

    fn rename(&mut self) -> io::Result<()> {
        // If descriptors are short, this fails while the old file is still in its place.
        let directory = File::open(self.target.parent().unwrap_or(&self.target))?;
        self.file.sync_all()?;
        if let Some(partial) = &self.partial {
            fs::rename(partial, &self.target)?;
        }
        self.partial = None;
        directory.sync_all()
    }

    fn remove_partial(&mut self) {
        if let Some(partial) = self.partial.take() {
            _ = fs::remove_file(partial);
        }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        self.remove_partial();
    }
}
