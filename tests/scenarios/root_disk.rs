//! The built-in init with a distribution's modules and a root disk.

use std::fs;
use std::path::Path;

use vmm_testkit::{Engine, Process, assets, on_both_engines, output, run_in, shell, tempdir};

use crate::linux::check_log_and_power_off;
use crate::vmm;

on_both_engines!(debians_programs_give_the_hosts_results);

fn debians_programs_give_the_hosts_results(engine: Engine) {
    const SCRIPT: &str = r#"
        seq 30000 | sha256sum
        seq 30000 | gzip -9 | sha256sum
        seq 30000 | gzip -1 | gzip -d | md5sum
        /usr/bin/python3 -S -c "
import math, zlib
print(pow(3, 5000, 10 ** 40), sum(math.sqrt(n) / (n + 1) for n in range(20000)),
      1e308 * 10, 5e-324 / 2)
print(zlib.crc32(repr(sorted(str(n * 7919 % 10007) for n in range(5000))).encode()))""#;
    let kernel = assets::cloud_kernel();
    let disk = assets::debian_disk();
    let expected = assets::cached("results", &format!("({SCRIPT}) >results"), &[]);
    engine.host(|| {
        let mut command = vmm(engine, &kernel);
        command.args(["--cmdline", "init=/none"]);
        command.args(["--disk", &format!("{},ro", disk.display())]);
        let mut guest = Process::start(&mut command);
        guest.expect("/dev/vda has no init; it is mounted on /mnt");
        let results = guest.ask(&format!("chroot /mnt /bin/sh -c '{SCRIPT}'"));
        assert_eq!(
            results,
            fs::read_to_string(expected.join("results")).unwrap().trim()
        );
        check_log_and_power_off(guest);
    });
}

/// Makes `disk`, of 8 MiB, whose filesystem starts at `offset` and holds what `script` puts in the
/// current directory.
fn make_disk(directory: &Path, offset: u32, script: &str) {
    let script = format!(
        "mkdir root; (cd root; {script}); truncate -s 8M disk
        mke2fs -q -t ext4 -d root -E offset={offset} disk 6M"
    );
    run_in(directory, &script);
}

/// Debian's ordinary kernel has even ext4 and its checksums as modules.
#[test]
fn compressed_modules_load_from_a_named_directory_and_a_disk_without_init_gives_a_shell() {
    let directory = tempdir().unwrap();
    let generic = assets::generic_kernel();
    make_disk(directory.path(), 0, "echo from the host >old");
    let copy = r#"
        cp "$1" kernel; mkdir modules
        find "$(dirname "$1")" -regextype egrep \
            -regex '.*/(virtio.*|ext4|jbd2|mbcache|crc.*)\.ko.*' -exec cp -t modules {} +
        cd modules; for packed in *.xz; do xz -d "$packed" || true; done
        xz -0 --check=crc32 virtio_*.ko; zstd -q --rm ext4.ko; gzip jbd2.ko"#;
    output(shell(copy).arg(&generic).current_dir(&directory));
    let run = |arguments: &[&str], script| {
        let mut command = vmm(Engine::Soft, "kernel".as_ref());
        command.args(["--disk", "disk"]).args(arguments);
        Process::run(command.current_dir(&directory), script)
    };
    run(
        &["--modules", "modules"],
        "cat /mnt/old; echo from the guest >/mnt/new",
    )
    .expect_status(0)
    .expect_stdout("from the host");
    let read = run_in(&directory, "e2fsck -fn disk >&2; debugfs -R 'cat new' disk");
    assert_eq!(read, "from the guest\n");

    // The host's own modules serve where it runs this very kernel.
    let hosts_modules = Path::new("/lib/modules").join(crate::linux::release(&generic));
    let finished = run(&[], "echo in the shell; cat /mnt/old");
    finished.expect_stdout("in the shell");
    if hosts_modules.exists() {
        finished.expect_status(0).expect_stdout("from the host");
    } else {
        finished.expect_status(0).expect_stdout("--modules DIR");
    }
}

/// Gives a disk image a master boot record with one partition of Linux's type.
fn write_partition_table(image: &mut [u8], first_sector: u32, sectors: u32) {
    const FIRST_ENTRY: usize = 446;
    const TYPE: usize = FIRST_ENTRY + 4;
    const FIRST_SECTOR: usize = FIRST_ENTRY + 8;
    const SECTORS: usize = FIRST_ENTRY + 12;
    const SIGNATURE: usize = 510;
    image[TYPE] = 0x83;
    image[FIRST_SECTOR..][..4].copy_from_slice(&first_sector.to_le_bytes());
    image[SECTORS..][..4].copy_from_slice(&sectors.to_le_bytes());
    image[SIGNATURE..][..2].copy_from_slice(&[0x55, 0xaa]);
}

#[test]
fn an_init_behind_an_absolute_link_on_a_partition_gets_its_arguments() {
    const FIRST_SECTOR: u32 = 2048;
    let directory = tempdir().unwrap();
    let files = r#"mkdir dev sbin; cp "$(command -v busybox)" .; ln -s /start sbin/init
        printf '%s\n' '#!/busybox sh' \
            'echo started $$ "$@"; /busybox ls /dev/vda1; /busybox poweroff -f' >start
        chmod +x start"#;
    make_disk(directory.path(), FIRST_SECTOR * 512, files);
    let mut image = fs::read(directory.path().join("disk")).unwrap();
    write_partition_table(&mut image, FIRST_SECTOR, 7 * FIRST_SECTOR);
    fs::write(directory.path().join("disk"), image).unwrap();
    let mut command = vmm(Engine::Soft, &assets::cloud_kernel());
    command
        .args(["--disk", "disk", "--cmdline", "-- one two"])
        .current_dir(&directory);
    Process::start(&mut command)
        .finish()
        .expect_status(0)
        .expect_stdout("started 1 one two\n")
        .expect_stdout("/dev/vda1");
}

/// `sfdisk` and the filesystems' own tools write the tags. The roots have no init, so the message
/// names the choice.
#[test]
fn a_root_is_found_by_its_uuid_or_its_label() {
    const UUID: &str = "01234567-89ab-cdef-0123-456789abcdef";
    const PARTUUID: &str = "FEDCBA98-7654-3210-0123-456789ABCDEF";
    let directory = tempdir().unwrap();
    let kernel = assets::any_kernel();
    let script = format!(
        r#"truncate -s 8M gpt mbr; mkdir empty; mkfs.erofs --quiet -U {PARTUUID} erofs empty
        printf '%s\n' 'label: gpt' start=2048,size=4096 \
            start=6144,size=4096,uuid={PARTUUID},name=second | sfdisk -q gpt
        printf 'label: dos\nlabel-id: 0x1234abcd\nstart=2048,size=4096\nstart=6144,size=4096\n' |
            sfdisk -q mbr
        for disk in gpt mbr; do mke2fs -qF -t ext4 -E offset=$((1 << 20)) $disk 2M; done
        mke2fs -qF -t ext4 -E offset=$((3 << 20)) -L system gpt 2M
        mke2fs -qF -t ext4 -E offset=$((3 << 20)) -U {UUID} mbr 2M"#
    );
    run_in(&directory, &script);
    for (root, message) in [
        (format!("PARTUUID={PARTUUID}"), "/dev/vda2 has no init"),
        ("PARTLABEL=second".into(), "/dev/vda2 has no init"),
        ("LABEL=system".into(), "/dev/vda2 has no init"),
        ("PARTUUID=1234abcd-02".into(), "/dev/vdb2 has no init"),
        (format!("UUID={UUID}"), "/dev/vdb2 has no init"),
        (format!("UUID={PARTUUID}"), "/dev/vdc has no init"),
        (
            "LABEL=sys".into(),
            "found no filesystem to start on LABEL=sys",
        ),
    ] {
        let mut command = vmm(Engine::Soft, &kernel);
        command.args("--mem 128M --disk gpt,ro --disk mbr,ro --disk erofs,ro --cmdline".split(' '));
        command.arg(format!("root={root}")).current_dir(&directory);
        Process::run(&mut command, "").expect_stdout(message);
    }
}
