//! What a machine's devices ask of a Linux guest. The loader turns it into the kernel's parameters
//! and the built-in init's settings.

use std::net::{Ipv4Addr, Ipv6Addr};

use vmm_host::Filesystem;
use vmm_x86::acpi::VirtioMmio;

/// What a machine's devices ask of a Linux guest.
#[derive(Clone, Debug, Default)]
pub struct GuestNeeds {
    /// The names of the drivers as modules, such as `virtio_mmio`.
    pub drivers: Vec<&'static str>,
    /// The devices' places, if they are on MMIO.
    pub mmio_slots: Vec<VirtioMmio>,
    /// The device to mount as the root.
    pub root: Option<RootDevice>,
    /// The filesystems on all disks and pmem devices.
    pub filesystems: Vec<Filesystem>,
    /// The number of network interfaces.
    pub interfaces: usize,
    /// An interface to set up.
    pub network: Option<StaticNetwork>,
    /// The shares to mount.
    pub mounts: Vec<Mount>,
}

/// The device to mount as the root.
#[derive(Clone, Debug)]
pub struct RootDevice {
    /// Its name as `root=` takes it.
    pub name: String,
    /// Whether it is to be mounted read-only.
    pub read_only: bool,
    /// What it holds.
    pub filesystem: Filesystem,
}

/// An interface with fixed addresses.
#[derive(Clone, Debug)]
pub struct StaticNetwork {
    /// Its name in the guest.
    pub interface: String,
    /// The guest's address.
    pub address: Ipv4Addr,
    /// The network's mask.
    pub netmask: Ipv4Addr,
    /// The default router.
    pub gateway: Ipv4Addr,
    /// The guest's IPv6 address.
    pub address_v6: Ipv6Addr,
    /// The length of that network's prefix.
    pub prefix_v6: u8,
    /// The default router for IPv6.
    pub gateway_v6: Ipv6Addr,
    /// The text of `/etc/resolv.conf`.
    pub resolver_file: String,
}

/// A share to mount.
#[derive(Clone, Debug)]
pub struct Mount {
    /// The device's tag.
    pub tag: String,
    /// Where it goes.
    pub mount_point: String,
    /// Whether it is to be mounted read-only.
    pub read_only: bool,
    /// Whether it is of a single file, which is `file` in the share's root.
    pub is_file: bool,
}
