//! Storage, networking and the small devices.

use std::fmt;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::str::FromStr;

use super::ParseError;

objects! {
    /// A rate. A `size` or `refill_time` of zero means no limit.
    #[derive(Copy)]
    pub struct TokenBucket {
        /// The tokens that the bucket holds.
        pub size: u64,
        /// Tokens that are there at the start, beyond `size`, and never come back.
        pub one_time_burst: Option<u64>,
        /// The milliseconds that an empty bucket takes to fill.
        pub refill_time: u64,
    }

    /// Limits on a device. In an update, a bucket that is left out stays as it is.
    #[derive(Copy, Default)]
    pub struct RateLimiter {
        /// A token is a byte.
        pub bandwidth: Option<TokenBucket>,
        /// A token is a request or a frame.
        pub ops: Option<TokenBucket>,
    }

    /// A virtio block device.
    pub struct Drive {
        /// The name in the path.
        pub drive_id: String,
        /// The partition to mount, if this is the root device.
        pub partuuid: Option<String>,
        /// Whether the kernel mounts it as its root. It is then the first disk.
        pub is_root_device: bool,
        /// Whether the guest can flush.
        #[serde(default)]
        pub cache_type: CacheType,
        /// Whether writes are refused. The default is false.
        pub is_read_only: Option<bool>,
        /// The image file or block device. Required.
        pub path_on_host: Option<PathBuf>,
        /// Limits on reads and writes together.
        pub rate_limiter: Option<RateLimiter>,
        /// Either way, requests run on the drive's own thread.
        pub io_engine: Option<IoEngine>,
        /// Refused: vhost-user drives are not offered.
        pub socket: Option<PathBuf>,
    }

    /// Changes to a drive of a running machine, at least one.
    pub struct PartialDrive {
        /// The name in the path.
        pub drive_id: String,
        /// The image to use from now on. Naming the same one again tells the guest of its new size.
        pub path_on_host: Option<PathBuf>,
        /// New limits.
        pub rate_limiter: Option<RateLimiter>,
    }

    /// A virtio-pmem device: a file mapped into the guest's physical memory.
    pub struct Pmem {
        /// The name in the path.
        pub id: String,
        /// The file.
        pub path_on_host: PathBuf,
        /// Whether the kernel mounts it as its root.
        #[serde(default)]
        pub root_device: bool,
        /// Whether the file is kept from writes.
        #[serde(default)]
        pub read_only: bool,
        /// Limits on flushes.
        pub rate_limiter: Option<RateLimiter>,
    }

    /// Changes to a pmem device of a running machine.
    pub struct PartialPmem {
        /// The name in the path.
        pub id: String,
        /// New limits.
        pub rate_limiter: Option<RateLimiter>,
    }

    /// A virtio network device.
    pub struct NetworkInterface {
        /// The name in the path.
        pub iface_id: String,
        /// The TAP device.
        pub host_dev_name: String,
        /// Six hexadecimal bytes between colons. Without it, the guest chooses.
        pub guest_mac: Option<MacAddress>,
        /// The MTU to tell the guest, at least 68.
        #[cfg_attr(test, schemars(range(min = 68)))]
        pub mtu: Option<u16>,
        /// Limits on what the guest receives.
        pub rx_rate_limiter: Option<RateLimiter>,
        /// Limits on what the guest sends.
        pub tx_rate_limiter: Option<RateLimiter>,
    }

    /// Changes to a network device of a running machine.
    pub struct PartialNetworkInterface {
        /// The name in the path.
        pub iface_id: String,
        /// New limits on what the guest receives.
        pub rx_rate_limiter: Option<RateLimiter>,
        /// New limits on what the guest sends.
        pub tx_rate_limiter: Option<RateLimiter>,
    }

    /// How the guest reaches the metadata service.
    pub struct MmdsConfig {
        /// The protocol.
        #[serde(default)]
        pub version: MmdsVersion,
        /// The `iface_id` of each device that leads to the service, at least one.
        pub network_interfaces: Vec<String>,
        /// The service's link-local address. The default is 169.254.169.254.
        pub ipv4_address: Option<Ipv4Addr>,
        /// Whether answers are plain text whatever the guest accepts, as on EC2.
        #[serde(default)]
        pub imds_compat: bool,
    }

    /// The virtio socket device.
    pub struct Vsock {
        /// Deprecated, and without meaning.
        #[serde(default, skip_serializing)]
        pub vsock_id: Option<String>,
        /// The guest's address, at least 3.
        #[cfg_attr(test, schemars(range(min = 3)))]
        pub guest_cid: u32,
        #[doc = " The Unix socket to create for connections to the guest. Those from the guest go \
                  to `uds_path_PORT`."]
        pub uds_path: PathBuf,
    }

    /// The virtio entropy device.
    pub struct EntropyDevice {
        /// Limits on requests.
        pub rate_limiter: Option<RateLimiter>,
    }

    /// The serial console.
    #[derive(Default)]
    pub struct SerialDevice {
        /// A file or FIFO for the guest's output, in place of standard output.
        pub serial_out_path: Option<PathBuf>,
        /// A limit on that output, in bytes. What exceeds it is dropped.
        pub rate_limiter: Option<TokenBucket>,
    }
}

choices! {
    /// `Writeback` offers the guest a flush, which reaches the host's disk. `Unsafe` offers none.
    #[derive(Default)]
    pub enum CacheType {
        #[default]
        Unsafe,
        Writeback,
    }

    /// Firecracker's two ways of doing block I/O.
    pub enum IoEngine { Sync, Async }

    /// Version 2 requires a session token with each request.
    #[derive(Default)]
    pub enum MmdsVersion {
        #[default]
        V1,
        V2,
    }
}

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MacAddress(pub [u8; 6]);

impl FromStr for MacAddress {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bytes: Option<Vec<_>> = text.split(':').map(hex_byte).collect();
        match bytes.and_then(|bytes| bytes.try_into().ok()) {
            Some(address) => Ok(Self(address)),
            None => Err(ParseError::MacAddress { text: text.into() }),
        }
    }
}

/// The value of exactly two hexadecimal digits.
fn hex_byte(digits: &str) -> Option<u8> {
    if digits.len() != 2 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    u8::from_str_radix(digits, 16).ok()
}

impl fmt::Display for MacAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

textual!(MacAddress);
