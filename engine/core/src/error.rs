//! The ways in which an engine fails.

use std::io;

/// Why an engine or a vCPU cannot go on.
///
/// When a run ends with any of these but [`Host`](Self::Host), the text gives the reason, and the
/// machine adds the mode, the registers and the instruction.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The host refused an operation.
    #[error("cannot {action}: {source}")]
    Host {
        /// What was tried, in words that can follow "cannot".
        action: &'static str,
        /// The host's answer.
        source: io::Error,
    },
    /// The guest ran into a physical address without memory, on the software engine.
    #[error("it fetched code from address {address:#x}, where there is no memory")]
    NoCode {
        /// The physical address.
        address: u64,
    },
    /// The instruction that KVM gave up on is at a physical address without memory.
    #[error("it fetched code from physical address {address:#x}, which has no memory")]
    NoCodeToRescue {
        /// The physical address.
        address: u64,
    },
    /// The instruction that KVM gave up on writes to the local APIC, which no ioctl can do for it.
    #[error("KVM's local APIC cannot be written with this instruction; use a 32-bit MOV")]
    RescuedApicWrite,
    /// Since Linux 6.13, KVM's helper thread counts against the limits of the process.
    #[error("KVM cannot start its helper thread; raise the limit on processes, or `pids.max`")]
    NoKvmThread,
    /// A VM entry failed.
    #[error("the processor refused to enter the guest, with code {reason:#x}")]
    EntryFailed {
        /// The processor's code for the failure.
        reason: u64,
    },
    /// An interrupt or an exception needs structures that are not in memory.
    #[error("KVM cannot deliver an event whose descriptor tables or stack are outside memory")]
    UndeliverableEvent,
    /// KVM reported an internal error that has no meaning for us.
    #[error("KVM met its internal error {number}")]
    Internal {
        /// KVM's `suberror`.
        number: u32,
    },
    /// KVM returned for a reason that we never ask for.
    #[error("KVM stopped the guest with the exit {exit}")]
    UnexpectedExit {
        /// The exit's name and fields.
        exit: String,
    },
    /// A snapshot needs a TSC rate that this host cannot give.
    #[error(
        "the guest's TSC runs at {guest_khz} kHz, and KVM cannot scale this host's {host_khz} kHz; \
         use --accel soft"
    )]
    TscRate {
        /// The rate that the guest expects.
        guest_khz: u32,
        /// The rate that the host has.
        host_khz: u32,
    },
    /// A debugger asked for more breakpoints than the debug registers hold.
    #[error("KVM has room for {limit} breakpoints in hardware or at unmapped addresses")]
    TooManyBreakpoints {
        /// How many there may be.
        limit: usize,
    },
    /// A vCPU's thread panicked.
    #[error("the monitor has a bug")]
    Panicked,
}

/// The vCPU has no such MSR, or the MSR does not take that value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the vCPU refuses that write to an MSR")]
pub struct MsrRefused;
