//! The kernel of a sandbox that names none.

use std::fs::{self, File};
use std::path::PathBuf;

use crate::cache;
use crate::error::Error;

/// The small kernel if it is installed or built, and else the host's own.
pub fn default_kernel() -> Result<PathBuf, Error> {
    packaged()
        .or_else(built)
        .or_else(of_host)
        .ok_or(Error::NoKernel)
}

/// The one that the package puts in `/usr/lib`, when this program is in `/usr/bin`.
fn packaged() -> Option<PathBuf> {
    let program = std::env::current_exe().ok()?;
    let prefix = program.parent()?.parent()?;
    let path = prefix.join("lib/vmm/bzImage");
    path.is_file().then_some(path)
}

/// The newest that `cargo xtask kernel` has built.
fn built() -> Option<PathBuf> {
    let mut builds = Vec::new();
    for entry in cache::home()?.read_dir().ok()?.flatten() {
        let name = entry.file_name();
        if !name.as_encoded_bytes().starts_with(b"small-kernel-") {
            continue;
        }
        let path = entry.path().join("bzImage");
        if let Ok(time) = path.metadata().and_then(|metadata| metadata.modified()) {
            builds.push((time, path));
        }
    }
    let (_, newest) = builds.into_iter().max()?;
    Some(newest)
}

fn of_host() -> Option<PathBuf> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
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
