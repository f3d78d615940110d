//! Where roots, templates and the small kernel are kept.

use std::env;
use std::path::PathBuf;

use vmm_host::{HostError, size};
use vmm_image::Cache;

use crate::error::Error;

const DEFAULT_SIZE: u64 = 10 << 30;

fn path_in(variable: &str) -> Option<PathBuf> {
    let value = env::var_os(variable).filter(|value| !value.is_empty())?;
    Some(value.into())
}

/// The directory of all that the project caches.
pub fn home() -> Option<PathBuf> {
    if let Some(home) = path_in("VMM_CACHE") {
        return Some(home);
    }
    let of_user = match path_in("XDG_CACHE_HOME") {
        Some(directory) => directory,
        None => path_in("HOME")?.join(".cache"),
    };
    Some(of_user.join("vmm"))
}

/// The cache of roots and templates.
pub fn open() -> Result<Cache, Error> {
    let home = home().ok_or(Error::NoCache)?;
    let limit = match env::var("VMM_CACHE_SIZE") {
        Ok(text) => size::parse(&text).map_err(Error::CacheSize)?,
        Err(_) => DEFAULT_SIZE,
    };
    let cache = Cache::open(&home.join("run"), limit);
    Ok(cache.map_err(HostError::of("use the cache"))?)
}
