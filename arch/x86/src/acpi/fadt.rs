//! The table of fixed hardware (ACPI 6.5, 5.2.9).

use acpi_tables::sdt::{GenericAddress, Sdt};

use super::tables::table;
use super::{RTC_CENTURY, irq, port};

const SIZE: u32 = 276;

// The offsets of the fields that are not zero.
pub const FIRMWARE_CTRL: usize = 36;
pub const DSDT: usize = 40;
const SCI_INT: usize = 46;
const PM1A_EVT_BLK: usize = 56;
const PM1A_CNT_BLK: usize = 64;
const PM_TMR_BLK: usize = 76;
const GPE0_BLK: usize = 80;
const PM1_EVT_LEN: usize = 88;
const PM1_CNT_LEN: usize = 89;
const PM_TMR_LEN: usize = 91;
const GPE0_BLK_LEN: usize = 92;
const P_LVL2_LAT: usize = 96;
const P_LVL3_LAT: usize = 98;
const CENTURY: usize = 108;
const IAPC_BOOT_ARCH: usize = 109;
const FLAGS: usize = 112;
const RESET_REG: usize = 116;
const RESET_VALUE: usize = 128;
pub const X_DSDT: usize = 140;

// The bits of IAPC_BOOT_ARCH.
const HAS_8042: u16 = 1 << 1;
const NO_VGA: u16 = 1 << 2;

// The bits of the flags.
const WBINVD: u32 = 1 << 0;
const C1_SUPPORTED: u32 = 1 << 2;
const NO_SLEEP_BUTTON: u32 = 1 << 5;
const NO_RTC_WAKE_STATUS: u32 = 1 << 6;
const RESET_REGISTER: u32 = 1 << 10;
const HEADLESS: u32 = 1 << 12;

const UNSUPPORTED_LATENCY: u16 = 0xfff;
/// What the reset control register takes for a reset of the processors and the system.
const HARD_RESET: u8 = 0x06;

/// There is no SMI command port, so the machine is always in ACPI mode.
pub fn build() -> Sdt {
    let flags =
        WBINVD | C1_SUPPORTED | NO_SLEEP_BUTTON | NO_RTC_WAKE_STATUS | RESET_REGISTER | HEADLESS;
    let reset_register = GenericAddress::io_port_address::<u8>(port::RESET_CONTROL);
    let mut fadt = table(b"FACP", SIZE, 6);
    fadt.write_u16(SCI_INT, irq::SCI.into());
    fadt.write_u32(PM1A_EVT_BLK, port::PM1_EVENT.into());
    fadt.write_u8(PM1_EVT_LEN, 4);
    fadt.write_u32(PM1A_CNT_BLK, port::PM1_CONTROL.into());
    fadt.write_u8(PM1_CNT_LEN, 2);
    fadt.write_u32(PM_TMR_BLK, port::PM_TIMER.into());
    fadt.write_u8(PM_TMR_LEN, 4);
    fadt.write_u32(GPE0_BLK, port::GPE0.into());
    fadt.write_u8(GPE0_BLK_LEN, 2);
    fadt.write_u16(P_LVL2_LAT, UNSUPPORTED_LATENCY);
    fadt.write_u16(P_LVL3_LAT, UNSUPPORTED_LATENCY);
    fadt.write_u8(CENTURY, RTC_CENTURY);
    fadt.write_u16(IAPC_BOOT_ARCH, HAS_8042 | NO_VGA);
    fadt.write_u32(FLAGS, flags);
    fadt.write(RESET_REG, reset_register);
    fadt.write_u8(RESET_VALUE, HARD_RESET);
    fadt
}
