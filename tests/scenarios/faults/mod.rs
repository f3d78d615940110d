//! What becomes of the monitor when the host is in trouble. None of it depends on the engine.
//!
//! Saves that fail or are killed are with the snapshots, and a console without a reader is
//! with the console.

mod descriptors;
mod full_disk;
mod sigkill;
mod vanishing;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use vmm_testkit::api::{Value, json};
use vmm_testkit::monitor::Monitor;
use vmm_testkit::{Engine, assets, until};

use crate::{program, vmm};

/// The program, told to boot Linux to the built-in shell in `directory`.
fn shell_vm(directory: &Path, flags: &str) -> Command {
    let mut command = vmm(Engine::Soft, &assets::any_kernel());
    command.args(["--mem", "128M"]);
    command.args(flags.split_whitespace());
    command.current_dir(directory);
    command
}

fn idle_monitor(directory: &Path) -> Monitor {
    Monitor::start(program().args(["--accel", "soft"]), directory)
}

/// Boots Linux to a shell through the API, with these devices.
fn boot(monitor: &mut Monitor, devices: &[(&str, Value)]) {
    monitor.api.put_all(devices);
    let source = json!({
        "kernel_image_path": assets::any_kernel(),
        "initrd_path": assets::any_kernels_initrd(),
        "boot_args": "console=ttyS0 quiet reboot=k panic=-1",
    });
    monitor.boot(&source, &json!({"vcpu_count": 1, "mem_size_mib": 128}));
    monitor.process.expect("shell is ready");
}

/// An OCI layout whose image `1` has BusyBox.
fn busybox_layout() -> PathBuf {
    let script = r#"
        tar -cf root.tar -C "$1" .
        umoci init --layout layout; umoci new --image layout:1
        umoci raw add-layer --image layout:1 root.tar
        rm root.tar"#;
    assets::cached("busybox-image", script, &[&crate::run::busybox_root()]).join("layout")
}

/// A client of a Unix socket that has said this.
pub fn client(socket: &Path, words: &str) -> UnixStream {
    // Less than the minute after which the metrics would wake a server that has forgotten its
    // client.
    const PATIENCE: Duration = Duration::from_secs(50);
    let mut stream = None;
    until("the server listens", || {
        stream = UnixStream::connect(socket).ok();
        stream.is_some()
    });
    let mut stream = stream.unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(words.as_bytes()).unwrap();
    stream
}

/// The next `N` bytes that a client hears, or fewer if the server hangs up.
#[track_caller]
pub fn hear<const N: u64>(stream: &UnixStream) -> String {
    let mut answer = String::new();
    stream
        .take(N)
        .read_to_string(&mut answer)
        .expect("the client is never served");
    answer
}

/// gdb's question why the guest has stopped, and the start of the answer.
const GDB_QUESTION: &str = "$?#3f";
const GDB_ANSWER: &str = "+$T05";

/// A script that waits until the guest listens at its port 80.
const AWAIT_PORT_80: &str = "until netstat -ltn 2>/dev/null | grep -q :80; do sleep 0.1; done";
