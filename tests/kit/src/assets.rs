//! Kernels, disks and small guests. Each is fetched or built at its first use, and kept in a
//! cache.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{full_run, output, shell, skip};

/// The repository's root.
pub fn repository() -> &'static Path {
    let kit = Path::new(env!("CARGO_MANIFEST_DIR"));
    kit.ancestors().nth(2).unwrap()
}

/// `$VMM_CACHE`, or else `~/.cache/vmm`.
pub fn cache() -> PathBuf {
    if let Some(directory) = std::env::var_os("VMM_CACHE") {
        return directory.into();
    }
    let home = std::env::home_dir().expect("HOME or VMM_CACHE is set");
    home.join(".cache/vmm")
}

/// The directory that the shell `script` fills. It runs there once, and again if it or its
/// `arguments` change.
pub fn cached(name: &str, script: &str, arguments: &[&Path]) -> PathBuf {
    filled_once(name, (script, arguments), shell(script).args(arguments))
}

/// The directory that `command` fills, as its working directory, once for each `recipe`.
fn filled_once(name: &str, recipe: impl Hash, command: &mut Command) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    recipe.hash(&mut hasher);
    let directory = cache().join(format!("{name}-{:08x}", hasher.finish() >> 32));
    if directory.exists() {
        return directory;
    }

    fs::create_dir_all(cache()).unwrap();
    let lock = File::create(cache().join(format!(".{name}.lock"))).unwrap();
    lock.lock().unwrap();
    // Whoever had the lock may have made it.
    if !directory.exists() {
        let partial = cache().join(format!(".{name}.partial"));
        _ = fs::remove_dir_all(&partial);
        fs::create_dir(&partial).unwrap();
        output(command.current_dir(&partial));
        fs::rename(partial, &directory).unwrap();
    }
    directory
}

/// The kernel that a metapackage depends on.
fn debian_kernel(package: &str) -> PathBuf {
    let script = r#"
        image=$(apt-cache depends "$1" | sed -n 's/.*Depends: \(linux-[is].*\)/\1/p' | head -n 1)
        apt-get download "$image"
        dpkg-deb -x *.deb .
        rm *.deb
        cp boot/vmlinuz-* vmlinuz"#;
    cached(package, script, &[Path::new(package)]).join("vmlinuz")
}

/// Debian's cloud kernel, with its modules beside it.
pub fn cloud_kernel() -> PathBuf {
    debian_kernel("linux-image-cloud-amd64")
}

/// Debian's ordinary kernel, with its modules beside it.
pub fn generic_kernel() -> PathBuf {
    debian_kernel("linux-image-amd64")
}

/// The payload of a bzImage, as the standard tools unpack it: an ELF vmlinux, followed by its
/// relocations.
pub fn vmlinux(bzimage: &Path) -> PathBuf {
    let script = r#"
        field() { od -An -tu$2 -j$(($1)) -N$2 "$3"; }
        tail -c +$((($(field 0x1f1 1 "$1") + 1) * 512 + $(field 0x248 4 "$1") + 1)) "$1" >rest
        head -c $(($(field 0x24c 4 "$1") - 4)) rest >payload
        lz4 -dc <payload >vmlinux || xz -dc <payload >vmlinux || zstd -dc <payload >vmlinux
        rm rest payload"#;
    cached("vmlinux", script, &[bzimage]).join("vmlinux")
}

/// The directory with the small kernel of `sandbox/kernel`, as `bzImage` and as `vmlinux`. It takes
/// minutes.
pub fn small_kernel() -> PathBuf {
    let folder = repository().join("sandbox/kernel");
    let recipe = ["build", "config"].map(|name| fs::read(folder.join(name)).unwrap());
    let mut build = Command::new(folder.join("build"));
    filled_once("small-kernel", recipe, build.arg("."))
}

/// An initrd that prints `shell is ready`, and then runs what the console sends, with no prompt and
/// no echo.
pub fn shell_initrd() -> PathBuf {
    let script = r#"
        mkdir -p root/bin root/dev root/proc root/sys
        cp "$(command -v busybox)" root/bin
        for applet in $(busybox --list | grep -vx busybox); do
            ln -s busybox root/bin/$applet
        done
        printf '%s\n' '#!/bin/sh' \
            'mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys' \
            'stty -echo; echo shell is ready; sh /dev/ttyS0' >root/init
        chmod +x root/init
        (cd root && find . | cpio --quiet -o -H newc) >initrd"#;
    cached("shell-initrd", script, &[]).join("initrd")
}

/// A bzImage for tests that do not care which: the small kernel in a full run, and otherwise the
/// cloud kernel, which boots more slowly but need not be built.
pub fn any_kernel() -> PathBuf {
    if full_run() {
        small_kernel().join("bzImage")
    } else {
        cloud_kernel()
    }
}

/// A [`shell_initrd`] in which [`any_kernel`] has drivers for disks, networks and vsock on the MMIO
/// transport.
pub fn any_kernels_initrd() -> PathBuf {
    let script = r#"
        cp -a "$(dirname "$1")/root" .
        cd "$(dirname "$2")"
        find lib/modules -name '*virtio*.ko' -o -name '*failover.ko' -o -name vsock.ko |
            cpio --quiet -pd "$OLDPWD/root"
        cd "$OLDPWD"
        drivers='virtio_mmio virtio_blk virtio_net vmw_vsock_virtio_transport'
        sed -i "\$i depmod; modprobe -a $drivers" root/init
        (cd root && find . | cpio --quiet -o -H newc) >initrd"#;
    if full_run() {
        return shell_initrd();
    }
    let arguments: [&Path; 2] = [&shell_initrd(), &cloud_kernel()];
    cached("drivers-initrd", script, &arguments).join("initrd")
}

/// Whether a test that cannot do without the [`small_kernel`] is to be skipped, which this then
/// notes.
pub fn skips_small_kernel() -> bool {
    if !full_run() {
        skip::left_to_full_run("it needs the small kernel");
    }
    !full_run()
}

/// An ext4 image of Debian with systemd, where root has no password. Boot it read-only, or boot a
/// [`copy`].
pub fn debian_disk() -> PathBuf {
    let script = r#"
        . /etc/os-release
        mmdebstrap --variant=minbase --format=tar \
            --include=systemd-sysv,udev,kmod,iproute2,busybox,python3-minimal,stress-ng,fio,iperf3 \
            --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/man/*' \
            --customize-hook='chroot "$1" passwd -d root; echo debian >"$1/etc/hostname"' \
            "$VERSION_CODENAME" root.tar
        mkdir root
        if [ "$(id -u)" = 0 ]; then as_root=; else as_root=fakeroot; fi
        $as_root sh -ec 'tar -xf root.tar -C root && mke2fs -q -t ext4 -d root root.ext4 1G'
        rm -rf root root.tar"#;
    cached("debian", script, &[]).join("root.ext4")
}

/// A copy of an image in `directory`, with its holes kept.
pub fn copy(image: &Path, directory: &Path) -> PathBuf {
    let copy = directory.join(image.file_name().unwrap());
    let mut command = Command::new("cp");
    command.args(["--sparse=always", "--reflink=auto"]);
    output(command.arg(image).arg(&copy));
    copy
}

/// The flat image that NASM makes of `tests/guests/<name>.asm`, with these `NAME=value` defined.
pub fn guest(name: &str, definitions: &[&str]) -> PathBuf {
    let directory = repository().join("tests/guests");
    let source = directory.join(format!("{name}.asm"));
    let mut nasm = Command::new("nasm");
    nasm.args(["-Werror", "-f", "bin", "-o", name]);
    nasm.arg("-I").arg(&directory).arg(&source);
    for definition in definitions {
        nasm.arg(format!("-D{definition}"));
    }

    // Any source may include any other.
    let entries = fs::read_dir(&directory).unwrap();
    let paths: BTreeSet<_> = entries.map(|entry| entry.unwrap().path()).collect();
    let sources: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
    filled_once(&format!("guest-{name}"), (sources, definitions), &mut nasm).join(name)
}
