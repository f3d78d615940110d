//! Reads and writes a vCPU's model-specific registers.

use kvm_bindings::{Msrs, kvm_msr_entry};
use kvm_ioctls::VcpuFd;
use vmm_engine::MsrRefused;
use vmm_x86::msr;

/// The MSRs that a guest or a template can change and `CpuState` does not hold, apart from the TSC
/// and its deadline.
pub fn saved() -> Vec<u32> {
    let mut indexes = vec![msr::TSC_ADJUST, msr::MISC_ENABLE, msr::MTRR_DEF_TYPE];
    indexes.extend(msr::MTRR_VARIABLE);
    indexes.extend(msr::MTRR_FIXED.into_iter().flatten());
    indexes.extend([
        msr::SPEC_CTRL,
        msr::BIOS_SIGN_ID,
        msr::PLATFORM_INFO,
        msr::ARCH_CAPABILITIES,
        msr::TSX_CTRL,
        msr::MISC_FEATURES_ENABLES,
        msr::MCG_STATUS,
        msr::XSS,
        msr::AMD_HWCR,
        msr::AMD_VIRT_SPEC_CTRL,
        msr::AMD_DE_CFG,
        msr::KVM_WALL_CLOCK,
        msr::KVM_SYSTEM_TIME,
        msr::KVM_STEAL_TIME,
        msr::KVM_EOI_EN,
    ]);
    indexes
}

fn list(msrs: impl Iterator<Item = (u32, u64)>) -> Option<Msrs> {
    let entries: Vec<_> = msrs
        .map(|(index, data)| kvm_msr_entry {
            index,
            data,
            reserved: 0,
        })
        .collect();
    Msrs::from_entries(&entries).ok()
}

/// The values of those of these MSRs that the vCPU has.
pub fn read_all(fd: &VcpuFd, mut indexes: &[u32]) -> Vec<(u32, u64)> {
    let mut values = Vec::new();
    while !indexes.is_empty() {
        let Some(mut list) = list(indexes.iter().map(|&index| (index, 0))) else {
            break;
        };
        // KVM stops at the first one that it lacks.
        let count = fd.get_msrs(&mut list).unwrap_or(0);
        for entry in &list.as_slice()[..count] {
            values.push((entry.index, entry.data));
        }
        indexes = indexes.get(count + 1..).unwrap_or_default();
    }
    values
}

pub fn read(fd: &VcpuFd, index: u32) -> Option<u64> {
    read_all(fd, &[index]).first().map(|&(_, value)| value)
}

/// Writes MSRs in order. One that KVM refuses does not keep the later ones from being written.
pub fn write_all(fd: &VcpuFd, mut msrs: &[(u32, u64)]) -> Result<(), MsrRefused> {
    let mut result = Ok(());
    while !msrs.is_empty() {
        let count = match list(msrs.iter().copied()) {
            Some(list) => fd.set_msrs(&list).unwrap_or(0),
            None => 0,
        };
        if count != msrs.len() {
            result = Err(MsrRefused);
        }
        msrs = msrs.get(count + 1..).unwrap_or_default();
    }
    result
}

pub fn write(fd: &VcpuFd, index: u32, value: u64) -> Result<(), MsrRefused> {
    write_all(fd, &[(index, value)])
}
