//! `vmm::Machine`, through its public items alone.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use vmm::config::{Accel, DeviceConfig, Serial, VmConfig};
use vmm::{Error, Machine, Outcome};
use vmm_testkit::namespace::isolated;
use vmm_testkit::usage::Usage;
use vmm_testkit::{
    Engine, PATIENCE, TempDir, assets, net, on_both_engines, on_every_engine, run_in, tempdir,
    until,
};

use crate::api::shell_disk;
use crate::snapshot::check_count;

on_every_engine!(
    starts_paused_and_runs_to_its_end,
    tells_a_reset_from_a_failure,
    stands_still_while_paused
);
on_both_engines!(gives_linux_its_devices);

const MIB: u64 = 1 << 20;

/// A directory, with a file for the console.
struct Place(TempDir);

impl Place {
    fn new() -> Self {
        Self(tempdir().unwrap())
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn config(&self, engine: Engine, kernel: &Path) -> VmConfig {
        let accel = match engine {
            Engine::Soft => Accel::Soft,
            Engine::Kvm | Engine::HostKvm => Accel::Kvm,
        };
        let mut config = VmConfig::with_kernel(kernel);
        config.accel(accel).memory(16 * MIB);
        config.serial(Serial::File(self.path().join("console")));
        config
    }

    /// All that the guest has printed so far.
    fn console(&self, machine: &Machine) -> String {
        assert!(machine.drain_console(PATIENCE));
        let text = fs::read_to_string(self.path().join("console")).unwrap();
        text.replace('\r', "")
    }

    fn await_lines(&self, count: usize) {
        until("the guest has printed more", || {
            let text = fs::read_to_string(self.path().join("console")).unwrap();
            text.lines().count() >= count
        });
    }
}

fn run_to_its_end(machine: &mut Machine) -> Outcome {
    machine.resume().unwrap();
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(outcome) = machine.poll(Some(PATIENCE)) {
            return outcome;
        }
        assert!(Instant::now() < deadline, "the machine never ends");
    }
}

/// Gives a paused guest time to show that it runs after all.
fn poll_a_while(machine: &mut Machine) {
    for _ in 0..5 {
        assert_eq!(machine.poll(Some(Duration::from_millis(20))), None);
    }
}

fn starts_paused_and_runs_to_its_end(engine: Engine) {
    let guest = assets::guest("multiboot", &["END=power_off"]);
    engine.host(|| {
        let place = Place::new();
        let module = place.path().join("module");
        fs::write(&module, "first\0").unwrap();
        fs::write(place.path().join("console"), "earlier\n").unwrap();
        let mut config = place.config(engine, &guest);
        config.memory(9 * MIB).cmdline("one two").initrd(module);

        let mut machine = Machine::new(&config).unwrap();
        assert!(machine.is_paused());
        poll_a_while(&mut machine);
        assert_eq!(place.console(&machine), "earlier\n");

        assert_eq!(run_to_its_end(&mut machine), Outcome::PoweredOff);
        let expected = "earlier\nmagic 000000002badb002\nupper memory 0000000000002000\n\
            multiboot one two\nfirst 0000000000000006\n";
        assert_eq!(place.console(&machine), expected);
        // The outcome stays.
        let again = machine.poll(Some(Duration::ZERO));
        assert_eq!(again, Some(Outcome::PoweredOff));
        let refusal = machine.resume().unwrap_err().to_string();
        assert!(refusal.contains("has ended"), "{refusal}");
    });
}

fn tells_a_reset_from_a_failure(engine: Engine) {
    let resets = assets::guest("multiboot", &["END=reset"]);
    let crashes = assets::guest("multiboot", &["END=triple_fault"]);
    engine.host(|| {
        let outcome_of = |guest| {
            let mut config = Place::new().config(engine, guest);
            config.serial(Serial::Discard);
            run_to_its_end(&mut Machine::new(&config).unwrap())
        };
        assert_eq!(outcome_of(&resets), Outcome::Reset);
        match outcome_of(&crashes) {
            Outcome::Failed(reason) => assert!(reason.contains("triple fault"), "{reason}"),
            other => panic!("{other:?}"),
        }
    });
}

fn stands_still_while_paused(engine: Engine) {
    let guest = assets::guest("ticker", &[]);
    engine.host(|| {
        let place = Place::new();
        let mut machine = Machine::new(place.config(engine, &guest).cpus(2)).unwrap();
        let mut lines = 0;
        for _ in 0..3 {
            // Neither call minds being repeated.
            machine.resume().unwrap();
            machine.resume().unwrap();
            assert!(!machine.is_paused());
            place.await_lines(lines + 3);
            machine.pause().unwrap();
            machine.pause().unwrap();
            assert!(machine.is_paused());

            let at_the_pause = place.console(&machine);
            poll_a_while(&mut machine);
            assert_eq!(place.console(&machine), at_the_pause);
            lines = check_count(&at_the_pause);
        }
    });
}

fn gives_linux_its_devices(engine: Engine) {
    let kernel = assets::any_kernel();
    let image = shell_disk();
    engine.host_isolated(|| {
        let place = Place::new();
        net::make_tap();
        let on_tap = net::serve_http(net::HOST, b"over the TAP device\n".into());
        let on_loopback = net::serve_http("127.0.0.1", b"over the user-mode network\n".into());
        let script = format!(
            "echo processors: $(nproc)
            cat /dev/vdb | head -n 1
            {}
            wget -qO- http://{}:{on_tap}/
            wget -qO- http://10.0.2.2:{on_loopback}/
            echo to the share >/share/written
            echo to the disk >/written; sync; poweroff -f",
            net::GUEST_SETUP,
            net::HOST
        );
        let prepare = "mkdir share; echo from the second disk >second; truncate -s 1M second";
        run_in(place.path(), prepare);
        fs::write(place.path().join("share/script"), script).unwrap();

        let mut devices = DeviceConfig::default();
        devices.add_disk(assets::copy(&image, place.path()), false);
        devices.add_disk(place.path().join("second"), true);
        devices.add_tap(net::TAP);
        let allowed = format!("127.0.0.1:{on_loopback}");
        devices.set_user_net(&[&allowed], &[]).unwrap();
        let share = place.path().join("share");
        devices.add_share(share, "/share", true).unwrap();
        let mut config = place.config(engine, &kernel);
        config.memory(256 * MIB).cpus(2).devices(devices);
        config.cmdline("init=/bin/sh -- /share/script");

        let mut machine = Machine::new(&config).unwrap();
        let outcome = run_to_its_end(&mut machine);
        let console = place.console(&machine);
        assert_eq!(outcome, Outcome::PoweredOff, "{console}");
        for line in [
            "processors: 2\n",
            "from the second disk\n",
            "over the TAP device\n",
            "over the user-mode network\n",
        ] {
            assert!(console.contains(line), "{line} is not in {console}");
        }
        let read_back = "cat share/written; debugfs -R 'cat written' root.ext4";
        let written = run_in(place.path(), read_back);
        assert_eq!(written, "to the share\nto the disk\n");
    });
}

/// It has a process of its own, in which nothing else opens or starts anything.
#[test]
fn dropping_a_machine_stops_it_and_frees_all_that_it_held() {
    let guest = assets::guest("ticker", &[]);
    isolated(|| {
        let place = Place::new();
        run_in(place.path(), "truncate -s 1M disk");
        let socket = place.path().join("vsock");
        let mut devices = DeviceConfig::default();
        devices.add_disk(place.path().join("disk"), false);
        devices.set_vsock(&socket);
        devices.set_user_net(&[], &["8000:80"]).unwrap();
        let mut config = place.config(Engine::Soft, &guest);
        config.cpus(2).devices(devices);

        // Each machine needs the disk's lock, the socket's path and the port of the one before.
        let before = Usage::of(std::process::id());
        for is_running in [true, false, true] {
            fs::write(place.path().join("console"), "").unwrap();
            let mut machine = Machine::new(&config).unwrap();
            assert!(socket.exists());
            if is_running {
                machine.resume().unwrap();
                place.await_lines(3);
            }
            drop(machine);
            assert!(!socket.exists());
            before.await_return(std::process::id());
        }
    });
}

/// Why a machine cannot be made of a good description after this change.
fn refusal(change: impl FnOnce(&mut VmConfig) -> &mut VmConfig) -> Error {
    let place = Place::new();
    let mut config = place.config(Engine::Soft, &assets::guest("multiboot", &["END=halt"]));
    match Machine::new(change(&mut config)) {
        Ok(_) => panic!("{config:?} is accepted"),
        Err(error) => error,
    }
}

#[test]
fn what_no_machine_can_be_is_an_error_of_the_config() {
    let mut too_many = DeviceConfig::default();
    for _ in 0..18 {
        too_many.add_disk("/dev/null", true);
    }
    let bad_share = DeviceConfig::default().add_share(".", "relative", false);
    let bad_port = DeviceConfig::default().set_user_net(&[], &["80"]);
    for (error, words) in [
        (refusal(|it| it.cpus(0)), "0 vCPUs"),
        (refusal(|it| it.cpus(33)), "33 vCPUs"),
        (refusal(|it| it.memory(MIB)), "from 2 MiB to 512 GiB"),
        (refusal(|it| it.memory(1 << 60)), "from 2 MiB to 512 GiB"),
        (refusal(|it| it.memory(16 * MIB + 1)), "whole number of MiB"),
        (refusal(|it| it.devices(too_many)), "room for 17 devices"),
        (bad_share.unwrap_err(), "cannot mount a share"),
        (bad_port.unwrap_err(), "cannot publish"),
    ] {
        match error {
            Error::Config(message) => assert!(message.contains(words), "{message}"),
            other => panic!("{words}: {other:?}"),
        }
    }
}

#[test]
fn a_file_that_cannot_serve_is_named_with_its_role() {
    let place = Place::new();
    let missing = place.path().join("no/such/file");
    let mut disk = DeviceConfig::default();
    disk.add_disk(&missing, false);
    let mut share = DeviceConfig::default();
    share.add_share(&missing, "/share", false).unwrap();
    let no_kernel = Machine::new(&place.config(Engine::Soft, &missing)).err();
    let console = Serial::File(missing.clone());
    for (error, expected_role) in [
        (no_kernel.expect("there is no kernel"), "kernel"),
        (refusal(|it| it.initrd(&missing)), "initrd"),
        (refusal(|it| it.devices(disk)), "disk"),
        (refusal(|it| it.devices(share)), "shared directory"),
        (refusal(|it| it.serial(console)), "serial output"),
    ] {
        match error {
            Error::File { role, path, .. } => {
                assert_eq!(role, expected_role);
                assert_eq!(path, missing);
            }
            other => panic!("{expected_role}: {other:?}"),
        }
    }
}

#[test]
fn a_host_without_kvm_is_unavailable() {
    let guest = assets::guest("multiboot", &["END=halt"]);
    isolated(|| {
        let place = Place::new();
        let hide_kvm = "[ ! -e /dev/kvm ] || mount --bind /dev/null /dev/kvm";
        run_in(place.path(), hide_kvm);
        match Machine::new(&place.config(Engine::Kvm, &guest)).err() {
            Some(Error::Unavailable(reason)) => assert!(reason.contains("/dev/kvm"), "{reason}"),
            other => panic!("{other:?}"),
        }
    });
}
