//! KVM's ioctls, by the job that needs them. Those that build a machine are in no list: it is built
//! before the thread that drives it is confined.

use libc::Ioctl;

// From `linux/kvm.h`. The size is a part of the number, and alone tells KVM_SIGNAL_MSI from
// KVM_SET_XSAVE.
const KVM_CHECK_EXTENSION: Ioctl = 0x0000_ae03;
const KVM_GET_DIRTY_LOG: Ioctl = 0x4010_ae42;
const KVM_SET_GSI_ROUTING: Ioctl = 0x4008_ae6a;
const KVM_IOEVENTFD: Ioctl = 0x4040_ae79;
const KVM_SET_CLOCK: Ioctl = 0x4030_ae7b;
const KVM_GET_CLOCK: Ioctl = 0x8030_ae7c;
const KVM_RUN: Ioctl = 0x0000_ae80;
const KVM_GET_REGS: Ioctl = 0x8090_ae81;
const KVM_SET_REGS: Ioctl = 0x4090_ae82;
const KVM_GET_SREGS: Ioctl = 0x8138_ae83;
const KVM_SET_SREGS: Ioctl = 0x4138_ae84;
const KVM_GET_MSRS: Ioctl = 0xc008_ae88;
const KVM_SET_MSRS: Ioctl = 0x4008_ae89;
const KVM_GET_LAPIC: Ioctl = 0x8400_ae8e;
const KVM_GET_MP_STATE: Ioctl = 0x8004_ae98;
const KVM_SET_MP_STATE: Ioctl = 0x4004_ae99;
const KVM_SET_GUEST_DEBUG: Ioctl = 0x4048_ae9b;
const KVM_GET_VCPU_EVENTS: Ioctl = 0x8040_ae9f;
const KVM_SET_VCPU_EVENTS: Ioctl = 0x4040_aea0;
const KVM_GET_DEBUGREGS: Ioctl = 0x8080_aea1;
const KVM_SET_DEBUGREGS: Ioctl = 0x4080_aea2;
const KVM_GET_XSAVE: Ioctl = 0x9000_aea4;
const KVM_SET_XSAVE: Ioctl = 0x5000_aea5;
const KVM_SIGNAL_MSI: Ioctl = 0x4020_aea5;
const KVM_GET_XCRS: Ioctl = 0x8188_aea6;
const KVM_SET_XCRS: Ioctl = 0x4188_aea7;
const KVM_KVMCLOCK_CTRL: Ioctl = 0x0000_aead;
const KVM_GET_SREGS2: Ioctl = 0x8140_aecc;
const KVM_SET_DEVICE_ATTR: Ioctl = 0x4018_aee1;
const KVM_GET_DEVICE_ATTR: Ioctl = 0x4018_aee2;

/// Sending an interrupt to the local APICs.
pub const INTERRUPTING: &[Ioctl] = &[KVM_SIGNAL_MSI];

/// Entering the guest, and serving what it does to the I/O APIC, the PICs and PCI's BARs.
pub const RUNNING: &[Ioctl] = &[
    KVM_RUN,
    KVM_SET_GSI_ROUTING,
    KVM_IOEVENTFD,
    KVM_GET_LAPIC,
    KVM_GET_MP_STATE,
    KVM_SET_MP_STATE,
    KVM_SET_GUEST_DEBUG,
];

/// Reading a vCPU's registers.
pub const READING: &[Ioctl] = &[
    KVM_GET_REGS,
    KVM_GET_SREGS,
    KVM_GET_SREGS2,
    KVM_GET_DEBUGREGS,
    KVM_GET_VCPU_EVENTS,
    KVM_GET_XCRS,
    KVM_GET_XSAVE,
    KVM_GET_MSRS,
];

/// Changing them, for a rescued instruction or a debugger.
pub const WRITING: &[Ioctl] = &[
    KVM_SET_REGS,
    KVM_SET_SREGS,
    KVM_SET_DEBUGREGS,
    KVM_SET_VCPU_EVENTS,
    KVM_SET_XCRS,
    KVM_SET_XSAVE,
    KVM_SET_MSRS,
];

/// Stopping and starting the guest's time.
pub const PAUSING: &[Ioctl] = &[
    KVM_GET_CLOCK,
    KVM_SET_CLOCK,
    KVM_KVMCLOCK_CTRL,
    KVM_GET_DEVICE_ATTR,
    KVM_SET_DEVICE_ATTR,
    KVM_SET_MSRS,
];

/// What a snapshot has beyond the registers.
pub const SAVING: &[Ioctl] = &[KVM_GET_MP_STATE, KVM_GET_LAPIC, KVM_GET_DIRTY_LOG];

/// Breakpoints and steps.
pub const DEBUGGING: &[Ioctl] = &[KVM_CHECK_EXTENSION, KVM_SET_GUEST_DEBUG];
