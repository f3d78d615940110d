//! The kernel of a sandbox that names none.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::Error;
use crate::config::KernelConfig;

/// The one that the package puts in `/usr/lib`, when this program is in `/usr/bin`.
fn packaged_kernel() -> Option<PathBuf> {
    Some(
        std::env::current_exe()
            .ok()?
            .parent()?
            .parent()?
            .join("lib/vmm/bzImage"),
    )
    .filter(|path| path.is_file())
}

/// The newest that `cargo xtask kernel` has built.
fn small_kernel() -> Option<PathBuf> {
    let builds = super::root::cache_home()?.read_dir().ok()?.flatten();
    let builds = builds.filter(|entry| {
        entry
            .file_name()
            .as_encoded_bytes()
            .starts_with(b"small-kernel-")
    });
    let images = builds.map(|entry| entry.path().join("bzImage"));
    images
        .filter_map(|path| Some((path.metadata().ok()?.modified().ok()?, path)))
        .max()
        .map(|(_, path)| path)
}

fn hosts_kernel() -> Option<PathBuf> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let release = release.trim();
    let places = [
        format!("/boot/vmlinuz-{release}"),
        format!("/lib/modules/{release}/vmlinuz"),
        "/vmlinuz".into(),
    ];
    places
        .into_iter()
        .map(PathBuf::from)
        .find(|path| File::open(path).is_ok())
}

pub fn default() -> Result<PathBuf, Error> {
    const NONE: &str = "there is no kernel to run the command on; build the small one with `cargo xtask kernel`, \
        install a readable one (on Debian, linux-image-cloud-amd64), or name one with --kernel";
    packaged_kernel()
        .or_else(small_kernel)
        .or_else(hosts_kernel)
        .ok_or_else(|| Error::Unavailable(NONE.into()))
}

pub fn choose(given: &KernelConfig) -> Result<KernelConfig, Error> {
    let path = if given.path == Path::new("") {
        default()?
    } else {
        given.path.clone()
    };
    Ok(KernelConfig {
        path,
        ..given.clone()
    })
}
