//! The disk that a sandbox's root comes from.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use vmm_host::{FileError, Filesystem, Input};
use vmm_image::{Cache, Image, Options, Settings};

use crate::spec::{Root, RootSpec};

/// The size of the disk that a template sees. Any root fits in it, so the guest need not be told of
/// a change.
pub const MAX_DISK_SIZE: u64 = 1 << 40;

#[derive(Debug, thiserror::Error)]
#[error("it is larger than 1 TiB; shrink it, or share its files with --share")]
struct TooLarge;

/// A root, as a disk image.
pub struct RootDisk {
    /// What the user called it.
    pub name: PathBuf,
    pub file: File,
    pub filesystem: Filesystem,
    /// How the image's author wants it run.
    pub settings: Settings,
}

impl RootDisk {
    /// Opens a disk image, or finds or makes one in the cache.
    pub fn open(spec: &RootSpec, cache: &Cache, shows_progress: bool) -> Result<Self, FileError> {
        let mut progress = Progress::new(shows_progress);
        let mut options = Options {
            max_size: spec.max_size,
            refresh: spec.pull,
            progress: &mut |action, done, total| progress.show(action, done, total),
        };
        match &spec.source {
            Root::Image(name) => {
                let image = Image::open(name, cache, &mut options)
                    .map_err(|error| FileError::new("image", Path::new(name), error))?;
                Ok(Self::of_image(Path::new(name), image))
            }
            Root::Path(path) if path.is_dir() => {
                let image = Image::of_directory(path, cache, &mut options)
                    .map_err(|error| FileError::new("root", path, error))?;
                Ok(Self::of_image(path, image))
            }
            Root::Path(path) => Self::of_disk(path),
        }
    }

    fn of_image(name: &Path, image: Image) -> Self {
        Self {
            name: name.into(),
            file: image.filesystem,
            filesystem: Filesystem::Erofs,
            settings: image.settings,
        }
    }

    fn of_disk(path: &Path) -> Result<Self, FileError> {
        let disk = Input::open("root", path)?;
        if disk.size() > MAX_DISK_SIZE {
            return Err(disk.error(TooLarge));
        }
        Ok(Self {
            name: path.into(),
            filesystem: Filesystem::of(disk.file()),
            file: disk.into_file(),
            settings: Settings::default(),
        })
    }
}

/// A line on standard error that is rewritten as the work goes on, and wiped at its end.
struct Progress {
    is_enabled: bool,
    is_shown: bool,
    due: Instant,
}

impl Progress {
    const PERIOD: Duration = Duration::from_millis(200);
    const ERASE_REST_OF_LINE: &str = "\x1b[K";

    fn new(is_enabled: bool) -> Self {
        Self {
            is_enabled,
            is_shown: false,
            due: Instant::now() + Self::PERIOD,
        }
    }

    fn show(&mut self, action: &str, done: u64, total: u64) {
        if !self.is_enabled || Instant::now() < self.due {
            return;
        }
        self.is_shown = true;
        self.due = Instant::now() + Self::PERIOD;
        let line = format!("vmm: {action}: {} of {} MiB", done >> 20, total >> 20);
        _ = write!(io::stderr(), "\r{line}{}", Self::ERASE_REST_OF_LINE);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_shown {
            _ = write!(io::stderr(), "\r{}", Self::ERASE_REST_OF_LINE);
        }
    }
}
