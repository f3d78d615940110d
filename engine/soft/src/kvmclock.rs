//! KVM's paravirtual clock (Linux's `Documentation/virt/kvm/x86/msr.rst`).
//!
//! The TSC is a linear function of the guest's clock, so one record holds until the guest writes the TSC.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::{SECOND, Tsc};

pub const WALL_CLOCK: u32 = 0x4b56_4d00;
pub const SYSTEM_TIME: u32 = 0x4b56_4d01;

const ENABLE: u64 = 1;
const TSC_STABLE: u8 = 1;

pub struct KvmClock {
    /// Nanoseconds are `(cycles << shift) * multiplier >> 32`.
    multiplier: u32,
    shift: i8,
    /// The time at which all vCPUs' records are exact. With one for all, they agree to the nanosecond ever after.
    anchor: AtomicU64,
}

impl KvmClock {
    pub fn new(tsc_khz: u32) -> Self {
        // The largest multiplier that fits. It errs low, so that the time never steps back when the anchor moves.
        let multiplier = |shift: i8| {
            u32::try_from((1_000_000u128 << (32 - shift)) / u128::from(tsc_khz.max(1)) - 1)
        };
        let (multiplier, shift) = (-16..=21)
            .find_map(|shift| Some((multiplier(shift).ok()?, shift)))
            .unwrap_or_default();
        Self {
            multiplier,
            shift,
            anchor: AtomicU64::new(0),
        }
    }

    pub fn set_anchor(&self, time: u64) {
        self.anchor.store(time, SeqCst);
    }

    /// Fills in the record that this value of [`SYSTEM_TIME`] names, if it names one.
    pub fn publish(&self, chipset: &Chipset, register: u64, tsc: Tsc) {
        if register & ENABLE != 0 {
            let time = self.anchor.load(SeqCst);
            let scale = [
                &self.multiplier.to_le_bytes()[..],
                &[self.shift.cast_unsigned(), TSC_STABLE, 0, 0],
            ]
            .concat();
            let record = [
                &[0; 4][..],
                &tsc.at(time).to_le_bytes(),
                &time.to_le_bytes(),
                &scale,
            ]
            .concat();
            write_versioned(chipset, register & !ENABLE, &record);
        }
    }

    /// Tells the guest the Unix time at which its clock read zero.
    pub fn publish_wall_clock(chipset: &Chipset, address: u64) {
        let origin = chipset.clock.wall_origin();
        write_versioned(
            chipset,
            address,
            &((origin % SECOND) << 32 | (origin / SECOND) & 0xffff_ffff).to_le_bytes(),
        );
    }
}

/// Writes a record after its version, which is odd meanwhile. One that is not in writable memory is not written.
fn write_versioned(chipset: &Chipset, address: u64, record: &[u8]) {
    let memory = chipset.memory.mmap();
    if vmm_memory::touches_read_only(memory, address, 4 + record.len() as u64) {
        return;
    }
    let Ok(version) = memory.read_obj::<u32>(GuestAddress(address)) else {
        return;
    };
    _ = memory.write_obj(version | 1, GuestAddress(address));
    _ = memory.write_slice(record, GuestAddress(address + 4));
    _ = memory.write_obj((version | 1).wrapping_add(1), GuestAddress(address));
}
