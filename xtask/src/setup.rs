//! Installs Debian packages.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use vmm_testkit::assets;

use crate::error::{Error, Result};
use crate::host::run;

pub const TESTS: &str = "attr busybox-static bzip2 cpio curl docker-registry dosfstools e2fsprogs \
    erofs-utils fakeroot fdisk gdb git iproute2 iptables kmod libcap2-bin lz4 mmdebstrap mtools \
    nasm openssl python3 python3-pip qemu-system-x86 seabios shellcheck skopeo strace syslinux \
    tmux uidmap umoci xz-utils zstd";
/// What builds the small guest kernel.
pub const KERNEL: &str = "bc bison flex gcc libelf-dev lz4 make xz-utils";

/// Installs those of the listed packages that are missing, and sees to it that `apt-get download`
/// works.
pub fn install(lists: &[&str]) -> Result {
    let installed = installed_packages()?;
    let wanted = lists.iter().flat_map(|list| list.split_whitespace());
    let missing: Vec<_> = wanted.filter(|name| !installed.contains(*name)).collect();
    // Package lists that are absent or stale name kernels that the archive no longer has.
    if !missing.is_empty() || !has_cached_kernel() {
        update_lists();
    }
    if missing.is_empty() {
        return Ok(());
    }
    let mut install = apt_get();
    install.args(["install", "--yes", "--no-install-recommends"]);
    run(install.args(missing))
}

fn installed_packages() -> Result<BTreeSet<String>> {
    let mut query = Command::new("dpkg-query");
    query.args(["--show", "--showformat=${db:Status-Status} ${Package}\n"]);
    let answer = query.output().map_err(Error::NotDebian)?;
    let answer = String::from_utf8_lossy(&answer.stdout);
    let names = answer
        .lines()
        .filter_map(|line| line.strip_prefix("installed "));
    Ok(names.map(String::from).collect())
}

fn has_cached_kernel() -> bool {
    let Ok(entries) = std::fs::read_dir(assets::cache()) else {
        return false;
    };
    let mut names = entries.flatten().map(|entry| entry.file_name());
    names.any(|name| name.to_string_lossy().starts_with("linux-image"))
}

fn update_lists() {
    if let Err(error) = run(apt_get().arg("update")) {
        eprintln!("xtask: going on with the package lists as they are: {error}");
    }
}

fn apt_get() -> Command {
    let is_root = std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0);
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]);
    command.args(["-o", "DPkg::Lock::Timeout=600"]);
    command.stdout(std::io::stderr());
    command
}
