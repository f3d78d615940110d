//! Opens the host's side of each device, before there is a machine to attach it to.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use vmm_firecracker::metadata::Endpoint;
use vmm_firecracker::types::{self, CacheType, Drive, NetworkInterface, RateLimiter, TokenBucket};
use vmm_usernet::{GUEST_MAC, MTU, UserNet};
use vmm_virtio::{
    Limits, Rate, block::Block, block::BlockOptions, net::Interceptor, net::Net, net::NetOptions,
    vsock::Vsock,
};

use crate::Error;
use crate::config::{Metadata, UserNetConfig};
use vmm_virtio::{
    image::{Image, OpenError},
    net::Tap,
    pmem::PmemFile,
    vsock::Listener,
};

/// The API's limits as the devices take them.
pub fn limits(limiter: Option<RateLimiter>) -> Limits {
    let rate = |bucket: TokenBucket| Rate {
        size: bucket.size,
        one_time_burst: bucket.one_time_burst.unwrap_or(0),
        refill_time_ms: bucket.refill_time,
    };
    let RateLimiter { bandwidth, ops } = limiter.unwrap_or_default();
    Limits {
        bandwidth: bandwidth.map(rate),
        ops: ops.map(rate),
    }
}

pub fn block(drive: &Drive, lock: bool) -> Result<Block, Error> {
    let path = drive.path_on_host.as_deref().unwrap_or(Path::new(""));
    let options = BlockOptions {
        read_only: drive.is_read_only == Some(true),
        flush: drive.cache_type == CacheType::Writeback,
        serial: drive.drive_id.clone(),
        limits: limits(drive.rate_limiter),
    };
    let writable = !options.read_only;
    let image = Image::open(path, !writable).map_err(|error| match &error {
        OpenError::Io(cause)
            if writable
                && matches!(
                    cause.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
                ) =>
        {
            Error::file(
                "disk",
                path,
                format!("{error}; if the guest need not write to it, attach it read-only"),
            )
        }
        _ => Error::file("disk", path, error),
    })?;
    if lock {
        image
            .lock(!writable)
            .map_err(|error| Error::file("disk", path, error))?;
    }
    Ok(Block::new(image, options))
}

pub fn pmem(path: &Path, read_only: bool) -> Result<PmemFile, Error> {
    let image =
        Image::open(path, read_only).map_err(|error| Error::file("pmem file", path, error))?;
    PmemFile::new(image, read_only).map_err(|error| Error::file("pmem file", path, error))
}

struct MetadataLink(Endpoint);

impl Interceptor for MetadataLink {
    fn wants(&self, frame: &[u8]) -> bool {
        self.0.wants(frame)
    }

    fn receive(&mut self, frame: &[u8]) {
        self.0.receive(frame);
    }

    fn transmit(&mut self) -> Option<Vec<u8>> {
        self.0.transmit()
    }

    fn next_timeout(&mut self) -> Option<Duration> {
        self.0.next_timeout()
    }
}

pub fn net(interface: &NetworkInterface, metadata: Option<&Metadata>) -> Result<Net, Error> {
    let metadata = metadata.filter(|metadata| metadata.interfaces.contains(&interface.iface_id));
    let options = NetOptions {
        mac: interface.guest_mac.map(|mac| mac.0),
        mtu: interface.mtu,
        receive_limits: limits(interface.rx_rate_limiter),
        transmit_limits: limits(interface.tx_rate_limiter),
        interceptor: metadata
            .map(|metadata| Box::new(MetadataLink(Endpoint::new(metadata.service.clone()))) as _),
    };
    let name = &interface.host_dev_name;
    Tap::open(name)
        .and_then(|tap| Net::on_tap(tap, options))
        .map_err(|error| {
            let way_out = match error.kind() {
                ErrorKind::PermissionDenied => {
                    format!("; make it yours with `sudo ip tuntap add {name} mode tap user $USER`")
                }
                ErrorKind::ResourceBusy => "; another program has it open".into(),
                ErrorKind::InvalidInput => {
                    "; an interface of that name must be a TAP device with one queue".into()
                }
                _ => String::new(),
            };
            Error::file("TAP device", Path::new(name), format!("{error}{way_out}"))
        })
}

pub fn user_net(config: &UserNetConfig) -> Result<(UserNet, Net), Error> {
    let (network, socket) = UserNet::open(config)
        .and_then(|sockets| UserNet::start(sockets, &crate::confinement()))
        .map_err(|error| Error::Unavailable(error.to_string()))?;
    let options = NetOptions {
        mac: Some(GUEST_MAC),
        mtu: Some(MTU),
        ..NetOptions::default()
    };
    Ok((
        network,
        Net::on_socket(socket, options).map_err(Error::host("attach the user-mode network"))?,
    ))
}

pub fn vsock(config: &types::Vsock) -> Result<Vsock, Error> {
    let path = &config.uds_path;
    (!path.as_os_str().is_empty())
        .then(|| Listener::bind(path))
        .transpose()
        .and_then(|listener| Vsock::new(config.guest_cid, listener))
        .map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => Error::file(
                "vsock socket",
                path,
                "it exists already; remove it, or choose another path",
            ),
            _ => Error::file("vsock socket", path, error),
        })
}
