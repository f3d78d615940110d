//! The PC's devices, against their data sheets.

use std::sync::atomic::Ordering::SeqCst;

use vmm_chipset::chipset::PowerEvent;

use vmm_rigs::devices::{MS, Rig};

// The ports.
const MASTER_COMMAND: u16 = 0x20;
const MASTER_DATA: u16 = 0x21;
const SLAVE_COMMAND: u16 = 0xa0;
const SLAVE_DATA: u16 = 0xa1;
const PIT_COUNTER_0: u16 = 0x40;
const PIT_COUNTER_2: u16 = 0x42;
const PIT_CONTROL: u16 = 0x43;
const PORT_B: u16 = 0x61;
const KEYBOARD_COMMAND: u16 = 0x64;
const RTC_INDEX: u16 = 0x70;
const RTC_DATA: u16 = 0x71;
const PORT_A: u16 = 0x92;
const DEBUG_EXIT: u16 = 0xf4;
const UART_DATA: u16 = 0x3f8;
const UART_IER: u16 = 0x3f9;
const UART_IIR_FCR: u16 = 0x3fa;
const UART_MCR: u16 = 0x3fc;
const UART_LSR: u16 = 0x3fd;
const FW_CFG_SELECTOR: u16 = 0x510;
const FW_CFG_DATA: u16 = 0x511;
const PM1_CONTROL: u16 = 0x604;
const GPE0_STATUS: u16 = 0x60c;
const GPE0_ENABLE: u16 = 0x60d;
const RESET_CONTROL: u16 = 0xcf9;
const FIRST_TEST_LINE: u16 = 0x2000;

// The RTC's registers.
const SECONDS: u8 = 0x00;
const SECONDS_ALARM: u8 = 0x01;
const MINUTES: u8 = 0x02;
const MINUTES_ALARM: u8 = 0x03;
const HOURS: u8 = 0x04;
const HOURS_ALARM: u8 = 0x05;
const WEEKDAY: u8 = 0x06;
const DAY: u8 = 0x07;
const MONTH: u8 = 0x08;
const YEAR: u8 = 0x09;
const REGISTER_B: u8 = 0x0b;
const REGISTER_C: u8 = 0x0c;
const CENTURY: u8 = 0x32;

/// ICW1 to ICW4 for each chip, with the vectors from 0x30 on.
fn init_pics(rig: &Rig) {
    rig.outb(&[
        (MASTER_COMMAND, 0x11),
        (MASTER_DATA, 0x30),
        (MASTER_DATA, 4),
        (MASTER_DATA, 1),
        (SLAVE_COMMAND, 0x11),
        (SLAVE_DATA, 0x38),
        (SLAVE_DATA, 2),
        (SLAVE_DATA, 1),
    ]);
}

fn set_line(rig: &Rig, line: u16, high: bool) {
    rig.outb(&[(FIRST_TEST_LINE + line, high.into())]);
}

fn cmos(rig: &Rig, index: u8) -> u8 {
    rig.outb(&[(RTC_INDEX, index)]);
    rig.inb(RTC_DATA)
}

fn set_cmos(rig: &Rig, values: &[(u8, u8)]) {
    for &(index, value) in values {
        rig.outb(&[(RTC_INDEX, index), (RTC_DATA, value)]);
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
    rig.outb(&[(MASTER_COMMAND, 0x0b)]);
    assert_eq!(rig.inb(MASTER_COMMAND), 1 << 5 | 1 << 2);
    rig.outb(&[(SLAVE_COMMAND, 0x20), (MASTER_COMMAND, 0x20)]);
    assert!(!pics.intr());
    rig.outb(&[(MASTER_COMMAND, 0x65)]);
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
    rig.outb(&[
        (PIT_CONTROL, 0x34),
        (PIT_COUNTER_0, 0x9c),
        (PIT_COUNTER_0, 0x2e),
    ]);
    rig.chipset.clock.advance(505 * MS);
    assert_eq!(rig.vectors().len(), 50);
    rig.outb(&[(PIT_CONTROL, 0x00)]);
    let rig = rig.reborn();
    rig.chipset.clock.advance(500 * MS);
    assert_eq!(rig.vectors().len(), 50);
    assert_eq!(
        u16::from_le_bytes([rig.inb(PIT_COUNTER_0), rig.inb(PIT_COUNTER_0)]),
        (11_932 - 602_556 % 11_932) as u16,
        "the latched count"
    );
}

#[test]
fn the_pits_third_counter_counts_while_its_gate_is_high() {
    let rig = Rig::new();
    rig.outb(&[
        (PORT_B, 0),
        (PIT_CONTROL, 0xb0),
        (PIT_COUNTER_2, 0x9c),
        (PIT_COUNTER_2, 0x2e),
    ]);
    for (gate, time, output) in [(0, 20, 0), (1, 9, 0), (0, 20, 0), (1, 2, 0x20)] {
        rig.outb(&[(PORT_B, gate)]);
        rig.chipset.clock.advance(time * MS);
        assert_eq!(rig.inb(PORT_B) & 0x20, output);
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
    let shown = [CENTURY, YEAR, MONTH, DAY, HOURS, MINUTES]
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
            (REGISTER_B, 0x80),
            (CENTURY, 0x20),
            (YEAR, 0x24),
            (MONTH, 2),
            (DAY, 0x28),
            (HOURS, 0x91),
            (MINUTES, 0x59),
            (SECONDS, 0x58),
        ],
    );
    set_cmos(
        &rig,
        &[
            (SECONDS_ALARM, 1),
            (MINUTES_ALARM, 0),
            (HOURS_ALARM, 0x12),
            (REGISTER_B, 0x20),
        ],
    );
    rig.chipset.clock.advance(2000 * MS);
    assert_eq!(
        [MONTH, DAY, WEEKDAY, HOURS, SECONDS].map(|index| cmos(&rig, index)),
        [2, 0x29, 5, 0x12, 0],
        "a Thursday"
    );
    assert!(rig.vectors().is_empty());
    let rig = rig.reborn();
    rig.chipset.clock.advance(1000 * MS);
    assert_eq!(rig.vectors(), [0x38]);
    assert_eq!(cmos(&rig, REGISTER_C) & 0xa0, 0xa0);
    assert_eq!(cmos(&rig, REGISTER_C), 0);
}

#[test]
fn the_rtcs_periodic_interrupt_runs_at_1024_hz() {
    let rig = Rig::new();
    rig.route(8, 0x38);
    set_cmos(&rig, &[(REGISTER_B, 0x42)]);
    for _ in 0..10_000 {
        rig.chipset.clock.advance(MS / 10);
        cmos(&rig, REGISTER_C);
    }
    assert_eq!(rig.vectors().len(), 1024);
}

#[test]
fn serial_input_waits_for_rts_and_survives_a_restore() {
    let rig = Rig::new();
    rig.route(4, 0x34);
    rig.outb(&[(UART_MCR, 0x09), (UART_IER, 1)]);
    assert_eq!(rig.chipset.serial.offer_input(b"ab"), 2);
    rig.chipset.serial.send_break();
    rig.outb(&[(UART_IIR_FCR, 0x07)]);
    assert_eq!(rig.inb(UART_LSR), 0x60);
    assert_eq!(rig.inb(UART_DATA), 0);
    assert!(rig.vectors().is_empty());
    rig.outb(&[(UART_MCR, 0x0b)]);
    assert_eq!(rig.vectors(), [0x34]);
    assert_eq!(rig.inb(UART_IIR_FCR), 0xc4);
    assert_eq!(rig.inb(UART_DATA), b'a');
    let rig = rig.reborn();
    assert_eq!(
        [
            UART_LSR,
            UART_DATA,
            UART_LSR,
            UART_DATA,
            UART_LSR,
            UART_IIR_FCR
        ]
        .map(|port| rig.inb(port)),
        [0x61, b'b', 0x71, 0, 0x60, 0xc1]
    );
}

#[test]
fn the_transmitter_is_busy_while_the_host_takes_nothing() {
    let rig = Rig::new();
    rig.route(4, 0x34);
    rig.outputs.serial_full.store(true, SeqCst);
    rig.outb(&[(UART_IER, 2), (UART_DATA, b'x')]);
    rig.chipset.clock.advance(100 * MS);
    assert_eq!(rig.inb(UART_LSR), 0);
    assert!(rig.vectors().is_empty());
    rig.outputs.serial_full.store(false, SeqCst);
    rig.chipset.clock.advance(100 * MS);
    assert_eq!(rig.vectors(), [0x34]);
    assert_eq!(rig.inb(UART_IIR_FCR), 2);
    assert_eq!(rig.inb(UART_IIR_FCR), 1);
    assert_eq!(*rig.outputs.serial.lock(), b"x");
}

#[test]
fn each_way_to_reset_or_power_off_is_heard() {
    for (port, size, value, event) in [
        (KEYBOARD_COMMAND, 1, 0xfe, Some(PowerEvent::Reset)),
        (KEYBOARD_COMMAND, 1, 0xff, None),
        (RESET_CONTROL, 1, 0x06, Some(PowerEvent::Reset)),
        (RESET_CONTROL, 1, 0x02, None),
        (PORT_A, 1, 0x03, Some(PowerEvent::Reset)),
        (PORT_A, 1, 0x02, None),
        (PM1_CONTROL, 2, 0x2000, Some(PowerEvent::Off)),
        (PM1_CONTROL, 2, 0x0001, None),
        (DEBUG_EXIT, 4, 0x1234, Some(PowerEvent::DebugExit(0x1234))),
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
    rig.outb(&[(GPE0_ENABLE, 1)]);
    let twin = rig.reborn();
    let id = |rig: &Rig| rig.read(vmm_x86::acpi::GENERATION_ID, 8);
    assert_eq!(id(&twin), id(&rig));
    twin.chipset.new_generation().unwrap();
    assert_ne!(id(&twin), id(&rig));
    assert_eq!(twin.vectors(), [0x39]);
    assert_eq!(twin.inb(GPE0_STATUS), 1);
    twin.outb(&[(GPE0_STATUS, 1)]);
    twin.chipset.interrupts.end_of_interrupt(0x39);
    assert!(twin.vectors().is_empty());
    assert_eq!(twin.inb(GPE0_ENABLE), 1);
}

#[test]
fn fw_cfg_lists_and_serves_files() {
    let rig = Rig::new();
    rig.chipset.fw_cfg.add_file("opt/a", b"hello".into());
    let item = |key, size| {
        rig.port_out(FW_CFG_SELECTOR, 2, key);
        (0..size).map(|_| rig.inb(FW_CFG_DATA)).collect::<Vec<_>>()
    };
    assert_eq!(item(0, 4), b"QEMU");
    assert_eq!(item(5, 2), [2, 0]);
    let directory = item(0x19, 4 + 2 * 64);
    assert_eq!(&directory[..4], &[0, 0, 0, 2][..]);
    assert_eq!(&directory[68..82], &b"\0\0\0\x05\0\x21\0\0opt/a\0"[..]);
    assert_eq!(item(0x21, 6), b"hello\0");
}
