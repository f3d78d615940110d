//! Installs Debian packages.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::{Result, run};

pub const TESTS: &str = "busybox-static cpio curl docker-registry dosfstools e2fsprogs erofs-utils fakeroot fdisk gdb \
    iproute2 kmod lz4 mmdebstrap mtools nasm openssl python3 python3-pip qemu-system-x86 seabios skopeo strace \
    syslinux tmux uidmap umoci xz-utils zstd";
/// What builds the small guest kernel.
pub const KERNEL: &str = "bc bison flex gcc libelf-dev lz4 make xz-utils";

/// Installs those of the listed packages that are missing, and sees to it that `apt-get download` works.
pub fn install(lists: &[&str]) -> Result {
    let query = |program: &str, arguments: &[&str]| {
        let output = Command::new(program).args(arguments).output();
        let output = output.map_err(|error| {
            format!("cannot run {program} ({error}); this command is for Debian")
        })?;
        Result::Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let installed = query(
        "dpkg-query",
        &["--show", "--showformat=${db:Status-Status} ${Package}\n"],
    )?;
    let is_installed = |package: &&str| {
        installed
            .lines()
            .any(|line| line.strip_prefix("installed ") == Some(package))
    };
    let missing: Vec<_> = lists
        .iter()
        .flat_map(|list| list.split_whitespace())
        .filter(|name| !is_installed(name))
        .collect();
    // Package lists that are absent or stale name kernels that the archive no longer has.
    let has_kernel = std::fs::read_dir(vmm_testkit::assets::cache())
        .into_iter()
        .flatten()
        .flatten();
    let has_kernel = has_kernel.into_iter().any(|entry| {
        entry
            .file_name()
            .to_string_lossy()
            .starts_with("linux-image")
    });
    if (!missing.is_empty() || !has_kernel)
        && let Err(error) = run(apt_get().arg("update"))
    {
        eprintln!("xtask: going on with the package lists as they are: {error}");
    }
    if missing.is_empty() {
        Ok(())
    } else {
        run(apt_get()
            .args(["install", "--yes", "--no-install-recommends"])
            .args(missing))
    }
}

fn apt_get() -> Command {
    let is_root = std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0);
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    command.args([
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "--quiet",
        "-o",
        "DPkg::Lock::Timeout=600",
    ]);
    command.stdout(std::io::stderr());
    command
}
