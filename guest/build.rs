//! Builds this crate a second time, as a static program without a C library, for the library to embed.
//!
//! It calls `rustc` itself, since Cargo cannot yet make one package's program an input of another.

use std::path::PathBuf;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rustc-check-cfg=cfg(freestanding)");
    let variable = |name| std::env::var_os(name).unwrap_or_else(|| panic!("Cargo sets {name}"));
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.args([
        "src/lib.rs",
        "--crate-name=init",
        "--crate-type=bin",
        "--edition=2024",
        "--cfg=freestanding",
    ]);
    rustc.args([
        "-Copt-level=s",
        "-Cpanic=abort",
        "-Clto",
        "-Cstrip=symbols",
        "-Crelocation-model=static",
    ]);
    rustc.args([
        "-Clink-arg=-nostartfiles",
        "-Clink-arg=-nostdlib",
        "-Clink-arg=-static",
    ]);
    rustc
        .arg("--target")
        .arg(variable("TARGET"))
        .arg("-o")
        .arg(PathBuf::from(variable("OUT_DIR")).join("init"));
    assert!(
        rustc.status().expect("rustc starts").success(),
        "cannot build the guest's init"
    );
}
