//! The PC's devices, against their data sheets.

use std::sync::atomic::Ordering::SeqCst;

use vmm_chipset::chipset::PowerEvent;

use vmm_rigs::devices::{MS, Rig};

fn init_pics(rig: &Rig) {
    rig.outb(&[
        (0x20, 0x11),
        (0x21, 0x30),
        (0x21, 4),
        (0x21, 1),
        (0xa0, 0x11),
        (0xa1, 0x38),
        (0xa1, 2),
        (0xa1, 1),
    ]);
}

fn set_line(rig: &Rig, line: u16, high: bool) {
    rig.outb(&[(0x2000 + line, high.into())]);
}

fn cmos(rig: &Rig, index: u8) -> u8 {
    rig.outb(&[(0x70, index)]);
    rig.inb(0x71)
}

fn set_cmos(rig: &Rig, values: &[(u8, u8)]) {
    for &(index, value) in values {
        rig.outb(&[(0x70, index), (0x71, value)]);
    }
}

#[test]
fn pics_nest_by_priority_through_the_cascade() {
    let rig = Rig::new();
    let pics = &rig.chipset.interrupts;
    init_pics(&rig);
    set_line(&rig, 5, true);
    assert!(pics.intr());
    assert_eq!(pics.acknowledge(), 0x35);
    set_line(&rig, 6, true);
    assert!(!pics.intr(), "6 ranks below 5, which is in service");
    set_line(&rig, 12, true);
    assert!(pics.intr());
    assert_eq!(pics.acknowledge(), 0x3c);
    rig.outb(&[(0x20, 0x0b)]);
    assert_eq!(rig.inb(0x20), 1 << 5 | 1 << 2);
    rig.outb(&[(0xa0, 0x20), (0x20, 0x20)]);
    assert!(!pics.intr());
    rig.outb(&[(0x20, 0x65)]);
    assert_eq!(pics.acknowledge(), 0x36);
    assert_eq!(pics.acknowledge(), 0x37, "the spurious vector");
}

#[test]
fn a_level_triggered_pin_repeats_until_its_line_falls() {
    let rig = Rig::new();
    rig.route(10, 0x8050);
    let routes = rig.outputs.routes.lock().clone();
    let pins: Vec<u32> = routes.iter().map(|&(pin, _)| pin).collect();
    assert_eq!(pins, [10]);
    set_line(&rig, 10, true);
    assert_eq!(rig.vectors(), [0x50]);
    assert_eq!(rig.read(0xfec0_0010, 4), 0xc050);
    let rig = rig.reborn();
    assert!(rig.vectors().is_empty());
    assert_eq!(rig.outputs.routes.lock().len(), 1);
    rig.chipset.interrupts.end_of_interrupt(0x50);
    assert_eq!(rig.vectors(), [0x50]);
    set_line(&rig, 10, false);
    rig.chipset.interrupts.end_of_interrupt(0x50);
    assert!(rig.vectors().is_empty());
}

#[test]
fn the_pit_keeps_its_rate_across_a_restore() {
    let rig = Rig::new();
    rig.route(2, 0x30);
    // 11,932 ticks of 1,193,182 Hz are 10.0002 ms.
    rig.outb(&[(0x43, 0x34), (0x40, 0x9c), (0x40, 0x2e)]);
    rig.chipset.clock.advance(505 * MS);
    assert_eq!(rig.vectors().len(), 50);
    rig.outb(&[(0x43, 0x00)]);
    let rig = rig.reborn();
    rig.chipset.clock.advance(500 * MS);
    assert_eq!(rig.vectors().len(), 50);
    assert_eq!(
        u16::from_le_bytes([rig.inb(0x40), rig.inb(0x40)]),
        (11_932 - 602_556 % 11_932) as u16,
        "the latched count"
    );
}

#[test]
fn the_pits_third_counter_counts_while_its_gate_is_high() {
    let rig = Rig::new();
    rig.outb(&[(0x61, 0), (0x43, 0xb0), (0x42, 0x9c), (0x42, 0x2e)]);
    for (gate, time, output) in [(0, 20, 0), (1, 9, 0), (0, 20, 0), (1, 2, 0x20)] {
        rig.outb(&[(0x61, gate)]);
        rig.chipset.clock.advance(time * MS);
        assert_eq!(rig.inb(0x61) & 0x20, output);
    }
}

#[test]
fn the_rtc_shows_the_hosts_date() {
    let date = || {
        std::process::Command::new("date")
            .args(["-u", "+%C%y%m%d%H%M"])
            .output()
            .unwrap()
            .stdout
    };
    let before = date();
    let rig = Rig::new();
    let after = date();
    let shown = [0x32, 9, 8, 7, 4, 2]
        .map(|index| format!("{:02x}", cmos(&rig, index)))
        .concat()
        + "\n";
    assert!(
        [before, after].contains(&shown.clone().into_bytes()),
        "{shown}"
    );
}

#[test]
fn the_rtc_crosses_a_leap_day_and_rings_its_alarm() {
    let rig = Rig::new();
    rig.route(8, 0x38);
    // 28 February 2024, 11:59:58 PM, with the alarm at 12:00:01 AM.
    set_cmos(
        &rig,
        &[
            (0xb, 0x80),
            (0x32, 0x20),
            (9, 0x24),
            (8, 2),
            (7, 0x28),
            (4, 0x91),
            (2, 0x59),
            (0, 0x58),
        ],
    );
    set_cmos(&rig, &[(1, 1), (3, 0), (5, 0x12), (0xb, 0x20)]);
    rig.chipset.clock.advance(2000 * MS);
    assert_eq!(
        [8, 7, 6, 4, 0].map(|index| cmos(&rig, index)),
        [2, 0x29, 5, 0x12, 0],
        "a Thursday"
    );
    assert!(rig.vectors().is_empty());
    let rig = rig.reborn();
    rig.chipset.clock.advance(1000 * MS);
    assert_eq!(rig.vectors(), [0x38]);
    assert_eq!(cmos(&rig, 0xc) & 0xa0, 0xa0);
    assert_eq!(cmos(&rig, 0xc), 0);
}

#[test]
fn the_rtcs_periodic_interrupt_runs_at_1024_hz() {
    let rig = Rig::new();
    rig.route(8, 0x38);
    set_cmos(&rig, &[(0xb, 0x42)]);
    for _ in 0..10_000 {
        rig.chipset.clock.advance(MS / 10);
        cmos(&rig, 0xc);
    }
    assert_eq!(rig.vectors().len(), 1024);
}

#[test]
fn serial_input_waits_for_rts_and_survives_a_restore() {
    let rig = Rig::new();
    rig.route(4, 0x34);
    rig.outb(&[(0x3fc, 0x09), (0x3f9, 1)]);
    assert_eq!(rig.chipset.serial.offer_input(b"ab"), 2);
    rig.chipset.serial.send_break();
    rig.outb(&[(0x3fa, 0x07)]);
    assert_eq!(rig.inb(0x3fd), 0x60);
    assert_eq!(rig.inb(0x3f8), 0);
    assert!(rig.vectors().is_empty());
    rig.outb(&[(0x3fc, 0x0b)]);
    assert_eq!(rig.vectors(), [0x34]);
    assert_eq!(rig.inb(0x3fa), 0xc4);
    assert_eq!(rig.inb(0x3f8), b'a');
    let rig = rig.reborn();
    assert_eq!(
        [0x3fd, 0x3f8, 0x3fd, 0x3f8, 0x3fd, 0x3fa].map(|port| rig.inb(port)),
        [0x61, b'b', 0x71, 0, 0x60, 0xc1]
    );
}

#[test]
fn the_transmitter_is_busy_while_the_host_takes_nothing() {
    let rig = Rig::new();
    rig.route(4, 0x34);
    rig.outputs.serial_full.store(true, SeqCst);
    rig.outb(&[(0x3f9, 2), (0x3f8, b'x')]);
    rig.chipset.clock.advance(100 * MS);
    assert_eq!(rig.inb(0x3fd), 0);
    assert!(rig.vectors().is_empty());
    rig.outputs.serial_full.store(false, SeqCst);
    rig.chipset.clock.advance(100 * MS);
    assert_eq!(rig.vectors(), [0x34]);
    assert_eq!(rig.inb(0x3fa), 2);
    assert_eq!(rig.inb(0x3fa), 1);
    assert_eq!(*rig.outputs.serial.lock(), b"x");
}

#[test]
fn each_way_to_reset_or_power_off_is_heard() {
    for (port, size, value, event) in [
        (0x64, 1, 0xfe, Some(PowerEvent::Reset)),
        (0x64, 1, 0xff, None),
        (0xcf9, 1, 0x06, Some(PowerEvent::Reset)),
        (0xcf9, 1, 0x02, None),
        (0x92, 1, 0x03, Some(PowerEvent::Reset)),
        (0x92, 1, 0x02, None),
        (0x604, 2, 0x2000, Some(PowerEvent::Off)),
        (0x604, 2, 0x0001, None),
        (0xf4, 4, 0x1234, Some(PowerEvent::DebugExit(0x1234))),
    ] {
        let rig = Rig::new();
        rig.port_out(port, size, value);
        assert_eq!(
            rig.outputs.power.lock().pop(),
            event,
            "{port:#x} {value:#x}"
        );
    }
}

#[test]
fn a_new_generation_changes_the_id_and_raises_the_sci() {
    let rig = Rig::new();
    rig.route(9, 0x8039);
    rig.outb(&[(0x60d, 1)]);
    let twin = rig.reborn();
    let id = |rig: &Rig| rig.read(vmm_x86::acpi::GENERATION_ID, 8);
    assert_eq!(id(&twin), id(&rig));
    twin.chipset.new_generation().unwrap();
    assert_ne!(id(&twin), id(&rig));
    assert_eq!(twin.vectors(), [0x39]);
    assert_eq!(twin.inb(0x60c), 1);
    twin.outb(&[(0x60c, 1)]);
    twin.chipset.interrupts.end_of_interrupt(0x39);
    assert!(twin.vectors().is_empty());
    assert_eq!(twin.inb(0x60d), 1);
}

#[test]
fn fw_cfg_lists_and_serves_files() {
    let rig = Rig::new();
    rig.chipset.fw_cfg.add_file("opt/a", b"hello".into());
    let item = |key, size| {
        rig.port_out(0x510, 2, key);
        (0..size).map(|_| rig.inb(0x511)).collect::<Vec<_>>()
    };
    assert_eq!(item(0, 4), b"QEMU");
    assert_eq!(item(5, 2), [2, 0]);
    let directory = item(0x19, 4 + 2 * 64);
    assert_eq!(&directory[..4], &[0, 0, 0, 2][..]);
    assert_eq!(&directory[68..82], &b"\0\0\0\x05\0\x21\0\0opt/a\0"[..]);
    assert_eq!(item(0x21, 6), b"hello\0");
}
