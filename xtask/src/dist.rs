//! The Debian package.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use vmm_testkit::api::Value;
use vmm_testkit::{assets, output, shell, tempdir};

use crate::release::{self, TARGET};
use crate::{Result, cargo, run, setup};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Dist {
    /// The monitor to pack, in place of a fresh release build
    #[arg(long, value_name = "FILE")]
    vmm: Option<PathBuf>,
    /// Where to put the package [default: target/dist]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
}

/// Lays out `root` from the repository `$1`, the program `$2` and the kernel's directory `$3`.
const LAY_OUT: &str = r#"
    put() { install -D -m "${3:-644}" "$1" "root/usr/$2"; }
    put "$2" bin/vmm 755
    put "$3/bzImage" lib/vmm/bzImage
    put "$3/.config" lib/vmm/config
    put /usr/share/common-licenses/GPL-2 lib/vmm/COPYING
    put "$1/dist/completions/vmm.bash" share/bash-completion/completions/vmm
    put "$1/dist/completions/vmm.fish" share/fish/vendor_completions.d/vmm.fish
    put "$1/dist/completions/_vmm" share/zsh/vendor-completions/_vmm
    for page in "$1"/dist/man/*; do put "$page" "share/man/man1/${page##*/}"; done
    for page in "$1"/docs/*.md; do put "$page" "share/doc/vmm/docs/${page##*/}"; done
    put "$1/README.md" share/doc/vmm/README.md
    put crates.txt share/doc/vmm/crates.txt
    gzip -9n root/usr/share/man/man1/* root/usr/share/doc/vmm/crates.txt

    linux=$(sed -n 's/^# Linux.* \([0-9.]*\) Kernel Configuration$/\1/p' "$3/.config" | grep .)
    sed "s/@LINUX@/$linux/" "$1/dist/copyright" >copyright
    put copyright share/doc/vmm/copyright

    size=$(du -ks root | cut -f1)
    mkdir root/DEBIAN
    sed "s/@VERSION@/$4/; s/@SIZE@/$size/" "$1/dist/control" >root/DEBIAN/control
    if ldd "$2" 2>/dev/null | grep -q libc.so; then
        echo 'xtask: the monitor is not static, so this package is good only for trying out' >&2
        echo 'Depends: libc6, libgcc-s1' >>root/DEBIAN/control
    fi
    (cd root && find usr -type f | LC_ALL=C sort | xargs md5sum >DEBIAN/md5sums)
    chmod -R u=rwX,go=rX root
    dpkg-deb --root-owner-group -Zxz --build root package.deb >/dev/null"#;

/// Has the unpacked package run a command, with an empty cache and no variable that names a kernel.
const TRY_OUT: &str = r#"
    dpkg-deb --extract package.deb unpacked
    mkdir -p guest/bin; cp "$(command -v busybox)" guest/bin/cat
    env -i VMM_CACHE=cache unpacked/usr/bin/vmm run --rootfs guest --timeout 5m -- cat /proc/version | grep -q '(vmm@vmm)'"#;

/// The crates that are linked into the program, each with the license files that it comes with.
fn crate_licenses() -> Result<String> {
    let tree = [
        "tree",
        "--locked",
        "--package=vmm",
        "--edges=normal,no-proc-macro",
        "--prefix=none",
        "--target",
        TARGET,
    ];
    let tree = output(cargo().args(tree));
    let linked: BTreeSet<_> = tree
        .lines()
        .map(|line| line.split(' ').take(2).collect::<Vec<_>>().join(" "))
        .collect();
    let metadata = output(cargo().args([
        "metadata",
        "--locked",
        "--format-version=1",
        "--filter-platform",
        TARGET,
    ]));
    let metadata: Value = metadata
        .parse()
        .map_err(|error| format!("cannot read Cargo's metadata: {error}"))?;
    let mut text = String::new();
    for package in metadata["packages"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|it| !it["source"].is_null())
    {
        let field = |name: &str| package[name].as_str().unwrap_or_default();
        let name = format!("{} v{}", field("name"), field("version"));
        if linked.contains(&name) {
            _ = writeln!(text, "==== {name}: {}\n", field("license"));
            text.extend(license_files(
                &Path::new(field("manifest_path")).with_file_name(""),
            ));
        }
    }
    Ok(text)
}

fn license_files(directory: &Path) -> impl Iterator<Item = String> + use<> {
    let is_license = |entry: &fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().to_uppercase();
        ["LICEN", "UNLICEN", "COPY", "NOTICE"]
            .iter()
            .any(|start| name.starts_with(start))
    };
    let entries = fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .filter(is_license);
    let paths: BTreeSet<_> = entries.map(|entry| entry.path()).collect();
    paths
        .into_iter()
        .filter_map(|path| Some(fs::read_to_string(path).ok()? + "\n"))
}

impl Dist {
    pub fn run(self) -> Result {
        setup::install(&[setup::KERNEL, "busybox-static"])?;
        let vmm = self.vmm.map_or_else(release::build, Ok)?;
        let vmm = vmm
            .canonicalize()
            .map_err(|error| format!("cannot find {}: {error}", vmm.display()))?;
        let work = tempdir().map_err(|error| format!("cannot make a directory: {error}"))?;
        let written = fs::write(work.path().join("crates.txt"), crate_licenses()?);
        written.map_err(|error| format!("cannot write the crates' licenses: {error}"))?;
        let sources = [assets::repository().into(), vmm, assets::small_kernel()];
        run(shell(LAY_OUT).args(sources).arg(VERSION).current_dir(&work))
            .or(Err("cannot make the package"))?;
        run(shell(TRY_OUT).current_dir(&work)).or(Err(
            "the packed monitor does not run a command on the packed kernel",
        ))?;

        let directory = self
            .output
            .unwrap_or_else(|| assets::repository().join("target/dist"));
        let package = directory.join(format!("vmm_{VERSION}_amd64.deb"));
        let copied = fs::create_dir_all(directory)
            .and_then(|()| fs::copy(work.path().join("package.deb"), &package));
        copied.map_err(|error| format!("cannot write {}: {error}", package.display()))?;
        println!("{}", package.display());
        Ok(())
    }
}
