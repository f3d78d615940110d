//! The release build. It is static, which saves memory and suits a jail.

use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};

use vmm_testkit::assets;

use crate::error::Result;
use crate::host::{self, cargo, run};

pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// The order of the program's code. Where it is out of date, that costs resident memory and
/// nothing else.
pub fn linker_script() -> PathBuf {
    assets::repository().join("dist/start.ld")
}

/// Builds the monitor, and returns its path.
pub fn build() -> Result<PathBuf> {
    let link_statically = format!("target.{TARGET}.rustflags=['-Ctarget-feature=+crt-static']");
    let mut build = cargo("rustc --release --locked --package vmm --bin vmm");
    build.args(["--target", TARGET, "--config", &link_statically]);
    build.args(["--", "-Clink-arg=-Wl,-z,pack-relative-relocs"]);
    build.arg(format!("-Clink-arg=-T{}", linker_script().display()));
    // Cargo does not watch the script, but it links again when an argument changes.
    let checksum = checksum(&host::read(&linker_script())?);
    build.arg(format!("-Clink-arg=-Wl,--defsym=order_checksum={checksum}"));
    run(&mut build)?;
    Ok(host::target_directory()?.join(TARGET).join("release/vmm"))
}

fn checksum(text: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(text.as_bytes());
    hasher.finish()
}

/// The absolute path of the monitor that `--vmm` names, or else of a fresh build.
pub fn given_or_built(given: Option<&Path>) -> Result<PathBuf> {
    match given {
        Some(path) => host::absolute(path),
        None => build(),
    }
}
