//! The flags that add devices. They mean what the library's [`DeviceConfig`] does.

use std::path::PathBuf;

use clap::Args;
use vmm_host::Failure;
use vmm_machine::spec::{Allow, Devices, Publish, ShareSpec, UserNetSpec};

use crate::config::DeviceConfig;

/// A mistake in one of these flags.
#[derive(Debug, thiserror::Error)]
pub enum InvalidFlag {
    #[error("name a file, such as root.ext4 or data.img,ro")]
    Disk,
    #[error("write user or tap=NAME")]
    Net,
    #[error(
        "write the host's directory, then an absolute path below the guest's root, such as \
         src:/src or src:/src:rw"
    )]
    Share,
    #[error("--publish and --allow are settings of the user-mode network; add --net user")]
    NoUserNet,
}

#[derive(Clone)]
struct Disk {
    path: PathBuf,
    read_only: bool,
}

fn parse_disk(text: &str) -> Result<Disk, InvalidFlag> {
    let without_option = text.strip_suffix(",ro");
    let path = without_option.unwrap_or(text);
    if path.is_empty() {
        return Err(InvalidFlag::Disk);
    }
    Ok(Disk {
        path: path.into(),
        read_only: without_option.is_some(),
    })
}

#[derive(Clone, PartialEq)]
enum Network {
    User,
    Tap(String),
}

fn parse_net(text: &str) -> Result<Network, InvalidFlag> {
    if text == "user" {
        return Ok(Network::User);
    }
    let name = text.strip_prefix("tap=").ok_or(InvalidFlag::Net)?;
    Ok(Network::Tap(name.into()))
}

/// Reads `DIR:GUEST_DIR[:rw]`.
pub fn parse_share(text: &str) -> Result<ShareSpec, InvalidFlag> {
    let writable = text.ends_with(":rw");
    let without_mode = text.strip_suffix(":rw").or(text.strip_suffix(":ro"));
    let paths = without_mode.unwrap_or(text);
    let (directory, mount_point) = paths.rsplit_once(':').ok_or(InvalidFlag::Share)?;
    ShareSpec::new(directory.into(), mount_point, writable).map_err(|_| InvalidFlag::Share)
}

/// The flags that a plain boot and a sandboxed command have in common.
#[derive(Args)]
pub struct AccessArguments {
    /// A network: "user" needs no privileges, and "tap=NAME" is one of the host's TAP devices;
    /// may be repeated
    #[arg(long, value_name = "user|tap=NAME", value_parser = parse_net)]
    net: Vec<Network>,
    /// Makes a port of the host lead to one of the guest, under --net user; may be
    /// repeated
    #[arg(long, value_name = "[ADDRESS:]HOST_PORT:GUEST_PORT[/udp]")]
    publish: Vec<Publish>,
    /// Opens an address of the host or a private one to the guest, under --net user; may be
    /// repeated
    #[arg(long, value_name = "ADDRESS[/PREFIX][:PORT]")]
    allow: Vec<Allow>,
    /// A directory or a file of the host to mount in the guest, read-only without ":rw"; may be
    /// repeated
    #[arg(long, value_name = "DIR:GUEST_DIR[:rw]", value_parser = parse_share)]
    share: Vec<ShareSpec>,
}

impl AccessArguments {
    pub fn into_config(self) -> Result<DeviceConfig, Failure> {
        let mut config = DeviceConfig::default();
        config.spec.shares = self.share;
        if self.net.contains(&Network::User) {
            config.spec.user_net = Some(UserNetSpec {
                allow: self.allow,
                publish: self.publish,
                resolver: None,
            });
        } else if !self.allow.is_empty() || !self.publish.is_empty() {
            return Err(Failure::request(InvalidFlag::NoUserNet));
        }
        for network in self.net {
            if let Network::Tap(name) = network {
                config.add_tap(name);
            }
        }
        Ok(config)
    }
}

#[derive(Args)]
pub struct DeviceArguments {
    /// A disk image, with ",ro" if the guest may not write to it; may be repeated, and the first is
    /// the root
    #[arg(long, value_name = "FILE[,ro]", value_parser = parse_disk)]
    disk: Vec<Disk>,
    #[command(flatten)]
    access: AccessArguments,
    /// A Unix socket to create, through which the host reaches the guest's vsock ports
    #[arg(long, value_name = "PATH")]
    vsock: Option<PathBuf>,
    /// Puts the virtio devices on PCI, in place of MMIO
    #[arg(long)]
    enable_pci: bool,
}

impl DeviceArguments {
    pub fn into_spec(self) -> Result<Devices, Failure> {
        let mut config = self.access.into_config()?;
        config.spec.pci = self.enable_pci;
        for disk in self.disk {
            config.add_disk(disk.path, disk.read_only);
        }
        if let Some(path) = self.vsock {
            config.set_vsock(path);
        }
        Ok(config.spec)
    }
}
