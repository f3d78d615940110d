//! KVM's paravirtual clock (Linux's `Documentation/virt/kvm/x86/msr.rst`).
//!
//! The TSC is a linear function of the guest's clock, so one record holds until the guest writes
//! the TSC.

use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::{SECOND, Tsc};
use zerocopy::{Immutable, IntoBytes};

const ENABLE: u64 = 1;
const TSC_STABLE: u8 = 1;
/// The guest clears it.
const GUEST_STOPPED: u8 = 2;
/// Each record begins with a version of 32 bits.
const VERSION_SIZE: u64 = 4;

/// `pvclock_vcpu_time_info`, after its version.
#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct TimeInfo {
    pad0: u32,
    tsc_timestamp: u64,
    system_time: u64,
    tsc_to_system_mul: u32,
    tsc_shift: i8,
    flags: u8,
    pad: [u8; 2],
}

/// `pvclock_wall_clock`, after its version.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct WallClock {
    sec: u32,
    nsec: u32,
}

pub struct KvmClock {
    /// Nanoseconds are `(cycles << shift) * multiplier >> 32`.
    multiplier: u32,
    shift: i8,
    /// The time at which all vCPUs' records are exact. With one for all, they agree to the
    /// nanosecond ever after.
    anchor: AtomicU64,
}

impl KvmClock {
    pub fn new(tsc_khz: u32) -> Self {
        // The largest multiplier that fits. It errs low, so that the time never steps back when the
        // anchor moves.
        let multiplier = |shift: i8| {
            let nanoseconds_per_millisecond = 1_000_000u128 << (32 - shift);
            u32::try_from(nanoseconds_per_millisecond / u128::from(tsc_khz.max(1)) - 1)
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

    /// Fills in the record that this value of `MSR_KVM_SYSTEM_TIME_NEW` names, if it names one.
    pub fn publish(&self, chipset: &Chipset, register: u64, tsc: Tsc) {
        if register & ENABLE == 0 {
            return;
        }
        let time = self.anchor.load(SeqCst);
        let record = TimeInfo {
            pad0: 0,
            tsc_timestamp: tsc.at(time),
            system_time: time,
            tsc_to_system_mul: self.multiplier,
            tsc_shift: self.shift,
            flags: TSC_STABLE,
            pad: [0; 2],
        };
        write_versioned(chipset, register & !ENABLE, record.as_bytes());
    }

    /// Tells a guest that stands still that it has been paused, so that its watchdogs do not take a
    /// jump in time for a hang.
    pub fn note_pause(chipset: &Chipset, register: u64) {
        let offset = VERSION_SIZE + offset_of!(TimeInfo, flags) as u64;
        let address = (register & !ENABLE).wrapping_add(offset);
        let memory = chipset.memory.mmap();
        if register & ENABLE != 0 && !vmm_memory::touches_read_only(memory, address, 1) {
            _ = memory.write_obj(TSC_STABLE | GUEST_STOPPED, GuestAddress(address));
        }
    }

    /// Tells the guest the Unix time at which its clock read zero.
    pub fn publish_wall_clock(chipset: &Chipset, address: u64) {
        let origin = chipset.clock.wall_origin();
        let low_half = |value: u64| (value & 0xffff_ffff) as u32;
        let record = WallClock {
            sec: low_half(origin / SECOND),
            nsec: low_half(origin % SECOND),
        };
        write_versioned(chipset, address, record.as_bytes());
    }
}

/// Writes a record after its version, which is odd meanwhile. One that is not in writable memory is
/// not written.
fn write_versioned(chipset: &Chipset, address: u64, record: &[u8]) {
    let memory = chipset.memory.mmap();
    if vmm_memory::touches_read_only(memory, address, VERSION_SIZE + record.len() as u64) {
        return;
    }
    let Ok(version) = memory.read_obj::<u32>(GuestAddress(address)) else {
        return;
    };
    let odd = version | 1;
    _ = memory.write_obj(odd, GuestAddress(address));
    _ = memory.write_slice(record, GuestAddress(address + VERSION_SIZE));
    _ = memory.write_obj(odd.wrapping_add(1), GuestAddress(address));
}
