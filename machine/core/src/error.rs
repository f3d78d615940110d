//! Why a machine could not be built or driven.
#![allow(missing_docs, reason = "the messages say it")]

use vm_memory::GuestMemoryError;
use vmm_chipset::bus::Overlap;
use vmm_engine_kvm::Unusable;
use vmm_host::{Failure, FileError, HostError};
use vmm_virtio::{OpenError, SyncError};
use vmm_x86::cpuid::MissingFeatures;

use crate::spec::InvalidSpec;
use crate::state::StateError;

/// Why a machine could not be built or driven.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Spec(#[from] InvalidSpec),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Host(#[from] HostError),
    #[error(transparent)]
    Boot(#[from] vmm_boot::Error),
    #[error(transparent)]
    Device(#[from] OpenError),
    #[error(transparent)]
    Bus(#[from] vmm_virtio::Error),
    #[error(transparent)]
    Sync(#[from] SyncError),
    #[error(transparent)]
    Memory(#[from] vmm_memory::Error),
    #[error(transparent)]
    Engine(#[from] vmm_engine::Error),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    CpuModel(#[from] MissingFeatures),
    #[error(transparent)]
    BootTimer(Overlap),
    #[error("{0}; or use --accel soft")]
    NoKvm(#[source] Unusable),
    #[error("the machine was given other boot files than its description names")]
    WrongBootFiles,
    #[error(
        "the guest's memory ends at {end_gib} GiB, which takes {needed} address bits, and its \
         processor has {present}; give less RAM, pmem or hot-plugged memory"
    )]
    AddressWidth {
        end_gib: u64,
        needed: u32,
        present: u32,
    },
    #[error(
        "the CPU template {name} needs {missing}, which this host lacks; choose another, or use \
         --accel soft"
    )]
    Preset { name: &'static str, missing: String },
    #[error("the CPU template needs KVM's capability {0}, which this engine lacks")]
    TemplateCapability(u32),
    #[error(
        "the CPU template changes CPUID leaf {leaf:#x}, subleaf {subleaf:#x}, which the vCPUs lack"
    )]
    TemplateLeaf { leaf: u32, subleaf: u32 },
    #[error("the CPU template changes MSR {index:#x}, {problem}")]
    TemplateMsr { index: u32, problem: MsrProblem },
    #[error("cannot place {what} in the guest's memory: {source}")]
    Placement {
        what: &'static str,
        source: GuestMemoryError,
    },
    #[error(
        "the snapshot's guest needs {0}, which this engine lacks here; guests that are to move \
         should boot with --cpu x86-64-v2 or x86-64-v3"
    )]
    Shortfall(String),
    #[error("the description has another number of vCPUs than the saved machine")]
    WrongVcpuCount,
    #[error("a memory file cannot be mapped in 2M pages; use the Uffd back end")]
    HugePagesFromFile,
    #[error("a running machine cannot be saved; pause it first")]
    Running,
    #[error("the machine has ended; start another")]
    Ended,
    #[error("the guest does not read its keyboard")]
    KeyboardUnread,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Boot(error) => error.into(),
            Error::File(error) | Error::Device(OpenError::File(error)) => Self::File(error),
            Error::Host(error) | Error::Device(OpenError::Host(error)) => Self::Host(error),
            Error::Engine(vmm_engine::Error::Host { action, source }) => {
                Self::Host(HostError { action, source })
            }
            Error::Bus(vmm_virtio::Error::Host(source)) => Self::Host(HostError {
                action: "start a virtio device",
                source,
            }),
            Error::Spec(_)
            | Error::Bus(_)
            | Error::Device(OpenError::NoRoom(_) | OpenError::NotOpen(_))
            | Error::WrongBootFiles
            | Error::WrongVcpuCount
            | Error::AddressWidth { .. }
            | Error::TemplateLeaf { .. }
            | Error::TemplateMsr { .. }
            | Error::Placement { .. }
            | Error::BootTimer(_)
            | Error::HugePagesFromFile => Self::request(error),
            Error::Device(OpenError::UserNet(_))
            | Error::Sync(_)
            | Error::Memory(_)
            | Error::Engine(_)
            | Error::State(_)
            | Error::CpuModel(_)
            | Error::NoKvm(_)
            | Error::Preset { .. }
            | Error::TemplateCapability(_)
            | Error::Shortfall(_)
            | Error::Running
            | Error::Ended
            | Error::KeyboardUnread => Self::unavailable(error),
        }
    }
}

/// Why a CPU template cannot change an MSR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MsrProblem {
    #[error("which the vCPUs lack")]
    Missing,
    #[error("which refuses that value")]
    Refused,
}
