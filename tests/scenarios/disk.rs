//! What becomes of a disk's data when the host is in trouble, and what a wrong device flag is
//! told.

use std::fs;

use vmm_testkit::namespace::isolated;
use vmm_testkit::net::sha256;
use vmm_testkit::{Engine, Process, assets, output, run_in, shell, tempdir};

use crate::vmm;

#[test]
fn a_full_host_disk_is_an_io_error_and_flushed_data_survives_sigkill() {
    let kernel = assets::cloud_kernel();
    isolated(|| {
        let directory = tempdir().unwrap();
        let prepare = r#"mount -t tmpfs -o size=2M small "$1"; truncate -s 16M "$1/disk""#;
        output(shell(prepare).arg(directory.path()));
        let disk = directory.path().join("disk");
        let mut guest = Process::start(vmm(Engine::Soft, &kernel).arg("--disk").arg(&disk));
        guest.ask("");
        assert_eq!(
            guest.ask("cat /sys/block/vda/queue/write_cache"),
            "write back"
        );
        Process::run(vmm(Engine::Soft, &kernel).arg("--disk").arg(&disk), "")
            .expect_status(1)
            .expect_stderr("in use");
        let written = guest.ask(
            "head -c 1048576 /dev/urandom >f
            dd if=f of=/dev/vda bs=64k conv=fsync 2>/dev/null && sha256sum <f",
        );
        let refused =
            guest.ask("dd if=/dev/zero of=/dev/vda bs=1M seek=1 count=4 oflag=direct 2>&1");
        assert!(refused.contains("Input/output error"), "{refused}");
        assert_eq!(guest.kill().signal, Some(libc::SIGKILL));
        assert_eq!(sha256(&fs::read(&disk).unwrap()[..1 << 20]), written);
        output(shell(r#"umount "$1""#).arg(directory.path()));
    });
}

#[test]
fn a_bad_device_is_named_with_the_way_out() {
    let kernel = assets::cloud_kernel();
    isolated(|| {
        let directory = tempdir().unwrap();
        run_in(&directory, "mkfifo fifo; touch file");
        for (arguments, status, message) in [
            ("--disk missing", 1, "disk missing: No such file"),
            (
                "--disk fifo,ro",
                1,
                "neither a regular file nor a block device",
            ),
            (
                "--disk .,ro",
                1,
                "neither a regular file nor a block device",
            ),
            ("--disk ,ro", 2, "name a file"),
            (
                &"--disk file ".repeat(18),
                2,
                "room for 17 devices; remove some, or use --enable-pci",
            ),
            (
                &("--disk file ".repeat(32) + "--enable-pci"),
                2,
                "room for 31 devices",
            ),
            (
                "--disk file --disk file,ro",
                1,
                "disk file: it is in use; give each guest a copy",
            ),
            ("--disk file,ro --disk file", 1, "disk file: it is in use"),
            (
                "--disk file,ro --disk file,ro --net tap=lo",
                1,
                "must be a TAP device",
            ),
            ("--net eth0", 2, "write user or tap=NAME"),
            ("--net tap=lo", 1, "must be a TAP device"),
            ("--net tap=a-name-that-is-too-long", 1, "1 to 15 bytes"),
            ("--vsock file", 1, "it exists already; remove it"),
            (
                "--vsock socket --share /dev/null:/a",
                1,
                "/dev/null: it is neither a directory nor a regular file",
            ),
            ("--share .:relative", 2, "an absolute path"),
            ("--publish 80:80", 2, "add --net user"),
            (
                "--net user --publish 80:80 --publish 80:81",
                1,
                "cannot publish a port at 127.0.0.1:80",
            ),
            ("--net user --allow example.com", 2, "write an IPv4 address"),
        ] {
            let mut command = vmm(Engine::Soft, &kernel);
            command.args(arguments.split_whitespace());
            Process::run(command.current_dir(&directory), "")
                .expect_status(status)
                .expect_stderr(message);
        }
        assert_eq!(
            run_in(&directory, "ls"),
            "fifo\nfile\n",
            "a socket is left behind"
        );
    });
}

#[test]
fn a_disk_in_another_format_gets_a_warning_and_is_attached_as_it_is() {
    let directory = tempdir().unwrap();
    let kernel = assets::guest("multiboot", &[]);
    let attach = |head: &[u8]| {
        let mut disk = head.to_vec();
        disk.resize(1 << 20, 0);
        fs::write(directory.path().join("disk"), disk).unwrap();
        let mut command = vmm(Engine::Soft, &kernel);
        command.args(["--disk", "disk"]).current_dir(&directory);
        Process::run(&mut command, "")
    };
    assert_eq!(attach(b"QFI").expect_status(0).stderr, "");
    // The starts of the files that `qemu-img create` makes.
    let mut vdi = b"<<< QEMU VM Virtual Disk Image >>>\n".to_vec();
    vdi.resize(64, 0);
    vdi.extend(0xbeda_107f_u32.to_le_bytes());
    for (head, name) in [
        (&b"KDMV\x01\0\0\0"[..], "VMDK"),
        (b"conectix\0\0\0\x02", "VHD"),
        (b"vhdxfileQ\0E\0", "VHDX"),
        (&vdi, "VDI"),
        (b"QFI\xfb\0\0\0\x03", "qcow2"),
    ] {
        let warning = format!("disk disk looks like a {name} file");
        attach(head).expect_status(0).expect_stderr(&warning);
    }

    let mut linux = vmm(Engine::Soft, &assets::any_kernel());
    linux.args(["--disk", "disk"]).current_dir(&directory);
    let finished = Process::run(&mut linux, "echo [$(head -c 3 /dev/vda)]");
    finished.expect_status(0).expect_stdout("[QFI]");
}
