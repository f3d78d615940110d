//! Numbers of model-specific registers (SDM vol. 4).
#![allow(
    missing_docs,
    reason = "each constant bears its name in the SDM, less the IA32_ prefix"
)]

use std::ops::RangeInclusive;

pub const TSC: u32 = 0x10;
pub const PLATFORM_ID: u32 = 0x17;
pub const APIC_BASE: u32 = 0x1b;
pub const FEATURE_CONTROL: u32 = 0x3a;
pub const TSC_ADJUST: u32 = 0x3b;
pub const SPEC_CTRL: u32 = 0x48;
pub const BIOS_SIGN_ID: u32 = 0x8b;
pub const PLATFORM_INFO: u32 = 0xce;
pub const MTRR_CAP: u32 = 0xfe;
pub const ARCH_CAPABILITIES: u32 = 0x10a;
pub const TSX_CTRL: u32 = 0x122;
pub const MISC_FEATURES_ENABLES: u32 = 0x140;
pub const SYSENTER_CS: u32 = 0x174;
pub const SYSENTER_ESP: u32 = 0x175;
pub const SYSENTER_EIP: u32 = 0x176;
pub const MCG_CAP: u32 = 0x179;
pub const MCG_STATUS: u32 = 0x17a;
pub const MISC_ENABLE: u32 = 0x1a0;
/// Eight pairs of a base and a mask.
pub const MTRR_VARIABLE: RangeInclusive<u32> = 0x200..=0x20f;
/// Those for ranges of 64, 16 and 4 KiB.
pub const MTRR_FIXED: [RangeInclusive<u32>; 3] = [0x250..=0x250, 0x258..=0x259, 0x268..=0x26f];
pub const PAT: u32 = 0x277;
pub const MTRR_DEF_TYPE: u32 = 0x2ff;
pub const TSC_DEADLINE: u32 = 0x6e0;
pub const XSS: u32 = 0xda0;
pub const EFER: u32 = 0xc000_0080;
pub const STAR: u32 = 0xc000_0081;
pub const LSTAR: u32 = 0xc000_0082;
pub const CSTAR: u32 = 0xc000_0083;
pub const FMASK: u32 = 0xc000_0084;
pub const FS_BASE: u32 = 0xc000_0100;
pub const GS_BASE: u32 = 0xc000_0101;
pub const KERNEL_GS_BASE: u32 = 0xc000_0102;
pub const TSC_AUX: u32 = 0xc000_0103;

// AMD's own.
pub const AMD_PERFORMANCE: RangeInclusive<u32> = 0xc001_0000..=0xc001_0007;
pub const AMD_SYSCFG: u32 = 0xc001_0010;
pub const AMD_HWCR: u32 = 0xc001_0015;
pub const AMD_NB_CFG: u32 = 0xc001_001f;
pub const AMD_INTERRUPT_PENDING: u32 = 0xc001_0055;
pub const AMD_TSEG: RangeInclusive<u32> = 0xc001_0112..=0xc001_0113;
pub const AMD_VIRT_SPEC_CTRL: u32 = 0xc001_011f;
pub const AMD_DE_CFG: u32 = 0xc001_1029;

// KVM's own (Linux's `Documentation/virt/kvm/x86/msr.rst`).
pub const KVM_WALL_CLOCK: u32 = 0x4b56_4d00;
pub const KVM_SYSTEM_TIME: u32 = 0x4b56_4d01;
pub const KVM_STEAL_TIME: u32 = 0x4b56_4d03;
pub const KVM_EOI_EN: u32 = 0x4b56_4d04;

/// The value of IA32_PAT after a reset.
pub const PAT_RESET: u64 = 0x0007_0406_0007_0406;
