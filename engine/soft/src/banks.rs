//! The machine-check banks (SDM 17.3.2), which never report anything.
//!
//! There are as many as KVM has. Linux counts them at its boot and then polls them, so a guest that
//! has come from KVM would panic if one were missing. No snapshot holds their values.

use vmm_engine::MsrRefused;

pub const COUNT: usize = 32;
const MC0_CTL: u32 = 0x400;
/// Each has CTL, STATUS, ADDR and MISC.
const REGISTERS: usize = 4;
const CTL: usize = 0;
const STATUS: usize = 1;
/// The bits of CTL that kernels clear for errata of old processors.
const QUIRKS: u64 = 1 << 10 | 1;

pub struct Banks(Box<[u64; COUNT * REGISTERS]>);

/// The place of an MSR among the banks' registers, if it is one of them.
fn position(index: u32) -> Option<usize> {
    let position = index.checked_sub(MC0_CTL)? as usize;
    (position < COUNT * REGISTERS).then_some(position)
}

impl Banks {
    pub fn new() -> Self {
        Self(Box::new([0; _]))
    }

    pub fn has(index: u32) -> bool {
        position(index).is_some()
    }

    pub fn read(&self, index: u32) -> Option<u64> {
        Some(self.0[position(index)?])
    }

    pub fn write(&mut self, index: u32, value: u64) -> Result<(), MsrRefused> {
        let position = position(index).ok_or(MsrRefused)?;
        let is_valid = match position % REGISTERS {
            CTL => value == 0 || value | QUIRKS == u64::MAX,
            STATUS => value == 0,
            _ => true,
        };
        if !is_valid {
            return Err(MsrRefused);
        }
        self.0[position] = value;
        Ok(())
    }
}
