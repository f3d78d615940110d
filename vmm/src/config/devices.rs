//! The description of a machine's virtio devices, in the API's own types.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vmm_firecracker::metadata::Service;
use vmm_firecracker::types::{
    Balloon, CacheType, Drive, EntropyDevice, MacAddress, MemoryHotplugConfig, NetworkInterface,
    Pmem, Vsock,
};
pub use vmm_usernet::Config as UserNetConfig;

use crate::Error;

/// The first address that is neither the hypervisor's nor the host's.
const FIRST_GUEST_CID: u32 = 3;

/// The metadata service, and the way to it.
#[derive(Clone)]
pub struct Metadata {
    /// The service.
    pub service: Arc<Service>,
    /// The IDs of the network interfaces on which it answers.
    pub interfaces: Vec<String>,
}

impl fmt::Debug for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metadata")
            .field("interfaces", &self.interfaces)
            .finish_non_exhaustive()
    }
}

impl PartialEq for Metadata {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.service, &other.service) && self.interfaces == other.interfaces
    }
}

/// A directory of the host that the guest mounts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShareConfig {
    /// The host's directory.
    pub directory: PathBuf,
    /// Where the built-in init mounts it. Other guests mount the tags `share0`, `share1` and so on.
    pub mount_point: String,
    /// Whether the guest may change it.
    pub writable: bool,
    /// The user and group that the monitor's own files have in the guest.
    pub owner: (u32, u32),
}

impl ShareConfig {
    fn new(directory: PathBuf, mount_point: &str, writable: bool) -> Option<Self> {
        let valid =
            !directory.as_os_str().is_empty() && mount_point.starts_with('/') && mount_point != "/";
        valid.then(|| Self {
            directory,
            mount_point: mount_point.into(),
            writable,
            owner: (0, 0),
        })
    }
}

impl FromStr for ShareConfig {
    type Err = &'static str;

    /// Reads `DIR:GUEST_DIR[:rw]`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (paths, writable) = text
            .strip_suffix(":rw")
            .map_or((text.strip_suffix(":ro").unwrap_or(text), false), |paths| {
                (paths, true)
            });
        let share = paths
            .rsplit_once(':')
            .and_then(|(host, guest)| Self::new(host.into(), guest, writable));
        share.ok_or(
            "write the host's directory, then an absolute path below the guest's root, such as src:/src or src:/src:rw",
        )
    }
}

/// A machine's virtio devices. The default is none. Its serialized form is that of snapshots.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DeviceConfig {
    /// Whether they are on PCI and not on MMIO. With firmware they always are.
    pub(crate) pci: bool,
    /// The disks. The guest finds the root disk first, then the others in order.
    pub(crate) drives: Vec<Drive>,
    /// Whether the disks' images are locked. The API's are not: a paused guest and its clone may have one image.
    #[serde(skip)]
    pub(crate) lock_drives: bool,
    /// The network interfaces.
    pub(crate) nets: Vec<NetworkInterface>,
    /// An interface after those, on a network made of the host's ordinary sockets.
    pub(crate) user_net: Option<UserNetConfig>,
    /// The metadata service.
    #[serde(skip)]
    pub(crate) metadata: Option<Metadata>,
    /// The socket device. With an empty path, it listens nowhere.
    pub(crate) vsock: Option<Vsock>,
    /// The entropy device.
    pub(crate) entropy: Option<EntropyDevice>,
    /// The balloon.
    pub(crate) balloon: Option<Balloon>,
    /// The files that are mapped as persistent memory.
    pub(crate) pmem: Vec<Pmem>,
    /// The shared directories.
    pub(crate) shares: Vec<ShareConfig>,
    /// Memory that can be plugged later.
    pub(crate) hotplug: Option<MemoryHotplugConfig>,
}

impl DeviceConfig {
    /// The number of devices.
    pub(crate) fn count(&self) -> usize {
        let Self {
            drives,
            nets,
            user_net,
            vsock,
            entropy,
            balloon,
            pmem,
            shares,
            hotplug,
            ..
        } = self;
        let single = [
            user_net.is_some(),
            vsock.is_some(),
            entropy.is_some(),
            balloon.is_some(),
            hotplug.is_some(),
        ];
        drives.len()
            + nets.len()
            + pmem.len()
            + shares.len()
            + single.into_iter().filter(|&present| present).count()
    }

    /// Adds a disk whose image is locked, and whose flushes reach the host's disk. The first is the root disk.
    pub fn add_disk(&mut self, path: impl Into<PathBuf>, read_only: bool) {
        self.lock_drives = true;
        self.drives.push(Drive {
            drive_id: format!("disk{}", self.drives.len()),
            partuuid: None,
            is_root_device: self.drives.is_empty(),
            cache_type: CacheType::Writeback,
            is_read_only: Some(read_only),
            path_on_host: Some(path.into()),
            rate_limiter: None,
            io_engine: None,
            socket: None,
        });
    }

    /// Adds a network interface on a TAP device. Its address follows from the device's name, so it lasts across boots.
    pub fn add_tap(&mut self, name: impl Into<String>) {
        let name = name.into();
        let hash = name.bytes().fold(0u64, |hash, byte| {
            hash.wrapping_mul(131).wrapping_add(byte.into())
        });
        let [a, b, c, d, e, ..] = hash.to_le_bytes();
        self.nets.push(NetworkInterface {
            iface_id: format!("eth{}", self.nets.len()),
            host_dev_name: name,
            guest_mac: Some(MacAddress([0x06, e, d, c, b, a])),
            mtu: None,
            rx_rate_limiter: None,
            tx_rate_limiter: None,
        });
    }

    /// Adds the socket device, with the guest at address 3.
    pub fn set_vsock(&mut self, path: impl Into<PathBuf>) {
        self.vsock = Some(Vsock {
            vsock_id: None,
            guest_cid: FIRST_GUEST_CID,
            uds_path: path.into(),
        });
    }

    /// Adds a directory of the host, which the built-in init mounts at an absolute path below the guest's root.
    pub fn add_share(
        &mut self,
        directory: impl Into<PathBuf>,
        mount_point: &str,
        writable: bool,
    ) -> Result<(), Error> {
        let invalid = || {
            let advice = "name a directory, and an absolute path below the guest's root";
            Error::Config(format!("cannot mount a share at {mount_point:?}; {advice}"))
        };
        self.shares
            .push(ShareConfig::new(directory.into(), mount_point, writable).ok_or_else(invalid)?);
        Ok(())
    }

    /// Adds the network that needs no privileges. The entries are written as for `--allow` and `--publish`.
    pub fn set_user_net(&mut self, allow: &[&str], publish: &[&str]) -> Result<(), Error> {
        fn parse<T: FromStr<Err: std::fmt::Display>>(
            verb: &str,
            entries: &[&str],
        ) -> Result<Vec<T>, Error> {
            let invalid =
                |entry, advice| Error::Config(format!("cannot {verb} {entry:?}; {advice}"));
            entries
                .iter()
                .map(|entry| entry.parse().map_err(|advice| invalid(entry, advice)))
                .collect()
        }
        let (allow, publish) = (parse("allow", allow)?, parse("publish", publish)?);
        self.user_net = Some(UserNetConfig {
            allow,
            publish,
            resolver: None,
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_library_takes_what_the_flags_take() {
        let mut devices = DeviceConfig::default();
        devices.add_share("a:b", "/src", true).unwrap();
        assert_eq!(
            devices.shares,
            ["a:b:/src:rw".parse::<ShareConfig>().unwrap()]
        );
        devices
            .set_user_net(&["127.0.0.1:5432"], &["8080:80"])
            .unwrap();
        let net = devices.user_net.as_ref().unwrap();
        assert_eq!(
            (
                net.allow.len(),
                net.publish[0].host.port(),
                net.publish[0].guest_port
            ),
            (1, 8080, 80)
        );

        let before = devices.clone();
        for (directory, mount_point) in [("src", "src"), ("src", "/"), ("", "/src")] {
            assert!(devices.add_share(directory, mount_point, false).is_err());
        }
        assert!(
            devices
                .set_user_net(&[], &["80"])
                .unwrap_err()
                .to_string()
                .starts_with("cannot publish \"80\"")
        );
        assert_eq!(devices, before);
    }
}
