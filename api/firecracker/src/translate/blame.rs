//! Names the field of a request that the machine's refusal is about.

use vmm_machine::UpdateError;
use vmm_machine::spec::{
    Bucket, InvalidBlock, InvalidDevice, InvalidDevices, InvalidHotplug, InvalidLimits,
    InvalidMetadata, InvalidNet, InvalidSpec,
};

use crate::Fault;

/// The refusal of a request that would make the spec invalid.
pub fn blame(error: InvalidSpec) -> Fault {
    match field(&error) {
        Some(field) => Fault::field(&field, error),
        None => Fault::new(error),
    }
}

/// The refusal of a change to a device. `refused` explains the device's own reasons.
pub fn blame_update<R>(error: UpdateError<R>, refused: impl FnOnce(R) -> Fault) -> Fault {
    match error {
        UpdateError::NoDevice => Fault::new("the machine has no such device"),
        UpdateError::Invalid(error) => blame(error),
        UpdateError::Refused(refusal) => refused(refusal),
    }
}

fn field(error: &InvalidSpec) -> Option<String> {
    let name = match error {
        InvalidSpec::CpuCount(_) | InvalidSpec::OddThreads => "vcpu_count",
        InvalidSpec::MemorySize(_)
        | InvalidSpec::MemoryFraction(_)
        | InvalidSpec::PartialHugePage => "mem_size_mib",
        InvalidSpec::CmdlineHasNul => "boot_args",
        InvalidSpec::ConsoleLimit(_) => "rate_limiter.refill_time",
        InvalidSpec::Metadata(InvalidMetadata::Address) => "ipv4_address",
        InvalidSpec::Metadata(_) => "network_interfaces",
        InvalidSpec::Devices(InvalidDevices::TooMany(_)) => return None,
        InvalidSpec::Devices(InvalidDevices::TwoRoots { .. }) => "is_root_device",
        InvalidSpec::Devices(InvalidDevices::Device(error)) => return device_field(error),
    };
    Some(name.into())
}

fn device_field(error: &InvalidDevice) -> Option<String> {
    let name = match error {
        InvalidDevice::BlockSpec(InvalidBlock::Limits(limits))
        | InvalidDevice::PmemSpec(limits)
        | InvalidDevice::EntropySpec(limits) => return limits_field("rate_limiter", limits),
        InvalidDevice::NetSpec(InvalidNet::ReceiveLimits(limits)) => {
            return limits_field("rx_rate_limiter", limits);
        }
        InvalidDevice::NetSpec(InvalidNet::TransmitLimits(limits)) => {
            return limits_field("tx_rate_limiter", limits);
        }
        InvalidDevice::BlockSpec(InvalidBlock::Partuuid) => "partuuid",
        InvalidDevice::BlockSpec(InvalidBlock::RootNotFirst) => "is_root_device",
        InvalidDevice::NetSpec(InvalidNet::SameMac { .. }) => "guest_mac",
        InvalidDevice::NetSpec(InvalidNet::SameTap { .. }) => "host_dev_name",
        InvalidDevice::NetSpec(InvalidNet::Mtu) => "mtu",
        InvalidDevice::VsockSpec(_) => "guest_cid",
        InvalidDevice::BalloonSpec(_) => "amount_mib",
        InvalidDevice::HotplugSpec(InvalidHotplug::Block) => "block_size_mib",
        InvalidDevice::HotplugSpec(InvalidHotplug::Slot { .. }) => "slot_size_mib",
        InvalidDevice::HotplugSpec(InvalidHotplug::Total { .. }) => "total_size_mib",
        // The API offers no such devices.
        InvalidDevice::UserNetSpec(_) | InvalidDevice::ShareSpec(_) => return None,
    };
    Some(name.into())
}

fn limits_field(limiter: &str, InvalidLimits(bucket): &InvalidLimits) -> Option<String> {
    let bucket = match bucket {
        Bucket::Bandwidth => "bandwidth",
        Bucket::Ops => "ops",
    };
    Some(format!("{limiter}.{bucket}.refill_time"))
}
