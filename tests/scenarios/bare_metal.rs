//! Small guests without an operating system: Multiboot, firmware, faults, and the instructions that
//! KVM gives up on.

use std::fs;

use vmm_testkit::engine::{has_hardware_kvm, processor_has};
use vmm_testkit::{
    Engine, Finished, Process, assets, launched_by, on_engines, on_every_engine, rig, skip, tempdir,
};

use crate::{program, vmm};

on_every_engine!(
    multiboot,
    dead_ends,
    rescue,
    real_mode_firmware,
    sigterm_stops_a_halted_guest
);
on_engines!(vcpus_stop_whatever_the_launcher_did_to_signals: host_kvm = HostKvm);

fn multiboot(engine: Engine) {
    let guest = assets::guest("multiboot", &["END=power_off"]);
    engine.host(|| {
        let directory = tempdir().unwrap();
        fs::write(directory.path().join("a"), "first\0").unwrap();
        let second = [&b"second"[..], &[0; 0x1000]].concat();
        fs::write(directory.path().join("b"), second).unwrap();
        let mut command = vmm(engine, &guest);
        command.args(["--mem", "9", "--cmdline", "one two"]);
        command.args(["--initrd", "a", "--initrd", "b"]);
        command.current_dir(&directory);
        let expected = "magic 000000002badb002\nupper memory 0000000000002000\nmultiboot one two\n\
            first 0000000000000006\nsecond 0000000000001006\n";
        assert_eq!(
            Process::run(&mut command, "").expect_status(0).stdout,
            expected
        );
    });
}

#[test]
fn the_interpreter_runs_where_the_host_refuses_the_code_cache() {
    let guest = assets::guest("multiboot", &["END=power_off"]);
    let strace = "strace -f -o /dev/null -e inject=mremap:error=EACCES";
    let mut command = launched_by(strace, vmm(Engine::Soft, &guest).args(["--cpus", "2"]));
    let finished = Process::run(&mut command, "");
    finished
        .expect_status(0)
        .expect_stdout("magic 000000002badb002");
    let notices = finished.stderr.matches("interpreting all guest code");
    assert_eq!(notices.count(), 1, "{finished}");
}

fn dead_ends(engine: Engine) {
    let triple_fault = assets::guest("multiboot", &["END=triple_fault"]);
    let wild_jump = assets::guest("multiboot", &["END=wild_jump"]);
    engine.host(|| {
        let finished = Process::run(&mut vmm(engine, &triple_fault), "");
        finished.expect_status(1).expect_stderr("triple fault");
        // AMD-V leaves no state after a shutdown, and KVM resets the processor.
        if is_on_amd_v(engine) {
            finished.expect_stderr("the processor kept no registers");
        } else {
            finished
                .expect_stderr("64-bit mode")
                .expect_stderr("0f 0b  ud2")
                .expect_stderr("R12=0000123456789abc");
        }
        let finished = Process::run(&mut vmm(engine, &wild_jump), "");
        finished
            .expect_status(1)
            .expect_stderr("64-bit mode, CPL 0, RIP 0xd0000000")
            .expect_stderr("has no memory");
    });
}

fn is_on_amd_v(engine: Engine) -> bool {
    engine != Engine::Soft && processor_has("svm")
}

fn sigterm_stops_a_halted_guest(engine: Engine) {
    let guest = assets::guest("multiboot", &["END=halt"]);
    engine.host(|| {
        let mut process = Process::start(vmm(engine, &guest).args(["--cpus", "3"]));
        process.expect("halted");
        process.terminate();
        assert_eq!(process.finish().signal, Some(libc::SIGTERM));
    });
}

/// The second vCPU waits for a SIPI, so only a signal gets it out of KVM.
fn vcpus_stop_whatever_the_launcher_did_to_signals(engine: Engine) {
    let mut inner = vmm(engine, &assets::guest("multiboot", &["END=power_off"]));
    inner.args(["--cpus", "2"]);
    engine.host(|| {
        for launcher in ["env --block-signal", "prlimit --sigpending=0"] {
            Process::run(&mut launched_by(launcher, &inner), "").expect_status(0);
        }
    });
}

/// Checks that our emulator ran each of these instructions, so that KVM did not.
fn expect_rescued(finished: &Finished, mnemonics: &str) {
    let report = finished.stderr.split_once("gave up on: ");
    let counts = report.map_or("", |(_, counts)| counts);
    for mnemonic in mnemonics.split(' ') {
        let start = format!("{mnemonic} ");
        let is_counted = counts.split(", ").any(|count| count.starts_with(&start));
        assert!(is_counted, "{mnemonic}: {finished}");
    }
}

/// Whether this is a KVM that emulates all of ring 0, so that instructions on RAM and registers
/// fail there too.
fn emulates_ring_0(engine: Engine) -> bool {
    engine == Engine::HostKvm && !has_hardware_kvm()
}

fn rescue(engine: Engine) {
    /// By IEEE 754 and the SDM, for the operands in the guest's source.
    const EXPECTED: &str = "\
movaps 400000003f800000 4080000040400000
addps 4080000040000000 4100000040c00000
mov f0f0f0f000000001
popcnt 0000000000000011
fld 0000000000000009
cmpxchg16b 0000000000000001 0000000000001111 0000000000002222
lddqu 0000000000003333 0000000000001111
fstp 0000000000003333 000000003ff00000
exception 0000000000000003 0000000000000000 0000000000000000
exception 000000000000000d 0000000000000000 0000000000000000
exception 000000000000000e 0000000000000000 0000000200002000
kept 0000000000003333 0000000000001111
";
    const WITH_AVX: &str = "vmovdqu 400000003f800000 4100000040e00000\n";
    const WITH_AVX_512: &str = "vmovdqu32 400000003f800000 4040000040000000 40c0000040a00000\n";
    const IN_RING_3: &str = "pinsrw 0000000000000003 0000000000000100\n";
    let guest = assets::guest("rescue", &[]);
    engine.host_with_xsave(|| {
        let mut expected = String::from(EXPECTED);
        let mut rescued = String::from("addps popcnt fld cmpxchg16b lddqu fstp ldmxcsr pinsrw");
        if processor_has("avx") {
            expected += WITH_AVX;
            // Kernels that are newer than the rig's emulate AVX's moves themselves.
            if rig::is_inside() {
                rescued += " vmovdqu";
            }
        } else {
            skip::processor_lacks("no AVX, for vmovdqu");
        }
        // The software engine never offers AVX-512.
        if engine != Engine::Soft {
            if processor_has("avx512f") {
                expected += WITH_AVX_512;
                rescued += " vmovdqu32";
            } else {
                skip::processor_lacks("no AVX-512, for vmovdqu32");
            }
        }
        expected += IN_RING_3;
        if emulates_ring_0(engine) {
            rescued += " int3";
        }

        let finished = Process::run(vmm(engine, &guest).arg("--test-devices"), "");
        assert_eq!(finished.expect_status(0).stdout, expected);
        if engine != Engine::Soft {
            expect_rescued(&finished, &rescued);
        }
    });
}

fn real_mode_firmware(engine: Engine) {
    let rom = assets::guest("rom", &[]);
    engine.host(|| {
        let mut command = program();
        command.args(["--accel", engine.accel(), "--test-devices"]);
        let finished = Process::run(command.arg("--firmware").arg(rom), "");
        assert_eq!(finished.expect_status(21 << 1 | 1).stdout, "mmx 15  rom\n");
        if engine != Engine::Soft {
            expect_rescued(&finished, "fistp");
        }
        if emulates_ring_0(engine) {
            expect_rescued(&finished, "movd aaa");
        }
    });
}
