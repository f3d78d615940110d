//! Builds this crate a second time, as the static program that the library embeds. The flags come
//! from the build script of `vmm-init`.

use std::env;
use std::process::Command;

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("Cargo sets {name}"))
}

fn main() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rustc-check-cfg=cfg(freestanding)");

    let status = Command::new(variable("RUSTC"))
        .args(variable("DEP_VMM_INIT_FLAGS").split(' '))
        .arg(variable("DEP_VMM_INIT_DEPENDENCY"))
        .args(["src/lib.rs", "--crate-name=agent", "-o"])
        .arg(format!("{}/agent", variable("OUT_DIR")))
        .status()
        .expect("rustc starts");
    assert!(status.success(), "cannot build the guest's agent");
}
