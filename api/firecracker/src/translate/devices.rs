//! Each device's body, and the metadata service's.

use vmm_machine::spec::{
    BalloonSpec, BlockSpec, EntropySpec, HotplugSpec, Limits, MetadataSpec, NetSpec, PmemSpec,
    Rate, VsockSpec,
};

use crate::Fault;
use crate::types::{
    Balloon, CacheType, Drive, EntropyDevice, IoEngine, MacAddress, MemoryHotplugConfig,
    MmdsConfig, MmdsVersion, NetworkInterface, Pmem, RateLimiter, TokenBucket, Vsock,
};

/// A bucket as the machine takes it.
pub fn rate(bucket: TokenBucket) -> Rate {
    Rate {
        size: bucket.size,
        one_time_burst: bucket.one_time_burst.unwrap_or(0),
        refill_time_ms: bucket.refill_time,
    }
}

/// The buckets that a request gives.
pub fn limits(limiter: Option<RateLimiter>) -> Limits {
    let limiter = limiter.unwrap_or_default();
    Limits {
        bandwidth: limiter.bandwidth.map(rate),
        ops: limiter.ops.map(rate),
    }
}

/// Answers show only the buckets that limit anything.
fn limiter(limits: Limits) -> Option<RateLimiter> {
    let bucket = |rate: Rate| TokenBucket {
        size: rate.size,
        one_time_burst: Some(rate.one_time_burst).filter(|&burst| burst != 0),
        refill_time: rate.refill_time_ms,
    };
    let limits = limits.in_effect()?;
    Some(RateLimiter {
        bandwidth: limits.bandwidth.map(bucket),
        ops: limits.ops.map(bucket),
    })
}

impl TryFrom<Drive> for BlockSpec {
    type Error = Fault;

    fn try_from(drive: Drive) -> Result<Self, Fault> {
        if drive.socket.is_some() {
            let reason = "vhost-user drives are not offered; give path_on_host";
            return Err(Fault::field("socket", reason));
        }
        let Some(path) = drive.path_on_host else {
            return Err(Fault::field("path_on_host", "a drive needs one"));
        };
        Ok(Self {
            id: drive.drive_id,
            path,
            read_only: drive.is_read_only.unwrap_or(false),
            is_root: drive.is_root_device,
            partuuid: drive.partuuid,
            flush: drive.cache_type == CacheType::Writeback,
            prefers_async: drive.io_engine == Some(IoEngine::Async),
            // A paused guest and its clone may have one image.
            lock: false,
            limits: limits(drive.rate_limiter),
        })
    }
}

impl From<&BlockSpec> for Drive {
    fn from(spec: &BlockSpec) -> Self {
        let cache_type = match spec.flush {
            true => CacheType::Writeback,
            false => CacheType::Unsafe,
        };
        let io_engine = match spec.prefers_async {
            true => IoEngine::Async,
            false => IoEngine::Sync,
        };
        Self {
            drive_id: spec.id.clone(),
            partuuid: spec.partuuid.clone(),
            is_root_device: spec.is_root,
            cache_type,
            is_read_only: Some(spec.read_only),
            path_on_host: Some(spec.path.clone()),
            rate_limiter: limiter(spec.limits),
            io_engine: Some(io_engine),
            socket: None,
        }
    }
}

impl From<Pmem> for PmemSpec {
    fn from(pmem: Pmem) -> Self {
        Self {
            id: pmem.id,
            path: pmem.path_on_host,
            read_only: pmem.read_only,
            is_root: pmem.root_device,
            limits: limits(pmem.rate_limiter),
        }
    }
}

impl From<&PmemSpec> for Pmem {
    fn from(spec: &PmemSpec) -> Self {
        Self {
            id: spec.id.clone(),
            path_on_host: spec.path.clone(),
            root_device: spec.is_root,
            read_only: spec.read_only,
            rate_limiter: limiter(spec.limits),
        }
    }
}

impl From<NetworkInterface> for NetSpec {
    fn from(interface: NetworkInterface) -> Self {
        Self {
            id: interface.iface_id,
            tap: interface.host_dev_name,
            mac: interface.guest_mac.map(|mac| mac.0),
            mtu: interface.mtu,
            receive_limits: limits(interface.rx_rate_limiter),
            transmit_limits: limits(interface.tx_rate_limiter),
        }
    }
}

impl From<&NetSpec> for NetworkInterface {
    fn from(spec: &NetSpec) -> Self {
        Self {
            iface_id: spec.id.clone(),
            host_dev_name: spec.tap.clone(),
            guest_mac: spec.mac.map(MacAddress),
            mtu: spec.mtu,
            rx_rate_limiter: limiter(spec.receive_limits),
            tx_rate_limiter: limiter(spec.transmit_limits),
        }
    }
}

impl TryFrom<Vsock> for VsockSpec {
    type Error = Fault;

    fn try_from(vsock: Vsock) -> Result<Self, Fault> {
        if vsock.uds_path.as_os_str().is_empty() {
            return Err(Fault::field("uds_path", "name a socket to create"));
        }
        Ok(Self {
            guest_cid: vsock.guest_cid,
            socket: Some(vsock.uds_path),
        })
    }
}

impl From<&VsockSpec> for Vsock {
    fn from(spec: &VsockSpec) -> Self {
        Self {
            vsock_id: None,
            guest_cid: spec.guest_cid,
            uds_path: spec.socket.clone().unwrap_or_default(),
        }
    }
}

impl From<EntropyDevice> for EntropySpec {
    fn from(entropy: EntropyDevice) -> Self {
        Self {
            limits: limits(entropy.rate_limiter),
        }
    }
}

impl From<&EntropySpec> for EntropyDevice {
    fn from(spec: &EntropySpec) -> Self {
        Self {
            rate_limiter: limiter(spec.limits),
        }
    }
}

impl From<Balloon> for BalloonSpec {
    fn from(balloon: Balloon) -> Self {
        Self {
            size_mib: balloon.amount_mib,
            deflate_on_oom: balloon.deflate_on_oom,
            statistics_interval_s: balloon.stats_polling_interval_s,
            free_page_hinting: balloon.free_page_hinting,
            free_page_reporting: balloon.free_page_reporting,
        }
    }
}

impl From<&BalloonSpec> for Balloon {
    fn from(spec: &BalloonSpec) -> Self {
        Self {
            amount_mib: spec.size_mib,
            deflate_on_oom: spec.deflate_on_oom,
            stats_polling_interval_s: spec.statistics_interval_s,
            free_page_hinting: spec.free_page_hinting,
            free_page_reporting: spec.free_page_reporting,
        }
    }
}

impl From<MemoryHotplugConfig> for HotplugSpec {
    fn from(hotplug: MemoryHotplugConfig) -> Self {
        Self {
            total_mib: hotplug.total_size_mib,
            block_mib: hotplug.block_size_mib,
            slot_mib: hotplug.slot_size_mib,
        }
    }
}

impl From<&HotplugSpec> for MemoryHotplugConfig {
    fn from(spec: &HotplugSpec) -> Self {
        Self {
            total_size_mib: spec.total_mib,
            block_size_mib: spec.block_mib,
            slot_size_mib: spec.slot_mib,
        }
    }
}

impl From<MmdsConfig> for MetadataSpec {
    fn from(mmds: MmdsConfig) -> Self {
        Self {
            interfaces: mmds.network_interfaces,
            address: mmds.ipv4_address.unwrap_or(Self::DEFAULT_ADDRESS),
            needs_token: mmds.version == MmdsVersion::V2,
            always_text: mmds.imds_compat,
        }
    }
}

impl From<&MetadataSpec> for MmdsConfig {
    fn from(spec: &MetadataSpec) -> Self {
        Self {
            version: match spec.needs_token {
                true => MmdsVersion::V2,
                false => MmdsVersion::V1,
            },
            network_interfaces: spec.interfaces.clone(),
            ipv4_address: Some(spec.address),
            imds_compat: spec.always_text,
        }
    }
}
