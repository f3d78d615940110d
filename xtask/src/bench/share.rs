//! A build in a share, beside the same build on the guest's own disk.
//!
//! It is of a few folders of Linux, whose small files each read hundreds of headers. The tools are
//! on a disk for both sides.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use vmm_testkit::{Process, assets, output, shell, usage};

use super::compare::Comparison;
use super::options::{BASELINE, Options};
use crate::error::Result;
use crate::{host, setup};

const ROWS: [&str; 2] = ["The monitor's CPU time, s", "Time by the clock, s"];
const BUILD: &str = "make -s RUSTC=none lib/math/ drivers/char/";
/// What the build must have made.
const RESULTS: &str = "cat lib/math/*.o drivers/char/*.o | wc -c";
const PATIENCE: Duration = Duration::from_secs(1800);

/// Makes `tools.ext4`, and `source`, which is configured and has its generated headers. A Rust
/// compiler that only the host has would make the guest configure it again.
const INPUTS: &str = r#"
    . /etc/os-release
    mmdebstrap --variant=essential --format=tar \
        --include=bc,bison,flex,gcc,libc6-dev,libelf-dev,make,mount "$VERSION_CODENAME" tools.tar
    mkdir tools
    if [ "$(id -u)" = 0 ]; then as_root=; else as_root=fakeroot; fi
    $as_root sh -ec 'tar -xf tools.tar -C tools && mkdir tools/source &&
        mke2fs -q -t ext4 -d tools tools.ext4 1G'
    apt-get download linux-source-6.12
    dpkg-deb -x *.deb package
    mkdir source
    tar -xf package/usr/src/linux-source-*.tar.xz -C source --strip-components=1
    cd source
    make -s RUSTC=none tinyconfig prepare
    rm -r Documentation sound tools/perf tools/testing drivers/gpu/drm/amd/include
    find arch drivers fs net -type f -name '*.[chS]' ! -path 'arch/x86/*' ! -path 'drivers/char/*' -delete
    cd ..
    rm -rf tools tools.tar package *.deb"#;

/// Where the source is.
#[derive(Clone, Copy)]
enum Place {
    Share,
    Disk,
}

struct Side {
    vmm: PathBuf,
    place: Place,
}

impl Side {
    /// Boots anew with a fresh copy of the source, so that the guest has nothing of it cached.
    fn boot(&self, inputs: &Path, directory: &Path) -> Process {
        let mut command = Command::new(&self.vmm);
        command.args(["--accel", "soft", "--mem", "1G"]);
        command.arg("--kernel").arg(assets::cloud_kernel());
        command.args(["--cmdline", "quiet init=/bin/sh"]);
        let tools = inputs.join("tools.ext4");
        command.arg(format!("--disk={},ro", tools.display()));
        let (copy, flag, mount) = match self.place {
            Place::Share => (r#"cp -a "$1" source"#, "--share=source:/source:rw", ""),
            Place::Disk => (
                r#"mke2fs -q -t ext4 -E lazy_itable_init=0 -d "$1" disk 1G"#,
                "--disk=disk",
                "mount /dev/vdb /source",
            ),
        };
        output(
            shell(copy)
                .arg(inputs.join("source"))
                .current_dir(directory),
        );
        let command = command.arg(flag).current_dir(directory);
        let mut guest = Process::start(command).with_patience(PATIENCE);
        guest.ask("export PATH=/usr/bin:/usr/sbin PS1=; stty -echo; mount -t tmpfs tmp /tmp");
        guest.ask(&format!("{mount}\nmount -t proc proc /proc; cd /source"));
        guest
    }

    fn build(&self, inputs: &Path) -> [f64; ROWS.len()] {
        let directory = host::temporary_directory_on_disk().expect("there is room for the source");
        let mut guest = self.boot(inputs, directory.path());
        let cpu_before = usage::cpu_time(guest.id());
        let start = Instant::now();
        let answer = guest.ask(&format!("{BUILD} && {RESULTS}"));
        let elapsed = start.elapsed();
        let cpu = usage::cpu_time(guest.id()) - cpu_before;
        // Before it, `make` may warn that the guest's clock is behind the host's.
        let last_line = answer.lines().last().unwrap_or_default();
        let has_built = last_line.parse().is_ok_and(|size: u64| size > 0);
        assert!(has_built, "the build said: {answer}");
        [cpu.as_secs_f64(), elapsed.as_secs_f64()]
    }
}

pub fn run(options: &Options) -> Result {
    setup::install(&[setup::KERNEL])?;
    let inputs = assets::cached("share-inputs", INPUTS, &[]);
    let vmm = options.monitors.vmm()?;
    let (peer, theirs) = match options.monitors.baseline()? {
        Some(vmm) => (
            BASELINE,
            Side {
                vmm,
                place: Place::Share,
            },
        ),
        None => (
            "On its own disk",
            Side {
                vmm: vmm.clone(),
                place: Place::Disk,
            },
        ),
    };
    let ours = Side {
        vmm,
        place: Place::Share,
    };
    let comparison = Comparison {
        runs: options.runs,
        peer,
        rows: ROWS,
    };
    comparison.print(|| ours.build(&inputs), || theirs.build(&inputs));
    Ok(())
}
