//! A directory of files that can always be made again.
//!
//! An entry is written without a name and linked in when it is whole, so a crash leaves nothing and
//! readers need no lock. Its modification time is set from its size, which lets a reader see any
//! later change at no cost. Its access time orders eviction, which harms no process that has the
//! entry open.

use std::fs::{self, DirBuilder, File, FileTimes, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, linkat};

use crate::error::CacheError;

const PRIVATE_DIRECTORY: u32 = 0o700;
const PRIVATE_FILE: u32 = 0o600;
const GROUP_AND_OTHERS: u32 = 0o077;

/// A cache that is private to the user, bounded in size and safe for several processes at once.
pub struct Cache {
    directory: PathBuf,
    limit: u64,
}

/// The bytes that a file takes on its disk.
pub(crate) fn allocated_size(metadata: &Metadata) -> u64 {
    const STAT_BLOCK: u64 = 512;
    STAT_BLOCK * metadata.blocks()
}

/// The modification time of an entry of this size.
fn seal(size: u64) -> SystemTime {
    // A prime that keeps the time in the past.
    const MODULUS: u64 = 1_000_000_007;
    SystemTime::UNIX_EPOCH + Duration::from_secs(size % MODULUS)
}

fn is_sealed(metadata: &Metadata) -> bool {
    metadata.is_file()
        && metadata
            .modified()
            .is_ok_and(|time| time == seal(metadata.len()))
}

impl Cache {
    /// Opens or creates the cache. The entries used longest ago go when all together take more than
    /// `limit` bytes.
    pub fn open(directory: &Path, limit: u64) -> io::Result<Self> {
        let failed = |source| CacheError::Open {
            directory: directory.into(),
            source,
        };
        DirBuilder::new()
            .recursive(true)
            .mode(PRIVATE_DIRECTORY)
            .create(directory)
            .map_err(failed)?;
        let metadata = fs::metadata(directory).map_err(failed)?;
        if metadata.uid() != rustix::process::geteuid().as_raw() {
            let directory = directory.into();
            return Err(CacheError::Foreign { directory }.into());
        }
        if metadata.mode() & GROUP_AND_OTHERS != 0 {
            fs::set_permissions(directory, fs::Permissions::from_mode(PRIVATE_DIRECTORY))
                .map_err(failed)?;
        }
        Ok(Self {
            directory: directory.into(),
            limit,
        })
    }

    /// An entry, unless it is missing or has changed since it was made.
    pub fn get(&self, name: &str) -> Option<File> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options()
            .read(true)
            .custom_flags(flags)
            .open(self.directory.join(name))
            .ok()?;
        _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        let metadata = file.metadata().ok()?;
        is_sealed(&metadata).then_some(file)
    }

    /// An entry, which `make` writes if need be. Of several processes that miss it, one makes it
    /// and the rest wait.
    pub fn get_or_make<E: From<io::Error>>(
        &self,
        name: &str,
        make: impl FnOnce(&File) -> Result<(), E>,
    ) -> Result<File, E> {
        if let Some(file) = self.get(name) {
            return Ok(file);
        }
        let _lock = self.lock(name)?;
        match self.get(name) {
            Some(file) => Ok(file),
            None => self.put(name, make),
        }
    }

    /// Keeps others from making the entry until the result is dropped. Each kind of entry has one
    /// lock, so making an entry must not need another of its kind.
    pub fn lock(&self, name: &str) -> io::Result<File> {
        let kind = name.split('-').next().unwrap_or(name);
        let lock = File::options()
            .create(true)
            .append(true)
            .mode(PRIVATE_FILE)
            .open(self.directory.join(format!(".{kind}")))?;
        lock.lock()?;
        Ok(lock)
    }

    /// Makes or replaces an entry, and returns it open for reading.
    pub fn put<E: From<io::Error>>(
        &self,
        name: &str,
        make: impl FnOnce(&File) -> Result<(), E>,
    ) -> Result<File, E> {
        let file = self.scratch()?;
        make(&file)?;
        Ok(self.adopt(name, &file)?)
    }

    /// An empty file without a name, which vanishes unless it is [adopted](Self::adopt).
    pub fn scratch(&self) -> io::Result<File> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_TMPFILE)
            .mode(PRIVATE_FILE)
            .open(&self.directory);
        file.map_err(|source| {
            let directory = self.directory.clone();
            CacheError::Write { directory, source }.into()
        })
    }

    /// Makes an entry of a [scratch](Self::scratch) file, and returns it open for reading.
    pub fn adopt(&self, name: &str, file: &File) -> io::Result<File> {
        file.sync_data()?;
        let metadata = file.metadata()?;
        file.set_times(
            FileTimes::new()
                .set_modified(seal(metadata.len()))
                .set_accessed(SystemTime::now()),
        )?;
        self.remove(name);
        self.evict(allocated_size(&metadata));
        let unnamed = format!("/proc/self/fd/{}", file.as_raw_fd());
        let path = self.directory.join(name);
        match linkat(CWD, &unnamed, CWD, path, AtFlags::SYMLINK_FOLLOW) {
            Ok(()) | Err(rustix::io::Errno::EXIST) => File::open(unnamed),
            Err(error) => Err(error.into()),
        }
    }

    /// Drops an entry that has proved useless.
    pub fn remove(&self, name: &str) {
        _ = fs::remove_file(self.directory.join(name));
    }

    /// The contents of a small entry.
    pub(crate) fn read(&self, name: &str) -> Option<Vec<u8>> {
        let file = self.get(name)?;
        let size = file.metadata().ok()?.len();
        let mut contents = vec![0; size.try_into().ok()?];
        file.read_exact_at(&mut contents, 0).ok()?;
        Some(contents)
    }

    pub(crate) fn write(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        self.put(name, |file| file.write_all_at(contents, 0))?;
        Ok(())
    }

    /// Makes room for this many bytes.
    fn evict(&self, incoming: u64) {
        let Ok(listing) = fs::read_dir(&self.directory) else {
            return;
        };
        let mut entries = Vec::new();
        for entry in listing.flatten() {
            let is_lock = entry.file_name().as_encoded_bytes().starts_with(b".");
            if !is_lock && let Ok(metadata) = entry.metadata() {
                entries.push((metadata, entry.path()));
            }
        }
        entries.sort_by_key(|(metadata, _)| {
            std::cmp::Reverse((metadata.atime(), metadata.atime_nsec()))
        });
        let mut total = incoming;
        for (metadata, path) in entries {
            total = total.saturating_add(allocated_size(&metadata));
            if total > self.limit {
                _ = fs::remove_file(path);
            }
        }
    }
}
