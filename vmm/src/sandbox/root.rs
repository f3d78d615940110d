//! The disk that a sandbox's root comes from, and the cache that holds it.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use vmm_image::{Cache, Image, Options, Settings};

use super::{Command, Root};
use crate::Error;
use crate::input::Input;

const DEFAULT_CACHE_SIZE: u64 = 10 << 30;

pub fn cache_home() -> Option<PathBuf> {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let of_user = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    variable("VMM_CACHE").or_else(|| Some(of_user()?.join("vmm")))
}

pub fn open_cache() -> Result<Cache, Error> {
    let home = cache_home()
        .ok_or_else(|| Error::Unavailable("there is no place for the cache; set HOME".into()))?;
    let limit = std::env::var("VMM_CACHE_SIZE")
        .map_or(Ok(DEFAULT_CACHE_SIZE), |size| crate::size::parse(&size));
    let limit = limit.map_err(|problem| Error::Config(format!("VMM_CACHE_SIZE: {problem}")))?;
    Cache::open(&home.join("run"), limit).map_err(Error::host("use the cache"))
}

/// A path that opens `file` again, even if it has no name.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// A line on standard error that is rewritten as the work goes on, and wiped at its end.
struct Progress {
    enabled: bool,
    shown: bool,
    due: Instant,
}

impl Progress {
    const PERIOD: Duration = Duration::from_millis(200);

    fn show(&mut self, action: &str, done: u64, total: u64) {
        if self.enabled && Instant::now() >= self.due {
            (self.shown, self.due) = (true, Instant::now() + Self::PERIOD);
            _ = write!(
                std::io::stderr(),
                "\rvmm: {action}: {} of {} MiB\x1b[K",
                done >> 20,
                total >> 20
            );
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        _ = self.shown.then(|| write!(std::io::stderr(), "\r\x1b[K"));
    }
}

pub struct Disk {
    pub file: File,
    pub filesystem: &'static str,
    pub settings: Settings,
}

impl Disk {
    pub fn open(command: &Command, cache: &Cache) -> Result<Self, Error> {
        let mut progress = Progress {
            enabled: command.talkative,
            shown: false,
            due: Instant::now() + Progress::PERIOD,
        };
        let progress = &mut |action: &str, done, total| progress.show(action, done, total);
        let mut options = Options {
            max_size: command.max_image_size,
            refresh: command.pull,
            progress,
        };
        let image = match &command.root {
            Root::Image(name) => Image::open(name, cache, &mut options)
                .map_err(|error| Error::file("image", Path::new(name), error))?,
            Root::Path(path) if path.is_dir() => Image::of_directory(path, cache, &mut options)
                .map_err(|error| Error::file("root", path, error))?,
            Root::Path(path) => {
                let disk = Input::open("root", path)?;
                if disk.size > super::template::DISK_SIZE {
                    return Err(disk.error(
                        "it is larger than 1 TiB; shrink it, or share its files with --share",
                    ));
                }
                let (file, filesystem) = (disk.file, crate::initramfs::filesystem(path));
                return Ok(Self {
                    file,
                    filesystem,
                    settings: Settings::default(),
                });
            }
        };
        Ok(Self {
            file: image.filesystem,
            filesystem: "erofs",
            settings: image.settings,
        })
    }
}
