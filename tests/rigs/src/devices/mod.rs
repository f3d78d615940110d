//! A chipset and a virtio driver, to drive devices as a guest would.
#![allow(
    clippy::cast_possible_truncation,
    reason = "a guest writes small numbers into registers of many widths"
)]

pub mod driver;
pub mod rig;
