//! A machine is captured to, and restored from, a stream that cannot seek.

use std::fs;
use std::io::{self, Read};
use std::path::Path;
use std::thread;

use vmm_confine::Confinement;
use vmm_machine::spec::{Accel, Boot, EntropySpec, KernelSpec, MachineSpec, Serial};
use vmm_machine::{
    BootFiles, Error, GuestTime, Machine, Pages, Resources, Restoring, SavedMachine, Sequential,
};
use vmm_testkit::{assets, tempdir, until};

const RAM_SIZE: u64 = 16 << 20;

/// A guest that prints a count for ever, and stops if its registers, memory and devices disagree.
fn boot_ticker(console: &Path) -> Machine {
    let mut spec = MachineSpec::new(Boot::Kernel(KernelSpec {
        path: assets::guest("ticker", &[]),
        ..KernelSpec::default()
    }));
    spec.memory.size = RAM_SIZE;
    spec.accel = Accel::Soft;
    spec.console.serial = Serial::File(console.into());
    spec.devices.entropy = Some(EntropySpec::default());
    let resources = Resources::open(&spec, Confinement::built_in()).unwrap();
    let files = BootFiles::open(&spec.boot).unwrap();
    Machine::boot(spec, &files, resources).unwrap()
}

fn restore(stream: &mut dyn Read, console: &Path) -> Result<Machine, Error> {
    let saved = SavedMachine::read(stream)?;
    let mut spec = saved.spec();
    spec.accel = Accel::Soft;
    spec.console.serial = Serial::File(console.into());
    let resources = Resources::open(&spec, Confinement::built_in())?;
    let mut restoring = Restoring::begin(spec, saved, resources, None)?;
    restoring.read_memory(stream)?;
    restoring.finish(GuestTime::AsSaved)
}

fn capture(machine: &Machine, stream: &mut dyn io::Write) {
    machine.capture_state(stream).unwrap();
    let memory = machine.capture_memory(Pages::All).unwrap();
    memory.write_to(&mut Sequential::new(stream)).unwrap();
}

/// Runs the guest until it has printed a few more lines, and pauses it.
fn run_on(machine: &mut Machine, console: &Path) {
    let count_lines = || fs::read_to_string(console).unwrap().lines().count();
    let wanted = count_lines() + 5;
    machine.resume().unwrap();
    until("the guest has counted on", || count_lines() >= wanted);
    machine.pause().unwrap();
    machine.commit_output().unwrap();
}

#[test]
fn a_guest_goes_on_after_a_trip_through_a_pipe() {
    let directory = tempdir().unwrap();
    let console = directory.path().join("console");
    let mut original = boot_ticker(&console);
    run_on(&mut original, &console);

    let (mut reader, mut writer) = io::pipe().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut copy = restore(&mut reader, &console).unwrap();
            assert!(copy.spec().devices.entropy.is_some());
            run_on(&mut copy, &console);
        });
        capture(&original, &mut writer);
        drop(writer);
    });

    let output = fs::read_to_string(&console).unwrap();
    for (number, line) in output.split_inclusive('\n').enumerate() {
        let expected = format!("tick {number:016x}\n");
        assert!(expected.starts_with(line), "line {number} is {line:?}");
    }
}

#[test]
fn a_stream_that_is_cut_short_is_refused() {
    let directory = tempdir().unwrap();
    let console = directory.path().join("console");
    let mut stream = Vec::new();
    capture(&boot_ticker(&console), &mut stream);
    let state_size = stream.len() - usize::try_from(RAM_SIZE).unwrap();

    assert!(restore(&mut stream.as_slice(), &console).is_ok());
    for size in [0, 10, state_size - 1] {
        let result = restore(&mut &stream[..size], &console);
        assert!(matches!(result, Err(Error::State(_))), "at {size}");
    }
    for size in [state_size, stream.len() - 1] {
        let result = restore(&mut &stream[..size], &console);
        assert!(matches!(result, Err(Error::Host(_))), "at {size}");
    }
}

#[test]
fn a_running_machine_is_not_captured() {
    let directory = tempdir().unwrap();
    let mut machine = boot_ticker(&directory.path().join("console"));
    machine.resume().unwrap();
    let state = machine.capture_state(&mut Vec::new());
    assert!(matches!(state, Err(Error::Running)));
    let memory = machine.capture_memory(Pages::All);
    assert!(matches!(memory, Err(Error::Running)));
}
