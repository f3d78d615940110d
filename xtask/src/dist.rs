//! The Debian package.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use vmm_testkit::{assets, output, shell};

use crate::error::{Error, Result};
use crate::host::{self, cargo, run};
use crate::metadata::Metadata;
use crate::release::{self, TARGET};
use crate::setup;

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
    env -i VMM_CACHE=cache unpacked/usr/bin/vmm run --rootfs guest --timeout 5m \
        -- cat /proc/version | grep -q '(vmm@vmm)'"#;

/// The crates that are linked into the program, each with the license files that it comes with.
fn crate_licenses() -> Result<String> {
    let mut tree = cargo("tree --locked --package=vmm --edges=normal,no-proc-macro --prefix=none");
    let tree = output(tree.args(["--target", TARGET]));
    let name_and_version = |line: &str| line.split(' ').take(2).collect::<Vec<_>>().join(" ");
    let linked: BTreeSet<_> = tree.lines().map(name_and_version).collect();

    let mut text = String::new();
    for package in Metadata::read(&format!("--filter-platform {TARGET}"))?.packages {
        let name = format!("{} v{}", package.name, package.version);
        if package.source.is_none() || !linked.contains(&name) {
            continue;
        }
        let license = package.license.as_deref().unwrap_or_default();
        text += &format!("==== {name}: {license}\n\n");
        for file in license_files(package.directory())? {
            // One of these names may be a directory's.
            if let Ok(contents) = fs::read_to_string(file) {
                text += &contents;
                text += "\n";
            }
        }
    }
    Ok(text)
}

fn license_files(directory: &Path) -> Result<BTreeSet<PathBuf>> {
    const PREFIXES: [&str; 4] = ["LICEN", "UNLICEN", "COPY", "NOTICE"];
    let is_license = |entry: &fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().to_uppercase();
        PREFIXES.iter().any(|prefix| name.starts_with(prefix))
    };
    let entries = fs::read_dir(directory).map_err(Error::file("list", directory))?;
    let licenses = entries.flatten().filter(is_license);
    Ok(licenses.map(|entry| entry.path()).collect())
}

impl Dist {
    pub fn run(self) -> Result {
        setup::install(&[setup::KERNEL, "busybox-static"])?;
        let vmm = release::given_or_built(self.vmm.as_deref())?;
        let work = host::temporary_directory()?;
        host::write(&work.path().join("crates.txt"), &crate_licenses()?)?;

        let mut lay_out = shell(LAY_OUT);
        lay_out.arg(assets::repository()).arg(vmm);
        lay_out.arg(assets::small_kernel()).arg(VERSION);
        run(lay_out.current_dir(&work)).map_err(|error| Error::Packing(error.into()))?;
        run(shell(TRY_OUT).current_dir(&work))
            .map_err(|error| Error::BrokenPackage(error.into()))?;

        let default_directory = assets::repository().join("target/dist");
        let directory = self.output.unwrap_or(default_directory);
        fs::create_dir_all(&directory).map_err(Error::file("make", &directory))?;
        let package = directory.join(format!("vmm_{VERSION}_amd64.deb"));
        fs::copy(work.path().join("package.deb"), &package)
            .map_err(Error::file("write", &package))?;
        println!("{}", package.display());
        Ok(())
    }
}
