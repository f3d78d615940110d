//! The release build. It is static, which saves memory and suits a jail.

use std::path::PathBuf;

use vmm_testkit::assets;

use crate::{Result, cargo, run};

pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// The order of the program's code. Where it is out of date, that costs resident memory and nothing else.
pub fn linker_script() -> PathBuf {
    assets::repository().join("dist/start.ld")
}

/// Builds the monitor, and returns its path.
pub fn build() -> Result<PathBuf> {
    let mut build = cargo();
    build.args([
        "rustc",
        "--release",
        "--locked",
        "--package",
        "vmm",
        "--bin",
        "vmm",
        "--target",
        TARGET,
    ]);
    build.arg("--config").arg(format!(
        "target.{TARGET}.rustflags=['-Ctarget-feature=+crt-static']"
    ));
    build.args(["--", "-Clink-arg=-Wl,-z,pack-relative-relocs"]);
    run(build.arg(format!("-Clink-arg=-T{}", linker_script().display())))?;
    let this = std::env::current_exe()
        .map_err(|error| format!("cannot find the target directory: {error}"))?;
    Ok(this
        .ancestors()
        .nth(2)
        .unwrap_or(&this)
        .join(TARGET)
        .join("release/vmm"))
}
