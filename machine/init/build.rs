//! Builds this crate a second time, without a C library, and from that the static program that the
//! library embeds.
//!
//! It calls `rustc` itself, since Cargo cannot yet make one package's program an input of another.

use std::env;
use std::process::Command;

/// For all code that runs in the guest.
const COMPILING: &str = "--edition=2024 --cfg=freestanding -Copt-level=s -Cpanic=abort \
    -Crelocation-model=static";
/// For a program that runs there.
const LINKING: &str = "--crate-type=bin -Clto -Cstrip=symbols -Clink-arg=-nostartfiles \
    -Clink-arg=-nostdlib -Clink-arg=-static";

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("Cargo sets {name}"))
}

fn rustc(flags: &str, arguments: &[&str]) {
    let status = Command::new(variable("RUSTC"))
        .args(flags.split(' '))
        .args(arguments)
        .status()
        .expect("rustc starts");
    assert!(status.success(), "cannot build the guest's init");
}

fn main() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rustc-check-cfg=cfg(freestanding)");

    let compiling = format!("{COMPILING} --target={}", variable("TARGET"));
    let library = format!("{}/libvmm_init.rlib", variable("OUT_DIR"));
    let as_library = format!("{compiling} --crate-type=rlib --crate-name=vmm_init");
    rustc(&as_library, &["src/lib.rs", "-o", &library]);

    let as_program = format!("{compiling} {LINKING}");
    let dependency = format!("--extern=vmm_init={library}");
    let program = format!("{}/init", variable("OUT_DIR"));
    rustc(
        &as_program,
        &["src/program.rs", &dependency, "-o", &program],
    );

    println!("cargo::metadata=flags={as_program}");
    println!("cargo::metadata=dependency={dependency}");
}
